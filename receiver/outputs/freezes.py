"""Freezes, as `freezeCount` and `totalFreezesDuration` in W3C's statistics for WebRTC define them."""

from __future__ import annotations

from collections import deque

AVERAGED_FRAMES = 30
LEAST_EXCESS_SECONDS = 0.15


class FreezeMeter:
    """A freeze is a wait between two pictures of at least max(3 * average, average + 150 ms)."""

    def __init__(self) -> None:
        self.freezes = 0
        self.frozen_seconds = 0.0
        self._last: float | None = None
        self._waits: deque[float] = deque(maxlen=AVERAGED_FRAMES)

    def picture(self, now: float) -> None:
        if self._last is not None:
            wait = now - self._last
            if self._waits:
                average = sum(self._waits) / len(self._waits)
                if wait >= max(3 * average, average + LEAST_EXCESS_SECONDS):
                    self.freezes += 1
                    self.frozen_seconds += wait
            self._waits.append(wait)
        self._last = now

    def age(self, now: float) -> float | None:
        """Seconds since the last new picture: a freeze is counted only when it ends, and this shows one in progress."""
        return None if self._last is None else now - self._last
