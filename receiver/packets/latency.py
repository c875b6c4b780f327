"""How long to wait at a gap: as long as the user said, or as long as has proved useful on this link."""

from __future__ import annotations

import math

from receiver.stats import Stats

MIN_LATENCY = 0.01  # seconds; less than a picture's time, and enough for a damaged packet's neighbours
WORTH_SECONDS = 0.2  # of stalls, for a gap that is filled in time and so needs no concealment
REMEMBERED_GAPS = 32
_MARGIN = 1.25
_MARGIN_SECONDS = 0.005


class Latency:
    """It rises at once, and falls by half at each gap, so that one fruitless wait proves little."""

    def __init__(self, most: float, learns: bool, stats: Stats) -> None:
        self.seconds = most
        self._most = most
        self._learns = learns
        self._stats = stats
        self._delays: dict[float, float] = {}  # by when a gap was noticed: how long it took to fill
        stats.latency = most

    def note_filled(self, noticed: float, delay: float) -> None:
        if not self._learns:
            return
        floor = self.seconds if noticed in self._delays else self.seconds / 2
        self._delays[noticed] = delay
        if len(self._delays) > REMEMBERED_GAPS:
            del self._delays[next(iter(self._delays))]
        self.seconds = min(max(self._best_wait() * _MARGIN + _MARGIN_SECONDS, floor, MIN_LATENCY), self._most)
        self._stats.latency = self.seconds

    def note_given_up(self, noticed: float) -> None:
        """A late packet may yet put this right."""
        self.note_filled(noticed, math.inf)

    def _best_wait(self) -> float:
        """The wait that would have gained most at the gaps remembered."""
        best = 0.0
        best_gain = 0.0
        stalled = 0.0  # at the gaps that were filled
        for filled, delay in enumerate(sorted(self._delays.values()), 1):
            if delay > self._most:
                break
            stalled += delay
            gain = filled * WORTH_SECONDS - stalled - delay * (len(self._delays) - filled)
            if gain > best_gain:
                best = delay
                best_gain = gain
        return best
