"""Tells whether a picture begins another scene. Its holes are then filled without the old one."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal import lighting
from receiver.worker.conceal.arrays import Motion, Picture, no_motion
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region

_UNRELATED = 22.0  # levels by which a typical macroblock misses its best match
_SEARCHED = 500  # macroblocks, roughly; enough that the probe finds its handful among them


def is_cut(picture: Picture, past: Picture, known: Region, motion: Motion, hints: Motion) -> bool:
    """Fast motion fools the quick search, so a thorough one has the last word."""
    if lighting.probe(picture, past, known, motion, hints).unexplained < _UNRELATED:
        return False
    sample = np.zeros_like(known)
    rows = np.s_[:: max(np.count_nonzero(known) // _SEARCHED, 1)]  # whole ones, since a vector is handed on along a row
    sample[rows] = known[rows]
    found = no_motion(picture.height, picture.width)
    match(picture, past, sample, found, hints)
    return lighting.probe(picture, past, sample, found, motion).unexplained >= _UNRELATED
