"""libavcodec, with its decoded picture buffer in our hands.

Every slice header is rewritten. Each picture becomes a trailing picture whose order count is its time, which never
starts again, and its reference set also lists every picture for which somebody still holds a `Reference`. So a picture
comes out at once, can be decoded again, and stays, with its vectors, for as long as a checkpoint needs it.
`self_check` makes sure of this.
"""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from typing import NamedTuple

import av
import numpy as np

from receiver.codecs.h265.formats import layout_of
from receiver.layout import Planes
from receiver.worker.h265.buffers import Buffer, Marker
from receiver.worker.libavcodec import new_context, packet_of, planes_of
from wire.bits import escape
from wire.h265 import nal
from wire.h265.long_term import LongTermPicture
from wire.h265.pps import Pps
from wire.h265.references import ReferenceSet, explicit_set
from wire.h265.short_term import MAX_DELTA_POC
from wire.h265.slice_writer import write_slice_header
from wire.h265.sps import Sps
from wire.h265.synthetic.parameter_sets import ORDER_LSB_BITS, decoder_sps, plain_vps
from wire.h265.synthetic.slices import Segment, made_up_slices

MAX_HELD = 28  # libavcodec has room for 32 pictures
_MAX_SHORT_TERM = 15  # in one set; further pictures are kept as long-term ones
_MAX_KEPT_LONG_TERM = 16
_PERIOD = 1 << ORDER_LSB_BITS
_MAX_ORDER = 1 << 30  # it counts in 32 bits, and the sender may add as much again before its next IDR picture
_OPTIONS = {"flags": "+output_corrupt", "flags2": "+showall+ignorecrop"}


class Reference:
    """A claim on a picture in the decoder."""

    __slots__ = ("__weakref__", "time")

    def __init__(self, time: int) -> None:
        self.time = time


class Decoded(NamedTuple):
    buffer: Buffer  # what is written to its planes is what later pictures predict from
    reference: Reference


class _Held(NamedTuple):
    buffer: Buffer
    claim: weakref.ref[Reference]


class Libavcodec:
    """For the pictures of one SPS."""

    def __init__(self, sps: Sps, *, is_probe: bool = False) -> None:
        """A probe skips the loop filters, and tells undecoded blocks of 8x8 rather than whole coding tree blocks."""
        self.sps = sps
        self.layout = layout_of(sps)
        self._own_sps = decoder_sps(sps)
        self._context = new_context("hevc", _OPTIONS | {"skip_loop_filter": "all"} if is_probe else _OPTIONS)
        self._context.open()
        self._marker = Marker(sps, 8 if is_probe else sps.ctb_size)
        self._held: dict[int, _Held] = {}  # by time, oldest first
        self._pending = [plain_vps(sps), self._own_sps.nal]
        self._pps_nal = b""
        self._first_time: int | None = None
        self._grey_chroma: Planes = ()
        if not sps.chroma_format_idc:
            grey = np.full(self.layout.shapes[1], 1 << self.layout.bit_depth - 1, self.layout.dtype)
            self._grey_chroma = (grey, grey)

    def holds(self, reference: Reference) -> bool:
        held = self._held.get(reference.time)
        return held is not None and held.claim() is reference

    def can_count_to(self, time: int) -> bool:
        return self._first_time is None or time - self._first_time < _MAX_ORDER

    def decode(self, time: int, references: ReferenceSet, segments: list[Segment]) -> Decoded | None:
        """Replaces any picture of that time. The headers are changed in place.

        The `references` go by time. Those that are used must be held; those that are kept are the last to be dropped.
        """
        if self._first_time is None:
            self._first_time = time
        if time in self._held:
            self._evict(time, references, segments[0].header.pps)
        if any(each not in self._held for each in references.used):
            return None
        return self._decode(time, references, segments)

    def _evict(self, time: int, references: ReferenceSet, pps: Pps) -> None:
        """With a picture of one coding tree block, whose reference set leaves the other out."""
        evicted = self._held.pop(time)
        spare = next(each for each in range(time - 1, time - _PERIOD, -1) if each not in self._held)
        self._decode(spare, ReferenceSet(kept=references.all), made_up_slices(self.sps, pps, range(1), None))
        del evicted  # only now may its buffer be marked

    def _decode(self, time: int, references: ReferenceSet, segments: list[Segment]) -> Decoded | None:
        used = references.used
        kept = self._to_keep(references)
        near = [each for each in kept if abs(each - time) < MAX_DELTA_POC]
        short_term = near[: max(_MAX_SHORT_TERM - len(references.before + references.after), 0)]
        long_term = [each for each in kept if each not in short_term][:_MAX_KEPT_LONG_TERM]
        short_term_set = explicit_set(time, used=references.before + references.after, kept=short_term)
        long_term_pictures = _long_term_pictures(time, references.long_term, long_term)

        nals, self._pending = self._pending, []
        if (pps_nal := segments[0].header.pps.nal) != self._pps_nal:
            nals.append(pps_nal)
            self._pps_nal = pps_nal
        for header, data in segments:
            header.sps = self._own_sps
            header.nal_unit_type = nal.TRAIL_R
            header.temporal_id = 0
            header.pic_output_flag = True
            header.slice_pic_order_cnt_lsb = time % _PERIOD
            header.short_term_ref_pic_set = short_term_set
            header.long_term_pictures = long_term_pictures
            nals.append(escape(write_slice_header(header)) + data)

        if (buffer := self._send(nals)) is None:
            self._held = {}  # it may have dropped any of them
            return None
        reference = Reference(time)
        staying = {*used, *short_term, *long_term}
        self._held = {each: held for each, held in self._held.items() if each in staying}
        self._held[time] = _Held(buffer, weakref.ref(reference))
        return Decoded(buffer, reference)

    def _to_keep(self, references: ReferenceSet) -> list[int]:
        """Those that the stream needs, and then, newest first, those that checkpoints do."""
        used = references.used
        needed = references.kept + references.kept_long_term
        claimed = [each for each, held in reversed(self._held.items()) if each not in used and held.claim()]
        claimed.sort(key=lambda each: each not in needed)
        return claimed[: MAX_HELD - len(used)]

    def _send(self, nals: Iterable[bytes]) -> Buffer | None:
        try:
            frames = self._context.decode(packet_of(nals))
        except MemoryError:
            raise
        except av.FFmpegError:
            return None
        if not frames:
            return None
        frame = frames[-1]
        if (frame.width, frame.height) != (self.sps.pic_width_in_luma_samples, self.sps.pic_height_in_luma_samples):
            return None
        return Buffer(planes_of(frame, self.layout) + self._grey_chroma, frame.planes[0].buffer_ptr, self._marker)


def _long_term_pictures(time: int, used: tuple[int, ...], kept: list[int]) -> tuple[LongTermPicture, ...]:
    """The low bits name a picture, unless it is so old that another may share them."""
    pictures = []
    least_cycle = 0  # the syntax cannot make them fall
    for each in (*used, *sorted(kept, reverse=True)):
        cycle = time // _PERIOD - each // _PERIOD
        has_cycle = time - each >= MAX_DELTA_POC and cycle >= least_cycle
        if has_cycle:
            least_cycle = cycle
        pictures.append(LongTermPicture(each % _PERIOD, each in used, cycle if has_cycle else None))
    return tuple(pictures)
