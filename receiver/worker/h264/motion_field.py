"""An H.264 picture's motion, for concealment. Vectors are read from its slices only when and where needed."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Annotated

import numpy as np
from numba import types

from receiver.codecs.coded import CodedPicture
from receiver.worker.conceal.arrays import CODED, Bytes, Floats, IntList, Motion, no_motion
from receiver.worker.h264.sequence import Sequence
from wire.errors import InputError
from wire.h264 import nal
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import Array, SliceParser
from wire.h264.references import ListModification
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.jit import kernel

ParsedVectors = Annotated[Array, types.int16[:, :, :, :]]
ParsedReferences = Annotated[Array, types.int8[:, :, :]]


@functools.lru_cache(maxsize=16)
def _nearness(count: int, modification: ListModification, max_frame_num: int) -> Floats:
    """For each ref_idx, the distance of the first reference over its own (8.2.4.3.1); 0 for -1, which is intra."""
    distances = []
    distance = 0
    for idc, difference in modification or ():
        distance = (distance + (difference + 1) * (1 if idc == 0 else -1)) % max_frame_num if idc < 2 else 1
        distances.append(max(distance, 1))
    distances += [each for each in range(1, count + 1) if each not in distances]
    return np.array([[*(distances[0] / each for each in distances[:count]), 0]], np.float32)


@kernel
def _gather(
    addresses: IntList,
    vectors: ParsedVectors,
    references: ParsedReferences,
    nearness: Floats,
    origin: int,
    motion: Motion,
) -> None:
    """Each 8x8 block takes the vector at its macroblock's corner, as if it pointed into the first reference."""
    columns = motion.origins.shape[1] // 2
    for address in addresses:
        for block in range(4):
            down, across = block >> 1, block & 1
            row, column = 2 * (address // columns) + down, 2 * (address % columns) + across
            scale = nearness[0, references[address, down, across]]
            motion.vectors[row, column, 0] = scale * vectors[address, 3 * down, 3 * across, 0]
            motion.vectors[row, column, 1] = scale * vectors[address, 3 * down, 3 * across, 1]
            motion.origins[row, column] = origin if scale > 0 else 0


class MotionField:
    """A picture's motion, filled in on demand."""

    def __init__(self, parser: SliceParser, sets: ParameterSets, unread: Iterable[tuple[int, int, bytes]] = ()) -> None:
        self.unread = unread  # slices: the first macroblock, how many at most, and the bytes
        self._parser = parser
        self._sets = sets
        self._motion: Motion | None = None

    @property
    def motion(self) -> Motion:
        if self._motion is None:
            columns = self._parser.width_mbs
            self._motion = no_motion(16 * self._parser.mb_count // columns, 16 * columns)
        return self._motion

    def take_parsed(self, header: SliceHeader, count: int) -> None:
        """The vectors of the slice that the parser holds. Those of B slices are left to be found by matching."""
        if header.kind != SliceKind.P or not count:
            return
        parser = self._parser
        active = header.num_ref_idx_l0_active_minus1 + 1
        nearness = _nearness(active, header.ref_pic_list_modification_l0, header.sps.max_frame_num)
        _gather(parser.parsed(count).copy(), parser.vectors, parser.references, nearness, CODED, self.motion)

    def read(self, wanted: Bytes) -> Motion:
        flags = wanted.tobytes()
        still_unread = []
        for first, size, data in self.unread:
            count = flags.rfind(1, first, first + size) + 1 - first
            if count > 0:
                self._parse(data, count)
            if count < size:
                still_unread.append((first, size, data))
        self.unread = still_unread
        return self.motion

    def _parse(self, data: bytes, count: int) -> None:
        try:
            header = self._sets.header(data)
        except InputError:
            return
        fits = (header.sps.width_mbs, header.sps.mb_count) == (self._parser.width_mbs, self._parser.mb_count)
        if header.kind is SliceKind.P and fits and self._parser.supports(header.sps, header):
            verdict = self._parser.parse(data, header, max_count=count, for_flips=False)
            self._parser.learn(verdict)
            self.take_parsed(header, verdict.count)


def extents(picture: CodedPicture, macroblocks: int) -> Iterator[tuple[int, int, bytes]]:
    """Each sound slice reaches at most to the start of the next. Nothing is done until somebody asks."""
    starts = sorted((each.first_mb, each.data) for each in picture.slices if not each.spans and each.complete)
    for (first, data), (following, _) in itertools.pairwise([*starts, (macroblocks, b"")]):
        yield first, following - first, data


def onward_motion(following: CodedPicture | None, sequence: Sequence) -> MotionField | None:
    """Only a P picture that comes straight after says how the content moves on."""
    if not following or sequence.timeline.is_reordered or nal.nal_type(following.slices[0].data) != nal.SLICE:
        return None
    return MotionField(sequence.parser, sequence.sets, extents(following, sequence.parser.mb_count))
