"""Reads a 16x16 window of a picture at a fractional position. Beyond the edge, the edge repeats, as in H.264.

A window is an array of floats with 16 rows of luma, and then 8 of chroma, in which Cb and Cr take turns.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from receiver.worker.conceal.arrays import Bytes, Floats, Picture, aligned
from receiver.worker.conceal.lanes import LANES, load, pixel, store
from receiver.worker.conceal.whole_lanes import WholeLanes, as_floats, load_chroma, load_whole, store_whole
from wire.jit import inlined, routine

Shorts = Annotated[NDArray[np.int16], types.int16[:, ::1]]
SHARP, BLURRED = 0, 4  # the first of four rows of `_TAPS`, one for each quarter pixel
Rows = tuple[int, int]  # the first, and the one after the last
ALL_ROWS = 0, 16
CHROMA_ROW, WINDOW_ROWS = 16, 24
COMPONENTS = np.tile(np.array([[1, 1], [1, 0], [0, 1]], np.float32), LANES // 2)  # the lanes of Y, Cb and Cr
_BLUR_SIGMA = 2.2
_PATCH = 21  # a window and the reach of six taps
_CHROMA_PATCH = 9
_UNIT = 64  # what the taps of a filter add up to


def _taps() -> Shorts:
    whole, half = np.eye(6), np.array([1, -5, 20, 20, -5, 1]) / 32  # 8.4.2.2.1
    sharp = [whole[2], (whole[2] + half) / 2, half, (whole[3] + half) / 2]
    blurred = [np.exp(-(((np.arange(6) - 2 - quarter / 4) / _BLUR_SIGMA) ** 2) / 2) for quarter in range(4)]
    running_sums = np.array([np.rint(_UNIT * row.cumsum() / row.sum()) for row in sharp + blurred])
    return np.diff(running_sums, prepend=0).astype(np.int16)


_TAPS = _taps()


class Scratch(NamedTuple):
    patch: Bytes
    other_patch: Bytes
    filtered: Shorts


def new_scratch() -> Scratch:
    return Scratch(
        patch=np.zeros((_PATCH, _PATCH), np.uint8),
        other_patch=np.zeros((_PATCH, _PATCH), np.uint8),
        filtered=np.zeros((_PATCH, LANES), np.int16),
    )


def new_window() -> Floats:
    return aligned(np.zeros((WINDOW_ROWS, LANES), np.float32))


@routine
def _copy_patch(plane: Bytes, height: int, width: int, top: int, left: int, size: int, patch: Bytes) -> None:
    for y in range(size):
        row = min(max(top + y, 0), height - 1)
        for x in range(size):
            patch[y, x] = pixel(plane, row, min(max(left + x, 0), width - 1))


@inlined
def _add_row(window: Floats, row: int, lanes: WholeLanes, gain: float) -> None:
    store(window, row, 0, load(window, row, 0) + as_floats(lanes) * gain)


@routine
def _filter(
    plane: Bytes, top: int, left: int, across: int, down: int, gain: float, filtered: Shorts, window: Floats, rows: Rows
) -> None:
    """`across` and `down` are rows of `_TAPS`. The first pass is rounded, so that the second fits 16 bits."""
    first, end = rows
    a, b, c, d, e, f = _TAPS[across]
    for row in range(first if down else first + 2, end + 5 if down else end + 2):
        y = top + row
        lanes = load_whole(plane, y, left + 2)
        if across:
            sums = load_whole(plane, y, left) * a + load_whole(plane, y, left + 1) * b + lanes * c
            sums = sums + load_whole(plane, y, left + 3) * d + load_whole(plane, y, left + 4) * e
            lanes = (sums + load_whole(plane, y, left + 5) * f + _UNIT // 2) >> 6
        store_whole(filtered, row, 0, lanes)
    if not down:
        for row in range(first, end):
            _add_row(window, row, load_whole(filtered, row + 2, 0), gain)
        return
    a, b, c, d, e, f = _TAPS[down]
    for row in range(first, end):
        sums = load_whole(filtered, row, 0) * a + load_whole(filtered, row + 1, 0) * b
        sums = sums + load_whole(filtered, row + 2, 0) * c + load_whole(filtered, row + 3, 0) * d
        sums = sums + load_whole(filtered, row + 4, 0) * e + load_whole(filtered, row + 5, 0) * f
        _add_row(window, row, sums, gain / _UNIT)


@inlined
def add_luma(
    picture: Picture, y: int, x: int, kind: int, gain: float, scratch: Scratch, window: Floats, rows: Rows
) -> None:
    """Adds `gain` times those rows of the window whose corner is at (y, x), in quarter pixels."""
    plane, top, left = picture.luma, (y >> 2) - 2, (x >> 2) - 2
    if not (0 <= top <= picture.height - _PATCH and 0 <= left <= picture.width - _PATCH):
        _copy_patch(plane, picture.height, picture.width, top, left, _PATCH, scratch.patch)
        plane, top, left = scratch.patch, 0, 0
    _filter(plane, top, left, kind + (x & 3), kind + (y & 3), gain, scratch.filtered, window, rows)


@inlined
def add_chroma(picture: Picture, y: int, x: int, gain: float, scratch: Scratch, window: Floats) -> None:
    """The same for chroma, in whose pixels (y, x) counts eighths (8.4.2.2.2)."""
    cb, cr, top, left = picture.cb, picture.cr, y >> 3, x >> 3
    height, width = picture.height // 2, picture.width // 2
    if not (0 <= top <= height - _CHROMA_PATCH and 0 <= left <= width - _CHROMA_PATCH):
        _copy_patch(cb, height, width, top, left, _CHROMA_PATCH, scratch.patch)
        _copy_patch(cr, height, width, top, left, _CHROMA_PATCH, scratch.other_patch)
        cb, cr, top, left = scratch.patch, scratch.other_patch, 0, 0
    right, below = x & 7, y & 7
    upper = load_chroma(cb, cr, top, left) * (8 - right) + load_chroma(cb, cr, top, left + 1) * right
    for row in range(1, _CHROMA_PATCH):
        lower = load_chroma(cb, cr, top + row, left) * (8 - right) + load_chroma(cb, cr, top + row, left + 1) * right
        _add_row(window, CHROMA_ROW + row - 1, upper * (8 - below) + lower * below, gain / _UNIT)
        upper = lower


@inlined
def clear(window: Floats, rows: int) -> None:
    for row in range(rows):
        store(window, row, 0, 0)
