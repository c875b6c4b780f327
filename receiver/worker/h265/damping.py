"""Draws macroblocks part of the way back to an anchor, so that errors in them die away instead of adding up."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import Bytes, Floats, Picture
from receiver.worker.conceal.regions import Region
from receiver.worker.h265.cells import CELL, CELLS_ACROSS, Cells
from wire.jit import kernel

KEPT = 0.7  # of a sample's change, in each picture. Residuals still follow the sender's noise, so less is worse
REAL_CELL = 1.5  # times the noise, which is that of cells
REAL_SAMPLE = 18.0
_LEFT_ALONE, _IN_PLACE, _SLID = range(3)


@kernel
def _damp(
    plane: Bytes, anchor: Bytes, base: Bytes, changes: Floats, kinds: Bytes, across: int, noise: float, room: Floats
) -> None:
    """`changes` are the cells of `plane` less those of `base`. `room` is three rows as wide as the plane."""
    offsets, weights, limits = room[0], room[1], room[2]
    width = CELL * changes.shape[1]
    for row in range(changes.shape[0]):
        top = row - row % across
        for column in range(kinds.shape[1]):
            total = 0.0
            for y in range(top, top + across):
                for x in range(across * column, across * (column + 1)):
                    total += changes[y, x]
            mean = total / across**2
            kind = kinds[row // across, column]
            weight = np.float32(kind != _LEFT_ALONE)
            limit = np.inf if kind == _SLID else REAL_SAMPLE * noise  # a slide blurs sharp edges
            for x in range(across * column, across * (column + 1)):
                whole = changes[row, x] if abs(changes[row, x] - mean) > REAL_CELL * noise else mean
                for at in range(CELL):
                    offsets[CELL * x + at] = (1 - KEPT) * whole
                    weights[CELL * x + at] = weight
                    limits[CELL * x + at] = limit
        for y in range(CELL * row, CELL * (row + 1)):
            samples, anchored, based = plane[y], anchor[y], base[y]
            for x in range(width):
                sample = np.float32(samples[x])
                change = sample - np.float32(based[x])
                kept = change if abs(change) > limits[x] else np.float32(KEPT) * change + offsets[x]
                damped = np.float32(anchored[x]) + kept
                rounded = np.int32(sample + weights[x] * (damped - sample) + np.float32(0.5))
                samples[x] = min(max(rounded, np.int32(0)), np.int32(255))


def damp(
    picture: Picture, region: Region, *, slid: Region, anchor: Picture, base: Picture, changes: Cells, noise: float
) -> None:
    """The region becomes the anchor, and a part of what the picture differs from `base` by.

    `base` is the anchor, moved where the picture has `slid`. The change of a macroblock's mean is kept whole, and so is
    that of a cell or a sample which stands out from the `noise`.
    """
    room = np.empty((3, picture.width), np.float32)
    kinds = np.where(region, np.where(slid, _SLID, _IN_PLACE), _LEFT_ALONE).astype(np.uint8)
    for planes in zip(picture[:3], anchor[:3], base[:3], changes, CELLS_ACROSS, strict=True):
        plane, anchored, based, changed, across = planes
        _damp(plane, anchored, based, changed, kinds, across, noise, room)
