"""Reads a 16x16 window of a picture at a fractional position. Beyond the edge, the edge repeats, as in H.264."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from receiver.worker.conceal.arrays import Bytes, Floats, Picture
from receiver.worker.conceal.lanes import fill, load, store
from wire.jit import inlined, routine

SHARP, BLURRED = 0, 4  # the first of four rows of `_TAPS`, one for each quarter pixel
Rows = tuple[int, int]  # the first, and the one after the last
ALL_ROWS = 0, 16
_BLUR_SIGMA = 2.2
_PATCH = 21  # a window and the reach of six taps


def _taps() -> Floats:
    whole, half = np.eye(6), np.array([1, -5, 20, 20, -5, 1]) / 32  # 8.4.2.2.1
    sharp = [whole[2], (whole[2] + half) / 2, half, (whole[3] + half) / 2]
    blurred = [np.exp(-(((np.arange(6) - 2 - quarter / 4) / _BLUR_SIGMA) ** 2) / 2) for quarter in range(4)]
    return np.array([row / row.sum() for row in sharp + blurred], np.float32)


_TAPS = _taps()


class Scratch(NamedTuple):
    patch: Bytes
    filtered: Floats


def new_scratch() -> Scratch:
    return Scratch(np.zeros((_PATCH, _PATCH), np.uint8), np.zeros((_PATCH, 16), np.float32))


@routine
def _copy_patch(plane: Bytes, height: int, width: int, top: int, left: int, rows: int, patch: Bytes) -> None:
    for y in range(rows):
        row = min(max(top + y, 0), height - 1)
        for x in range(_PATCH):
            patch[y, x] = plane[row, min(max(left + x, 0), width - 1)]


@inlined
def _area(
    plane: Bytes, height: int, width: int, top: int, left: int, rows: int, patch: Bytes
) -> tuple[Bytes, int, int]:
    """An array, and a position in it, from which `rows` rows of `_PATCH` pixels can be read."""
    if 0 <= top <= height - rows and 0 <= left <= width - _PATCH:
        return plane, top, left
    _copy_patch(plane, height, width, top, left, rows, patch)
    return patch, 0, 0


@routine
def add_luma(
    picture: Picture, y: int, x: int, kind: int, gain: float, scratch: Scratch, window: Floats, rows: Rows
) -> None:
    """Adds `gain` times those rows of the window whose corner is at (y, x), in quarter pixels."""
    first, end = rows
    top, left, filtered = (y >> 2) - 2, (x >> 2) - 2, scratch.filtered
    plane, top, left = _area(picture.luma, picture.height, picture.width, top, left, _PATCH, scratch.patch)
    across, down = kind + (x & 3), kind + (y & 3)
    for row in range(first if down else first + 2, end + 5 if down else end + 2):
        sums = load(plane, top + row, left + 2) * _TAPS[across, 2]
        if across:
            for tap in (0, 1, 3, 4, 5):
                sums = sums + load(plane, top + row, left + tap) * _TAPS[across, tap]
        store(filtered, row, 0, sums)
    for row in range(first, end):
        sums = load(filtered, row + 2, 0) * _TAPS[down, 2]
        if down:
            for tap in (0, 1, 3, 4, 5):
                sums = sums + load(filtered, row + tap, 0) * _TAPS[down, tap]
        store(window, row, 0, load(window, row, 0) + sums * gain)


@routine
def add_chroma(picture: Picture, y: int, x: int, gain: float, scratch: Scratch, window: Floats) -> None:
    """The same for Cb, into rows 16 to 23, and Cr, into rows 24 to 31; (y, x) is in eighths of their pixels."""
    right, below = np.float32((x & 7) / 8), np.float32((y & 7) / 8)
    for first in (16, 24):
        source = picture.cb if first == 16 else picture.cr
        plane, top, left = _area(source, picture.height // 2, picture.width // 2, y >> 3, x >> 3, 9, scratch.patch)
        upper = fill(0)
        for row in range(9):
            near = load(plane, top + row, left)
            lower = near + (load(plane, top + row, left + 1) - near) * right
            if row:
                store(
                    window,
                    first + row - 1,
                    0,
                    load(window, first + row - 1, 0) + (upper + (lower - upper) * below) * gain,
                )
            upper = lower


@inlined
def clear(window: Floats, rows: int) -> None:
    for row in range(rows):
        store(window, row, 0, 0)
