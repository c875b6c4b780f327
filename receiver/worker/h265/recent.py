"""The pictures that concealment draws on, and its view of them: 8-bit 4:2:0 in whole macroblocks, whatever they are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from receiver.layout import Layout, Planes
from receiver.worker.conceal.arrays import Bytes, Floats, Motion, Picture, no_motion
from receiver.worker.conceal.history import History
from receiver.worker.conceal.regions import Region
from receiver.worker.h265.buffers import Buffer
from receiver.worker.h265.cells import are_unrelated, luma_cells
from receiver.worker.libavcodec import copy_planes


class MatchedMotion:
    """libavcodec does not tell H.265's vectors, so concealment finds all of them by matching."""

    def __init__(self, layout: Layout) -> None:
        self.motion = no_motion(*layout.shapes[0])

    def read(self, wanted: Bytes) -> Motion:
        return self.motion


class Stored:
    def __init__(self, time: int, layout: Layout, size: tuple[int, int], buffer: Buffer | None = None) -> None:
        """`size` is the coded height and width. Without a buffer of the decoder's, it gets grey planes of its own."""
        self.time = time
        self.layout = layout
        self.planes = buffer.planes if buffer else _grey_planes(layout)
        self._size = size
        self._buffer = buffer
        self._motion: dict[int, MatchedMotion] = {}  # by the time of the picture that it points into

    def motion_from(self, time: int) -> MatchedMotion:
        if time not in self._motion:
            self._motion = {time: MatchedMotion(self.layout)}
        return self._motion[time]

    @cached_property
    def picture(self) -> Picture:
        """Call `write_back` after changing it."""
        height, width = self.layout.shapes[0]
        if self.is_plain and self._size == (height, width):
            return Picture(self.planes[0], self.planes[1], self.planes[2], height, width)
        planes = []
        for plane, scale, (down, across) in zip(self.planes, (1, 2, 2), self._steps, strict=True):
            rows = self._size[0] // scale
            columns = self._size[1] // scale
            samples = plane[: rows * down : down, : columns * across : across]
            reduced = np.empty((height // scale, width // scale), np.uint8)
            reduced[:rows, :columns] = samples >> self._extra_bits if self._extra_bits else samples
            reduced[:rows, columns:] = reduced[:rows, columns - 1 : columns]
            reduced[rows:] = reduced[rows - 1]
            planes.append(reduced)
        return Picture(planes[0], planes[1], planes[2], height, width)

    @cached_property
    def cells(self) -> Floats:
        """Of the luma. Ask only once the picture is final."""
        return luma_cells(self.picture)

    def write_back(self, region: Region, past: Stored | None) -> None:
        """From `picture` to the planes. A sample that is as it was in the past gets all its bits from there."""
        if self.is_plain:
            if self.picture.luma is not self.planes[0]:
                copy_planes(self.planes, self.picture[:3])
            return
        for index, (plane, (down, across)) in enumerate(zip(self.planes, self._steps, strict=True)):
            scale = 2 if index else 1
            rows = self._size[0] // scale * down
            columns = self._size[1] // scale * across
            reduced = _enlarged(self.picture[:3][index], down, across)[:rows, :columns]
            samples = reduced.astype(plane.dtype) << self._extra_bits | (1 << self._extra_bits) // 2
            if past:
                is_still = reduced == _enlarged(past.picture[:3][index], down, across)[:rows, :columns]
                np.copyto(samples, past.planes[index][:rows, :columns], where=is_still)
            inside = _enlarged(region, 16 // scale * down, 16 // scale * across)[:rows, :columns]
            np.copyto(plane[:rows, :columns], samples, where=inside)

    def move_to(self, buffer: Buffer) -> None:
        """Paints a picture of the decoder's, which from then on holds these pixels."""
        copy_planes(buffer.planes, self.planes)
        self.planes = buffer.planes
        self._buffer = buffer
        self.__dict__.pop("picture", None)

    @property
    def is_plain(self) -> bool:
        """`picture` has all its samples and bits."""
        return self.layout.bit_depth == 8 and self.layout.chroma_format_idc <= 1

    @property
    def _extra_bits(self) -> int:
        return self.layout.bit_depth - 8

    @property
    def _steps(self) -> tuple[tuple[int, int], ...]:
        """For each plane, the samples down and across that make one of `picture`."""
        (height, width), (chroma_height, chroma_width), _ = self.layout.shapes
        chroma = (2 * chroma_height // height, 2 * chroma_width // width)
        return (1, 1), chroma, chroma


def _grey_planes(layout: Layout) -> Planes:
    return tuple(np.full(shape, 1 << layout.bit_depth - 1, layout.dtype) for shape in layout.shapes)


def _enlarged(array: Region, down: int, across: int) -> Region:
    return array if down == across == 1 else array.repeat(across, axis=1).repeat(down, axis=0)


def nearest_before(pictures: Sequence[Stored], time: int) -> Stored | None:
    """`pictures` are in decoding order. Of two with one time, the later counts."""
    return max((each for each in reversed(pictures) if each.time < time), key=lambda each: each.time, default=None)


def last_before(pictures: Sequence[Stored], time: int, count: int) -> list[Stored]:
    """Up to `count` of them, the nearest first."""
    found: list[Stored] = []
    while len(found) < count and (each := nearest_before(pictures, found[-1].time if found else time)):
        found.append(each)
    return found


def past_of(pictures: Sequence[Stored], time: int) -> Stored | None:
    return nearest_before(pictures, time) or (pictures[-1] if pictures else None)


def history_for(pictures: Sequence[Stored], time: int) -> History:
    """The picture before that time, the two before that, and the one after."""
    history = History()
    if (past := past_of(pictures, time)) is None:
        return history
    future = min((each for each in pictures if each.time > time > past.time), key=lambda each: each.time, default=None)
    earlier = None if future else nearest_before(pictures, past.time)
    if earlier and are_unrelated(past.cells, earlier.cells):
        earlier = None  # across a cut, matching finds only nonsense
    if earlier and (earliest := nearest_before(pictures, earlier.time)):  # three show a fade
        history.add(earliest.picture, earliest.time, MatchedMotion(earliest.layout))
    if earlier:
        history.add(earlier.picture, earlier.time, MatchedMotion(earlier.layout))
    history.add(past.picture, past.time, past.motion_from(earlier.time) if earlier else MatchedMotion(past.layout))
    if future:
        history.add(future.picture, future.time, future.motion_from(past.time))
    return history
