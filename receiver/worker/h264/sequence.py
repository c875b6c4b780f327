"""The decoder, and everything else that goes with the parameter sets in force."""

from __future__ import annotations

from collections.abc import Iterable

from receiver.codecs.h264.formats import layout_of
from receiver.layout import Planes
from receiver.worker.conceal.arrays import Picture
from receiver.worker.conceal.history import History
from receiver.worker.conceal.scene import LARGE
from receiver.worker.h264.libavcodec import Decoded, Libavcodec
from receiver.worker.h264.references import Held, References
from receiver.worker.h264.timeline import Timeline
from wire.copying import shallow_copy
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import SliceParser
from wire.h264.pps import Pps
from wire.h264.slice_groups import without_groups
from wire.h264.slice_header import SliceHeader
from wire.h264.sps import Sps
from wire.h264.synthetic import every_block_slice, picture_header, stand_in_pps


class Sequence:
    """Pictures of one size and format."""

    def __init__(self, sps: Sps, conceals_itself: bool = False) -> None:
        self.shape = shape_of(sps)
        self.layout = layout_of(sps)
        self.parser = SliceParser(sps)
        self.history = History()
        self.timeline = Timeline()
        self.references = References()
        self.last: SliceHeader | None = None  # of the last picture decoded, or stood in for
        self.last_planes: Planes | None = None  # of that picture, in formats that `history` cannot hold
        self.has_reference = False
        self.is_mendable = sps.is_8_bit_420 and sps.frame_mbs_only_flag
        self.sets = self.plain_sets = ParameterSets()  # as sent, and as libavcodec has them: without slice groups
        # libavcodec's concealment goes over the whole picture, however small the hole.
        self.has_guesses = not (conceals_itself and self.is_mendable and sps.mb_count > LARGE)
        self._codec = Libavcodec(self.has_guesses)
        self._pending: list[bytes] = []
        self._last_nals: list[bytes] = []
        self._decoded = 0  # pictures

    def update(self, sets: ParameterSets, sps: Sps) -> None:
        if sets is not self.sets or self.layout.crop != sps.crop:
            self.sets = sets
            self.layout = layout_of(sps)
            plain = (without_groups(pps).nal if pps.num_slice_groups_minus1 else pps.nal for pps in sets.pps.values())
            self.plain_sets = ParameterSets([*(each.nal for each in sets.sps.values()), *plain])
            self.announce_sets()

    def copy(self) -> Sequence:
        """All but libavcodec itself, which the two share."""
        twin = shallow_copy(self)
        twin.history = self.history.copy()
        twin.timeline = self.timeline.copy()
        twin._pending = list(self._pending)
        return twin

    @property
    def next_frame_num(self) -> int:
        return self.last.next_frame_num if self.last else 0

    def note_decoded(self, header: SliceHeader, order: int, planes: Planes) -> None:
        """For the picture that was decoded last, unless that was only a trial."""
        gap = 0 if header.idr else (header.frame_num - self.next_frame_num) % header.sps.max_frame_num
        self._decoded += 1
        picture = Held(self._decoded, header, order, planes, [*self.plain_sets.nals, *self._last_nals])
        self.references = self.references.after(picture, gap)
        self.last = header
        self.has_reference |= header.nal_ref_idc > 0

    def forget_sender(self) -> None:
        self.timeline.is_reordered = False
        self.parser.forget_encoder()

    def announce_sets(self) -> None:
        self._pending = list(self.plain_sets.nals)

    def announce(self, nals: Iterable[bytes]) -> None:
        """They go to the decoder before the next picture."""
        self._pending += nals

    def decode(self, first: list[bytes], *second_field: list[bytes]) -> Decoded | None:
        pending, self._pending = self._pending, []
        self._last_nals = first
        decoded = self._codec.decode(self.layout, pending + first, *second_field)
        if decoded is None or decoded.has_errors:
            self._clear_coefficients(first)
        return decoded

    def _clear_coefficients(self, slices: list[bytes]) -> None:
        """libavcodec keeps the coefficients of a CAVLC macroblock that it gave up, and adds them to a later one.

        That may be in the next keyframe. Only its transform clears a block, so a non-reference picture runs them all.
        """
        header = self.plain_sets.first_header(slices) or self.last
        if header is None or all(pps.entropy_coding_mode_flag for pps in self.plain_sets.pps.values()):
            return
        pps = self.spare_pps(header.sps)
        template = picture_header(
            header.sps,
            pps,
            frame_num=0 if header.has_mmco5 else header.frame_num,  # the last again, so that no gap is made or hidden
            pic_order_cnt_lsb=header.pic_order_cnt_lsb,
            reference=False,
        )
        self._codec.decode(self.layout, [pps.nal, every_block_slice(template, pps)])
        self.restore_pps(pps.pic_parameter_set_id)

    def spare_pps(self, sps: Sps) -> Pps:
        """For pictures of our own."""
        return stand_in_pps(sps, next((each for each in range(255, 0, -1) if each not in self.sets.pps), 0))

    def restore_pps(self, pps_id: int) -> None:
        """After a picture of our own, in case the sender has left no id spare."""
        if displaced := self.plain_sets.pps.get(pps_id):
            self.announce([displaced.nal])

    def picture(self, planes: Planes) -> Picture:
        return Picture(planes[0], planes[1], planes[2], 16 * self.layout.rows, 16 * self.layout.columns)


def shape_of(sps: Sps) -> tuple[int, ...]:
    return sps.width_mbs, sps.height_mbs, sps.chroma_format_idc, sps.bit_depth_luma_minus8, sps.frame_mbs_only_flag
