"""The arrays that this folder's kernels pass round."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

Bytes = Annotated[NDArray[np.uint8], types.uint8[:, ::1]]
Floats = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Ints = Annotated[NDArray[np.int32], types.int32[:, ::1]]
IntList = Annotated[NDArray[np.int32], types.int32[::1]]
Keys = Annotated[NDArray[np.int64], types.int64[::1]]  # to sort by
IntsBySide = Annotated[NDArray[np.int32], types.int32[:, :, ::1]]  # (rows, columns, side), clockwise from north
Vectors = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]

SIDE_DOWN, SIDE_ACROSS = (-1, 0, 1, 0), (0, 1, 0, -1)  # to the neighbour on each side

_CACHE_LINE_BYTES = 64

# Where a block's vector is from.
NO_VECTOR, CODED, MATCHED, INVENTED = range(4)


class Picture(NamedTuple):
    """8-bit 4:2:0 in whole macroblocks. The rows are contiguous, and may be longer than the picture is wide."""

    luma: Bytes
    cb: Bytes
    cr: Bytes
    height: int
    width: int


class Motion(NamedTuple):
    """For each 8x8 block, where it was in the picture before."""

    vectors: Vectors  # (rows, columns, 2): across and down, in quarter pixels
    origins: Bytes  # (rows, columns)


def aligned(values: Floats) -> Floats:
    """A copy that begins a line of the processor's cache, so that no load of sixteen floats spans two."""
    room = np.empty(values.size + _CACHE_LINE_BYTES // 4, np.float32)
    start = -room.__array_interface__["data"][0] % _CACHE_LINE_BYTES // 4
    copy = room[start : start + values.size].reshape(values.shape)
    copy[:] = values
    return copy


def no_motion(height: int, width: int) -> Motion:
    return Motion(np.zeros((height // 8, width // 8, 2), np.float32), np.zeros((height // 8, width // 8), np.uint8))


def grey_picture(height: int, width: int) -> Picture:
    luma, cb, cr = (np.full((height // scale, width // scale), 128, np.uint8) for scale in (1, 2, 2))
    return Picture(luma, cb, cr, height, width)
