"""Guesses how the light changes in a wholly lost picture, from how it changed in those before."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Sequence

from receiver.worker.conceal.lighting import Lighting

_FASTEST_FADE = 16.0  # levels a picture
_LEAST_FLICKER = 1.5  # the same
_PERIODS = (2, 3, 4)  # pictures; lamps on 50 Hz mains give 3 at 30 a second
_IN_STEP = 0.25  # of the level's range: how nearly a period must have held so far


def next_change(changes: Sequence[Lighting | None]) -> Lighting | None:
    """`changes` are the latest pictures', oldest first, with None where the light stayed."""
    shifts = [each.shift if each else 0.0 for each in changes]
    if _is_flicker(shifts):
        largest = max(filter(None, changes), key=lambda each: abs(each.shift))
        return largest.scaled(_next_shift(shifts) / largest.shift)
    return changes[-1] if _is_fade(shifts) else None


def _is_fade(shifts: list[float]) -> bool:
    """Two like changes in a row are likely to go on. One alone is a step."""
    return len(shifts) > 1 and 0 < abs(shifts[-2]) < _FASTEST_FADE and 0.5 < shifts[-1] / shifts[-2] < 2


def _is_flicker(shifts: list[float]) -> bool:
    """The light changes in most pictures, and has turned twice. An exposure that hunts rests between its steps."""
    rises = [shift > 0 for shift in shifts if abs(shift) > _LEAST_FLICKER]
    return sum(one != other for one, other in itertools.pairwise(rises)) >= 2


def _next_shift(shifts: list[float]) -> float:
    """To the level of a period ago if the levels repeat, and otherwise to their mean."""
    levels = list(itertools.accumulate(shifts, initial=0.0))
    tolerance = _IN_STEP * (max(levels) - min(levels))
    for period in _PERIODS:
        errors = [abs(later - earlier) for earlier, later in zip(levels, levels[period:], strict=False)]
        if len(errors) > 1 and max(errors) < tolerance:
            return levels[-period] - levels[-1]
    return statistics.fmean(levels) - levels[-1]
