"""The decoder and its pictures: all that a checkpoint must bring back."""

from __future__ import annotations

import copy
from functools import cached_property

from receiver.worker.h265.buffers import Buffer
from receiver.worker.h265.drift import Drift
from receiver.worker.h265.libavcodec import Decoded, Libavcodec, Reference
from receiver.worker.h265.recent import Stored
from receiver.worker.h265.survey import Surveyor
from receiver.worker.h265.timeline import shifted
from wire.h265.references import ReferenceSet
from wire.h265.slice_header import SliceHeader
from wire.h265.sps import Sps
from wire.h265.synthetic.slices import Segment

_RECENT = 2  # pictures that are kept for concealment even if they are references no longer
_ROOM_TO_LEAD = 512  # order counts between two coded video sequences, in the decoder


class Decoders:
    """For the pictures of one SPS."""

    def __init__(self, sps: Sps) -> None:
        self.main = Libavcodec(sps)

    @cached_property
    def surveyor(self) -> Surveyor:
        return Surveyor(self.main.sps)


class Sequence:
    def __init__(self, sps: Sps, earlier: Sequence | None) -> None:
        self.sps = sps
        self.decoders = Decoders(sps)
        self.codec = self.decoders.main
        self.layout = self.codec.layout
        self.size = (sps.pic_height_in_luma_samples, sps.pic_width_in_luma_samples)
        self.references: dict[int, Reference] = {}  # by time; those that the stream may still name
        self.pictures: list[Stored] = []  # in decoding order
        self.drift: Drift | None = None  # of a still scene, since a loss
        self._offset = 0  # from a time to the decoder's order count
        if earlier and (earlier.size, earlier.layout.pixel_format) == (self.size, self.layout.pixel_format):
            self.pictures = earlier.pictures

    def copy(self) -> Sequence:
        twin = copy.copy(self)
        twin.references = dict(self.references)
        twin.pictures = list(self.pictures)
        return twin

    @property
    def is_intact(self) -> bool:
        """The decoder still has every reference."""
        return all(self.codec.holds(each) for each in self.references.values())

    def start_again(self) -> None:
        """Leading pictures may have the times of earlier ones, which checkpoints may still need."""
        self.references = {}
        if self.sps.sps_max_num_reorder_pics:
            self._offset += _ROOM_TO_LEAD

    def suits(self, header: SliceHeader, time: int) -> bool:
        """Otherwise the picture, which comes at about that time, needs a new decoder."""
        is_worn = header.is_idr and not self.codec.can_count_to(time + self._offset)
        return self.sps.nal == header.sps.nal and not is_worn

    def decode(self, time: int, references: ReferenceSet, segments: list[Segment]) -> Decoded | None:
        return self.codec.decode(time + self._offset, shifted(references, self._offset), segments)

    def new_picture(self, time: int, buffer: Buffer | None = None) -> Stored:
        return Stored(time, self.layout, self.size, buffer)

    def keep_only(self, times: tuple[int, ...]) -> None:
        """Applies a reference picture set."""
        self.references = {time: each for time, each in self.references.items() if time in times}

    def add(self, picture: Stored) -> None:
        older = [each for each in self.pictures[:-_RECENT] if each.time in self.references]
        self.pictures = [*older, *self.pictures[-_RECENT:], picture]
