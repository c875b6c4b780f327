"""Follows a still scene from a loss to the next keyframe or recovery point, and applies the two remedies for its drift.

Rules:
- `stillness` serves a scene in which nothing changed before the loss, and `background` a noisy one. Both may apply.
- Each ends by itself when the scene comes to life.
- One picture cannot show whether a scene is still. If there was only one, the first picture after the loss decides.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from receiver.worker.conceal.regions import Region
from receiver.worker.h265 import stillness
from receiver.worker.h265.background import (
    PICTURES,
    SLIDING_PICTURES,
    Background,
    Change,
    find_background,
    hold_background,
)
from receiver.worker.h265.recent import Stored, last_before, nearest_before


class Drift(NamedTuple):
    pictures: frozenset[int]  # the times of those that have it
    is_unchanging: bool = False
    background: Background | None = None

    @property
    def has_remedy(self) -> bool:
        return self.is_unchanging or self.background is not None


def after_damage(
    drift: Drift | None, pictures: list[Stored], time: int, *, is_intra: bool
) -> tuple[Drift | None, Region | None]:
    """For the damaged or lost picture of that time. Also returns the macroblocks that should get no vector in it."""
    recent = last_before(pictures, time, PICTURES)
    if len(recent) < 2:
        return (Drift(frozenset({time})) if recent else None), None
    times = (drift.pictures if drift else frozenset()).intersection(each.time for each in pictures) | {time}
    if not drift or recent[0].time not in drift.pictures:
        drift = Drift(times)
    # An intra picture has no vectors to get wrong.
    is_unchanging = not is_intra and (drift.is_unchanging or stillness.is_still(recent[0].picture, recent[1].picture))
    background = drift.background and drift.background._replace(sliding_for=SLIDING_PICTURES)
    unmoving = background.held if background else None
    if background is None or is_intra:
        found, change = _survey(recent)
        background = found or background  # pictures that were held show less noise than there is
        unmoving = background.held if background else change.is_noise
    drift = Drift(pictures=times, is_unchanging=is_unchanging, background=background)
    return (drift if drift.has_remedy else None), unmoving


def pass_over(drift: Drift, time: int, *, is_damaged: bool, recovers: bool) -> Drift | None:
    """For a picture that inherits no drift."""
    times = drift.pictures & {time} if recovers else drift.pictures
    if not is_damaged:
        times -= {time}  # a stand-in may have had its time
    return drift._replace(pictures=times) if times else None


def hold(
    drift: Drift, stored: Stored, pictures: list[Stored], references: Collection[int]
) -> tuple[Drift | None, Region]:
    """For a picture that predicts from a drifting one. Also returns the macroblocks that it overwrote."""
    overwritten = np.zeros((stored.layout.rows, stored.layout.columns), np.bool_)
    past = nearest_before(pictures, stored.time)
    if past is None:
        return None, overwritten
    background = drift.background
    if not drift.has_remedy:
        background, _ = _survey([stored, *last_before(pictures, stored.time, PICTURES - 1)])
    slid = stillness.undo_slides(stored.picture, past.picture) if drift.is_unchanging else None
    if slid is not None:
        overwritten |= slid
    if background and (background := hold_background(stored.picture, background)):
        overwritten |= background.held
    times = drift.pictures.intersection(references) | {stored.time}
    drift = Drift(pictures=times, is_unchanging=slid is not None, background=background)
    return (drift if drift.has_remedy else None), overwritten


def _survey(recent: list[Stored]) -> tuple[Background | None, Change]:
    """Other formats than 8-bit 4:2:0 get no background, since nearly the whole picture would be reduced to that."""
    pictures = [each.picture for each in recent]
    change = Change.over(pictures)
    return (find_background(pictures, change) if recent[0].is_plain else None), change
