"""Tells whether a picture begins another scene. Its holes are then filled without the old one."""

from __future__ import annotations

from receiver.worker.conceal import lighting
from receiver.worker.conceal.arrays import Motion, Picture, no_motion
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region

_UNRELATED = 22.0  # levels by which a typical macroblock misses its best match


def is_cut(picture: Picture, past: Picture, known: Region, motion: Motion, hints: Motion) -> bool:
    """Fast motion fools the quick search, so a thorough one has the last word."""
    if lighting.probe(picture, past, known, motion, hints).unexplained < _UNRELATED:
        return False
    # All of the picture, since a sample of its rows can miss fast motion too.
    found = no_motion(picture.height, picture.width)
    match(picture, past, known, found, hints, is_fine=False)
    return lighting.probe(picture, past, known, found, motion).unexplained >= _UNRELATED
