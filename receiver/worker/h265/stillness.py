"""Keeps a still scene still after a loss.

An encoder leaves stray vectors in flat parts of a still scene, and predicts later ones from them. Once some are lost,
the decoder derives other vectors than the encoder did, picture after picture, and the scene slowly slides apart.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.worker.conceal import published
from receiver.worker.conceal.arrays import Picture, grey_picture, no_motion
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region, copy_region, grown

# Mean absolute differences of a macroblock's luma.
STILL = 2.0  # up to here, noise explains it
_CHANGED = 0.5
_MOST_MOVING_IF_STILL = 0.002  # of the macroblocks
_MOST_NEW = 0.03  # of the macroblocks may change in a way that no vector explains, or else the scene has come to life
EXPLAINED = 0.6  # of the difference is left at most, once the block has been moved


def differences(picture: Picture, other: Picture) -> NDArray[Any]:
    """For each macroblock, from every fourth row."""
    one, two = (each.luma[1 : picture.height : 4, : picture.width] for each in (picture, other))
    distance = np.maximum(one, two) - np.minimum(one, two)
    by_column = distance.reshape(-1, 4, picture.width).sum(axis=1, dtype=np.float32)
    return np.asarray(by_column.reshape(len(by_column), -1, 16) @ np.full(16, 1 / 64, np.float32))


def is_still(picture: Picture, past: Picture) -> bool:
    return bool(np.mean(differences(picture, past) > STILL) <= _MOST_MOVING_IF_STILL)


def connected(seeds: Region, within: Region) -> Region:
    while (larger := grown(seeds) & within).sum() > seeds.sum():
        seeds = larger
    return seeds


def undo_slides(picture: Picture, past: Picture) -> Region | None:
    """Puts back the macroblocks that have only moved, and returns them. None if the scene is still no longer."""
    unmoved = differences(picture, past)
    changed: Region = unmoved > _CHANGED
    if not changed.any():
        return changed
    motion = no_motion(picture.height, picture.width)
    match(picture, past, changed, motion, motion)
    moved = grey_picture(picture.height, picture.width)
    published.motion_copy(moved, past, changed, motion, no_motion(picture.height, picture.width))
    slid: Region = changed & (differences(picture, moved) < EXPLAINED * unmoved)
    is_moving = unmoved > STILL
    is_new = is_moving & ~slid
    if is_new.mean() > _MOST_NEW:
        return None
    slid &= ~grown(connected(is_new, is_moving))  # a thing that really moves also uncovers or changes something
    copy_region(picture, past, slid)
    return slid
