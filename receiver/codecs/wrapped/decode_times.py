"""What the decoding times of a transport stream's video say of each step from one PES packet to the next."""

from __future__ import annotations

import copy
import statistics
from collections import deque
from typing import NamedTuple

from wire import rtp
from wire.mpegts.pes import TIME_MODULUS

MAX_STEP_BACK = 0.5  # seconds; a longer one is no datagram out of order
# By so much a step may outrun the arrivals, and be a pause or a loss. A file has no arrival times to go by.
MAX_LEAD_LIVE = 10.0
MAX_LEAD = 60.0
_WINDOW = 16
_SETTLED = 4
_PROBATION = 150  # pictures


class Step(NamedTuple):
    ticks: int = 0
    is_jump: bool = False  # to another clock
    skipped: int = 0  # pictures that fit in at the usual rate
    most_skipped: int = 0  # at the highest there has been


class DecodeTimes:
    def __init__(self, is_live: bool) -> None:
        self.seconds = 0.0  # the latest, on a clock that does not jump
        self._lead = MAX_LEAD_LIVE if is_live else MAX_LEAD
        self._last: tuple[int, float] | None = None  # DTS and arrival
        self._steps: deque[int] = deque(maxlen=_WINDOW)
        self._shortest = 0
        self._regular_steps = 0

    def copy(self) -> DecodeTimes:
        twin = copy.copy(self)
        twin._steps = self._steps.copy()
        return twin

    @property
    def is_regular(self) -> bool:
        return self._regular_steps >= _SETTLED

    def step_to(self, dts: int | None, arrival: float) -> Step:
        if dts is None or self._last is None:
            return Step()
        ticks = rtp.signed_distance(dts, self._last[0], TIME_MODULUS)
        if not -MAX_STEP_BACK < ticks / rtp.CLOCK_RATE < arrival - self._last[1] + self._lead:
            return Step(is_jump=True)
        if not self._steps or ticks <= 0:
            return Step(ticks=ticks)
        return Step(
            ticks=ticks,
            skipped=max(round(ticks / statistics.median_low(self._steps)) - 1, 0),
            most_skipped=max(round(ticks / self._shortest) - 1, 0),
        )

    def advance(self, dts: int | None, arrival: float, step: Step, follows_gap: bool) -> None:
        if dts is None:
            return
        if step.is_jump and self._last:
            self.seconds += arrival - self._last[1]
        self.seconds += step.ticks / rtp.CLOCK_RATE
        self._last = dts, arrival
        if step.ticks > 0 and not follows_gap:
            self._steps.append(step.ticks)
            self._shortest = min(step.ticks, self._shortest or step.ticks)
            self._regular_steps = -_PROBATION if step.skipped else self._regular_steps + 1
