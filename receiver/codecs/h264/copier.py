"""H.264 behind the `Copier` protocol.

Encoded frames form coded video sequences of their own, under parameter set ids that the sender does not use. Copying
resumes at the sender's next IDR picture. A sender that has only recovery points gets one made for it, and its slice
headers are renumbered from there on.
"""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Sequence
from dataclasses import replace

from receiver.codecs.coded import CodedPicture
from receiver.codecs.copying import Bitstream, Encoding
from receiver.codecs.h264.renumbering import Renumbering
from wire.errors import InputError
from wire.h264 import nal
from wire.h264.parameter_sets import ParameterSets
from wire.h264.pps import Pps
from wire.h264.slice_header import SliceHeader
from wire.h264.slice_writer import replace_slice_header
from wire.h264.sps import BASELINE, EXTENDED, MAIN, Sps

ENCODER = "libx264"
_PROFILES = {BASELINE: "baseline", EXTENDED: "baseline", MAIN: "main"}  # for any other, x264 takes the one that fits
_SPS_IDS = range(32)
_ORDER_STEP = 2  # from one frame to the next
_FIRST_MB = operator.attrgetter("first_mb")


class H264Copier:
    def __init__(self) -> None:
        self._nals: tuple[bytes, ...] = ()
        self._sets = ParameterSets()
        self._written: tuple[bytes, ...] = ()  # the parameter sets that the output's decoder has
        self._renumbering: Renumbering | None = None
        self._becomes_idr: CodedPicture | None = None
        self._has_long_term = False  # the sender's IDR picture is a long-term reference, which no stand-in replaces

    def _active(self, picture: CodedPicture) -> tuple[Sps, Pps]:
        if picture.parameter_sets is not self._nals:
            self._nals = picture.parameter_sets
            self._sets = ParameterSets(self._nals)
        pps = self._sets.pps.get(picture.pps_id) or next(iter(self._sets.pps.values()))
        return self._sets.sps[pps.seq_parameter_set_id], pps

    def _headers(self, picture: CodedPicture) -> list[SliceHeader]:
        self._active(picture)
        return [self._sets.header(each.data) for each in picture.slices]

    def can_copy(self, picture: CodedPicture) -> bool:
        sps, pps = self._active(picture)
        if pps.num_slice_groups_minus1 or pps.redundant_pic_cnt_present_flag or sps.separate_colour_plane_flag:
            return False
        if _is_idr(picture):
            with contextlib.suppress(InputError):
                self._has_long_term = self._sets.header(picture.slices[0].data).long_term_reference_flag
        return any(each.first_mb == 0 for each in picture.slices)

    def copy(self, picture: CodedPicture, with_sets: bool) -> Bitstream:
        sps, _ = self._active(picture)
        slices = _in_raster_order(picture)
        if picture is self._becomes_idr:
            slices = [replace_slice_header(each, _as_idr(self._sets.header(each))) for each in slices]
        elif _is_idr(picture):
            self._renumbering = None
        elif self._renumbering:
            slices = self._renumbered(slices, self._renumbering)
        self._becomes_idr = None
        return Bitstream(self._sets_to_write(sps, with_sets), (*picture.sei, *slices))

    def _renumbered(self, slices: list[bytes], renumbering: Renumbering) -> list[bytes]:
        renumbered = []
        for data in slices:
            with contextlib.suppress(InputError):  # no decoder could use that slice
                header = self._sets.header(data)
                renumbered.append(replace_slice_header(data, renumbering.apply(header)))
                if header.has_mmco5:  # the sender's own numbers start again (8.2.1)
                    self._renumbering = None
        return renumbered

    def _sets_to_write(self, sps: Sps, even_if_written: bool) -> tuple[bytes, ...]:
        own = (pps.nal for pps in self._sets.pps.values() if pps.seq_parameter_set_id == sps.seq_parameter_set_id)
        in_force = (sps.nal, *own)
        written, self._written = self._written, in_force
        if even_if_written or sps.nal not in written:
            return in_force
        return tuple(each for each in in_force if each not in written)

    def encoding(self, picture: CodedPicture) -> Encoding:
        sps, _ = self._active(picture)
        free = [each for each in _SPS_IDS if each not in self._sets.sps and each not in self._sets.pps]
        options = {
            "x264-params": f"sps-id={min(free, default=_SPS_IDS[-1])}",  # x264 gives its PPS the same id
            "color_primaries": str(sps.vui.colour_primaries),
            "color_trc": str(sps.vui.transfer_characteristics),
        }
        if sps.profile_idc in _PROFILES:
            options["profile"] = _PROFILES[sps.profile_idc]
        return Encoding(ENCODER, options)

    def plain_encoding(self) -> Encoding:
        return Encoding(ENCODER, {"preset": "superfast", "profile": "baseline"})

    def from_encoder(self, data: bytes) -> Bitstream:
        """Without x264's SEI, whose version number would change how libavcodec treats the sender's pictures."""
        nals = nal.split_annex_b(data)
        return Bitstream(
            parameter_sets=tuple(each for each in nals if nal.nal_type(each) in (nal.SPS, nal.PPS)),
            nals=tuple(each for each in nals if nal.nal_type(each) in (nal.SLICE, nal.IDR)),
        )

    def _resumable_headers(self, group: Sequence[CodedPicture]) -> list[list[SliceHeader]] | None:
        """Those of each picture, if the group can be renumbered."""
        try:
            headers = [self._headers(picture) for picture in group]
        except InputError:
            return None
        first = headers[0][0]
        has_order_cycle = len(first.sps.offset_for_ref_frame) > 1  # its phase follows from frame_num (8.2.1.2)
        if self._has_long_term or has_order_cycle or any(each[0].field_pic_flag for each in headers):
            return None
        return None if first.has_mmco5 or not first.nal_ref_idc else headers

    def resume_at_intra(self, group: Sequence[CodedPicture]) -> bool:
        headers = self._resumable_headers(group)
        if not headers or not all(each.intra for each in headers[0]):
            return False
        first = headers[0][0]
        if not first.pps.entropy_coding_mode_flag:  # a longer header would misalign CAVLC's I_PCM samples
            return False
        left_out = sum(1 for each in headers[1:] if each[0].nal_ref_idc)
        self._renumbering = Renumbering(first.frame_num, first.pic_order_cnt_lsb, left_out)
        self._becomes_idr = group[0]
        return True

    def stand_in_encoding(self, group: Sequence[CodedPicture]) -> Encoding | None:
        """x264 is set up to write slice data that means the same under the sender's parameter sets."""
        if not self._resumable_headers(group):
            return None
        sps, pps = self._active(group[0])
        left, _, top, _ = sps.crop
        if left or top or not sps.frame_mbs_only_flag or sps.scaling_lists or pps.scaling_lists:
            return None
        parameters = {
            "cabac": int(pps.entropy_coding_mode_flag),
            "8x8dct": int(pps.transform_8x8_mode_flag),
            "chroma-qp-offset": pps.chroma_qp_index_offset,
            "psy": 0,  # it would move that offset
        }
        return Encoding(ENCODER, {"x264-params": ":".join(f"{name}={value}" for name, value in parameters.items())})

    def resume_after(
        self, stand_in: Bitstream, replaced: CodedPicture | None, group: Sequence[CodedPicture]
    ) -> Bitstream | None:
        own_sets = ParameterSets(stand_in.parameter_sets)
        own_headers = [own_sets.header(each) for each in stand_in.nals]
        headers = [self._headers(picture)[0] for picture in group]
        first = headers[0]
        if _coding_tools(own_headers[0]) != _coding_tools(first):
            return None
        slices = []
        for data, own in zip(stand_in.nals, own_headers, strict=True):
            qp_delta = own.qp - 26 - first.pps.pic_init_qp_minus26
            header = replace(own, sps=first.sps, pps=first.pps, slice_qp_delta=qp_delta)
            slices.append(replace_slice_header(data, header))
        period = first.sps.max_pic_order_cnt_lsb
        lead = max((first.pic_order_cnt_lsb - each.pic_order_cnt_lsb) % period for each in headers)
        order_lsb = first.pic_order_cnt_lsb - lead - _ORDER_STEP
        left_out = self._references_between(replaced, first)
        self._renumbering = Renumbering(first.frame_num - left_out - 1, order_lsb, left_out)
        return Bitstream(self._sets_to_write(first.sps, even_if_written=True), tuple(slices))

    def _references_between(self, earlier: CodedPicture | None, later: SliceHeader) -> int:
        """In a B pyramid, the last frame shown is not the last reference decoded."""
        if earlier and earlier.is_identified:
            with contextlib.suppress(InputError, StopIteration):
                header = self._sets.header(next(earlier.lead_slices()))
                if header.nal_ref_idc:
                    return (later.frame_num - header.frame_num - 1) % later.sps.max_frame_num
        return 0


def _is_idr(picture: CodedPicture) -> bool:
    return nal.nal_type(picture.slices[0].data) == nal.IDR


def _in_raster_order(picture: CodedPicture) -> list[bytes]:
    """Only Baseline allows any other order, and players do not."""
    fields = picture.slices[: picture.second_field], picture.slices[picture.second_field :]
    return [each.data for field in fields for each in sorted(field, key=_FIRST_MB)]


def _as_idr(header: SliceHeader) -> SliceHeader:
    return replace(header, idr=True, frame_num=0, pic_order_cnt_lsb=0, memory_management=None)


def _coding_tools(header: SliceHeader) -> tuple[object, ...]:
    """All in the parameter sets that the meaning of an intra slice's data depends on."""
    sps, pps = header.sps, header.pps
    second_offset = pps.second_chroma_qp_index_offset
    return (
        sps.width_mbs,
        sps.height_mbs,
        sps.chroma_format_idc,
        sps.bit_depth_luma_minus8,
        pps.entropy_coding_mode_flag,
        pps.transform_8x8_mode_flag,
        pps.chroma_qp_index_offset,
        pps.chroma_qp_index_offset if second_offset is None else second_offset,
    )
