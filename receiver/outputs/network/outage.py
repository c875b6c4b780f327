"""When a live network output holds its picture, and when the stream is live again. The caller gives the time."""

from __future__ import annotations

import math
from fractions import Fraction

HOLD_SECONDS = 0.5  # without a frame, before the last one is repeated
COPY_HOLD_SECONDS = 1.5  # longer, since a copy can go on from a held picture only at a keyframe
HOLD_INTERVALS = 2.5  # a stream of few frames a second is waited for longer,
MAX_HOLD_SECONDS = 4.0  # but not for the 10 s after which MediaMTX and FFmpeg give up
REPEAT_SECONDS = 0.2
LATE_SECONDS = 0.3
STEADY_SECONDS = 0.5
MAX_CATCH_UP_SECONDS = 5.0
MAX_STEP_BACK_SECONDS = 1.0  # from the shown frames to the copy, which waits for packets and for mending


def is_outage(silence: float, rate: Fraction, least: float) -> bool:
    return silence > max(least, min(HOLD_INTERVALS / rate, MAX_HOLD_SECONDS))


class CatchUp:
    """After an outage come frames for its gap, or a backlog from TCP, all at once. This tells them from live ones.

    Lag is the clock less the stream's time. A frame is live if its lag is no more than before the outage. A sender may
    have stopped its own clock meanwhile, so a lag that stays the same for a while is live too.
    """

    def __init__(self) -> None:
        self.is_behind = False
        self._lag = math.inf  # of the last live frame
        self._steady_lag = math.inf
        self._steady_since = 0.0
        self._first_late: float | None = None

    def fall_behind(self) -> None:
        self.is_behind = True
        self._steady_lag = math.inf
        self._first_late = None

    def is_live(self, seconds: float, now: float) -> bool:
        lag = now - seconds
        if self.is_behind and lag - self._lag > LATE_SECONDS:
            if self._first_late is None:
                self._first_late = now
            if abs(lag - self._steady_lag) > LATE_SECONDS:
                self._steady_lag = lag
                self._steady_since = now
            if now - self._steady_since < STEADY_SECONDS and now - self._first_late < MAX_CATCH_UP_SECONDS:
                return False
        self.is_behind = False
        self._lag = lag
        return True
