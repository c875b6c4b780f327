"""Keeps the still background of a noisy scene from drifting after a loss.

An encoder codes some of a sensor's noise, with residuals and stray vectors. After a loss the vectors are derived
wrongly and the residuals land on the wrong samples, and both errors add up. So later pictures are compared with an
anchor, the mean of the last pictures before the loss, and drawn back to it where only noise or a slide sets them apart.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from receiver.worker.conceal import published
from receiver.worker.conceal.arrays import Floats, Picture, no_motion
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region, copy_region, grown
from receiver.worker.h265.cells import Cells, cells_of, deviations, luma_cells, shift_shares
from receiver.worker.h265.damping import damp
from receiver.worker.h265.stillness import EXPLAINED, connected

PICTURES = 3  # before the loss, from which the scene is judged and the anchor is made
SLIDING_PICTURES = 16  # after a loss. Noise soon gives the encoder new vectors, so what moves later really does

# Deviations of a macroblock's cells, in levels.
_LEAST_NOISE = 0.45  # below this the encoder skips, and there is nothing to add up
_NOISE_FLOOR = 0.6  # for the thresholds, since rounding does as much
_MOST_NOISE = 4.5  # a sensor's noise of 10 levels gives about 3
_NOISE_PERCENTILE = 75  # of the macroblocks that changed

# The same, in multiples of the noise.
_SUSPECT = 1.2  # from here on, a slide is looked for
_CHANGED = 2.0  # left alone if it touches something new
_NEW = 3.0  # left alone unless it has slid

# Shares of a change that a shift explains.
_STILL_SCENE = 0.08  # in the median. Noise gives up to 0.05, and a pan of a sixth of a pixel a picture 0.1
_MOVING_BLOCK = 0.25
_NOISY_BLOCK = 0.12

# Shares of the macroblocks.
_LEAST_NOISY = 0.3  # noise is widespread, unlike the changes on a screen
_LEAST_STILL = 0.8
_MOST_LIVE = 0.6


class Change(NamedTuple):
    """Of each macroblock, over the last pictures."""

    deviations: Floats
    shift_shares: Floats
    brightening: float  # of the whole picture, in levels

    @classmethod
    def over(cls, pictures: list[Picture]) -> Change:
        first, last = luma_cells(pictures[0]), luma_cells(pictures[-1])
        return cls(
            deviations=deviations((first,), (last,)),
            shift_shares=shift_shares(first, last),
            brightening=float(first.mean() - last.mean()),
        )

    @property
    def is_noise(self) -> Region:
        """Matching finds vectors in noise too. No small shift explains fast motion either."""
        if _percentile(self.deviations, _NOISE_PERCENTILE) > _MOST_NOISE:
            return np.zeros(self.deviations.shape, np.bool_)
        return (self.shift_shares < _NOISY_BLOCK) & (self.deviations < _MOST_NOISE)


class Background(NamedTuple):
    """Never changed in place, since checkpoints share it."""

    anchor: Picture
    cells: Cells  # of the anchor
    noise: float
    still: Region  # before the loss; only here is the anchor good
    held: Region  # in the last picture
    sliding_for: int  # further pictures


def find_background(pictures: list[Picture], change: Change) -> Background | None:
    """None unless the scene is noisy and most of it is still."""
    deviation, shares, brightening = change
    if np.mean(deviation > 0) < _LEAST_NOISY or _percentile(shares, 50) > _STILL_SCENE:
        return None
    noise = _percentile(deviation[deviation > 0], _NOISE_PERCENTILE)
    if not _LEAST_NOISE <= noise <= _MOST_NOISE:
        return None
    if abs(brightening) > noise:  # a step of the exposure changes the contrast too
        return None
    noise = max(noise, _NOISE_FLOOR)
    still = ~grown((deviation > _NEW * noise) | ((deviation > noise) & (shares > _MOVING_BLOCK)))
    if still.mean() < _LEAST_STILL:
        return None
    anchor = _mean(pictures)
    return Background(
        anchor=anchor, cells=cells_of(anchor), noise=noise, still=still, held=still, sliding_for=SLIDING_PICTURES
    )


def hold_background(picture: Picture, background: Background) -> Background | None:
    """Overwrites the macroblocks that the result calls `held`. None, and nothing, if the scene has come to life."""
    noise = background.noise
    cells = cells_of(picture)
    unmoved = deviations(cells, background.cells)
    base, base_cells = background.anchor, background.cells
    slid = np.zeros_like(background.still)
    suspect: Region = background.still & (unmoved > _SUSPECT * noise)
    if background.sliding_for and suspect.any():
        base, base_cells, slid = _follow_slides(picture, cells, background, suspect, unmoved)
    # A thing that really moves also uncovers or changes something, and all that touches that is left alone.
    live = grown(connected((unmoved > _NEW * noise) & ~slid, unmoved > _CHANGED * noise)) | ~background.still
    if live.mean() > _MOST_LIVE:
        return None
    changes = Cells._make(now - then for now, then in zip(cells, base_cells, strict=True))
    damp(picture, ~live, slid=slid, anchor=background.anchor, base=base, changes=changes, noise=noise)
    return background._replace(held=~live, sliding_for=max(background.sliding_for - 1, 0))


def _follow_slides(
    picture: Picture, cells: Cells, background: Background, suspect: Region, unmoved: Floats
) -> tuple[Picture, Cells, Region]:
    """The anchor, moved where that explains the picture; its cells; and those macroblocks."""
    anchor = background.anchor
    motion = no_motion(picture.height, picture.width)
    match(picture, anchor, suspect, motion, motion)
    moved = Picture(anchor.luma.copy(), anchor.cb.copy(), anchor.cr.copy(), anchor.height, anchor.width)
    published.motion_copy(moved, anchor, suspect, motion, no_motion(picture.height, picture.width))
    left = deviations(cells, cells_of(moved))
    limit = _CHANGED * background.noise
    slid: Region = suspect & ((left < EXPLAINED * unmoved) | ((left < limit) & (unmoved > limit)))
    copy_region(moved, anchor, suspect & ~slid)
    return moved, cells_of(moved), slid


def _percentile(values: Floats, percent: int) -> float:
    """numpy's own imports a module on first use, which the sandbox forbids."""
    rank = values.size * percent // 100
    return float(np.partition(values, rank, axis=None)[rank])


def _mean(pictures: list[Picture]) -> Picture:
    height, width = pictures[0].height, pictures[0].width
    planes = []
    for index, scale in enumerate((1, 2, 2)):
        total = np.full((height // scale, width // scale), len(pictures) // 2, np.uint16)
        for each in pictures:
            total += each[:3][index][: height // scale, : width // scale]
        planes.append((total // len(pictures)).astype(np.uint8))
    return Picture(planes[0], planes[1], planes[2], height, width)
