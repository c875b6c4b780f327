"""The methods of the thesis: slice copy, motion copy, and the choice by SDMCB (see docs/method.md)."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal import sdmcb
from receiver.worker.conceal.arrays import INVENTED, Bytes, Floats, Ints, Motion, Picture
from receiver.worker.conceal.regions import Region, copy_region, differing, grown
from receiver.worker.conceal.sampling import (
    ALL_ROWS,
    CHROMA_ROW,
    SHARP,
    WINDOW_ROWS,
    Scratch,
    add_chroma,
    add_luma,
    clear,
    new_scratch,
    new_window,
)
from wire.jit import inlined, kernel


@inlined
def _put(plane: Bytes, top: int, left: int, size: int, window: Floats, first: int, lane: int) -> None:
    for y in range(size):
        for x in range(size):
            plane[top + y, left + x] = np.uint8(min(max(window[first + y, lane + x * 8 // size] + 0.5, 0.0), 255.0))


@kernel
def _move(
    picture: Picture, past: Picture, hole: Bytes, before: Motion, now: Motion, scratch: Scratch, window: Floats
) -> None:
    for row in range(2 * hole.shape[0]):
        for column in range(2 * hole.shape[1]):
            if not hole[row >> 1, column >> 1]:
                continue
            across = round(before.vectors[row, column, 0]) * (before.origins[row, column] > 0)
            down = round(before.vectors[row, column, 1]) * (before.origins[row, column] > 0)
            now.vectors[row, column, 0], now.vectors[row, column, 1], now.origins[row, column] = across, down, INVENTED
            clear(window, WINDOW_ROWS)
            add_luma(past, 32 * row + down, 32 * column + across, SHARP, 1.0, scratch, window, ALL_ROWS)
            add_chroma(past, 32 * row + down, 32 * column + across, 1.0, scratch, window)
            _put(picture.luma, 8 * row, 8 * column, 8, window, 0, 0)
            _put(picture.cb, 4 * row, 4 * column, 4, window, CHROMA_ROW, 0)
            _put(picture.cr, 4 * row, 4 * column, 4, window, CHROMA_ROW, 1)


def motion_copy(picture: Picture, past: Picture, hole: Region, before: Motion, now: Motion) -> None:
    """Fills the hole from the past, moved by the vectors that the past had there, and notes them in `now`."""
    _move(picture, past, hole.view(np.uint8), before, now, new_scratch(), new_window())


def _scores(damaged: Picture, concealed: Picture, past: Picture, region: Region) -> tuple[Ints, Ints]:
    """The SDMCB of both pictures, wherever it can differ between them; elsewhere it is 0 in both.

    Only a block above the threshold changes its neighbours' scores, so the region grows only round those.
    """
    sides = [np.zeros((*region.shape, 4), np.int32) for _ in range(2)]
    done, wanted = np.zeros_like(region), grown(grown(region))
    while wanted.any():
        for each, picture in zip(sides, (damaged, concealed), strict=True):
            each += sdmcb.mcb(picture.luma, past.luma, wanted=wanted.view(np.uint8))
        done |= wanted
        high = np.maximum(sides[0].sum(axis=2), sides[1].sum(axis=2)) > sdmcb.THRESHOLD
        wanted = grown(grown(high)) & ~done
    return sdmcb.distribute(sides[0]), sdmcb.distribute(sides[1])


def choose(damaged: Picture, concealed: Picture, past: Picture, per_frame: bool) -> Region:
    """Makes `damaged` the chosen picture. Returns where it was kept."""
    region = differing(damaged, concealed)
    of_damaged, of_concealed = _scores(damaged, concealed, past, region)
    kept = region & (of_damaged.sum() < of_concealed.sum() if per_frame else of_damaged < of_concealed)
    copy_region(damaged, concealed, region & ~kept)
    return kept
