"""Where a frame of sound belongs on the time scale of an output's pictures."""

from __future__ import annotations

from collections import deque

from receiver.clock import SourceClock, Stamp
from receiver.sound.feed import SoundFrame

# The sender's word holds if the arrivals are within this of it. Some cameras' two tracks report unrelated times.
MAX_SKEW_SECONDS = 2.5
_LONG_AGO = -1e9
_STEP_SECONDS = 1.0  # the output has moved its time scale
_ORIGINS = 9  # pictures; their median passes over timestamps that are in decoding order


def seconds_on(clock: SourceClock, frame: SoundFrame) -> float:
    """The frame's place on the video's clock: by both tracks' reports, or else by arrival."""
    by_arrival = frame.stamp.by_arrival - clock.arrival_origin
    senders_origin = frame.stamp.clock.sender_origin
    if senders_origin is None or clock.sender_origin is None:
        return by_arrival
    by_sender = senders_origin - clock.sender_origin + frame.stamp.seconds
    return by_sender if abs(by_sender - by_arrival) <= MAX_SKEW_SECONDS else by_arrival


class Alignment:
    def __init__(self) -> None:
        self._clock: SourceClock | None = None
        self._origins: deque[float] = deque(maxlen=_ORIGINS)
        self._origin = 0.0  # the output's time at the clock's second 0
        self._former: tuple[SourceClock | None, float] = (None, 0.0)  # the clock before, and its origin

    def follow(self, stamp: Stamp | None, time: float) -> None:
        """A picture, and its time in the output."""
        if stamp is None:
            return
        if stamp.clock is not self._clock:
            self._former = self._clock, self._origin
            self._clock = stamp.clock
            self._origins.clear()
        elif abs(time - stamp.seconds - self._origin) > _STEP_SECONDS:
            self._origins.clear()
        self._origins.append(time - stamp.seconds)
        self._origin = sorted(self._origins)[len(self._origins) // 2]

    def time_of(self, frame: SoundFrame) -> float | None:
        """None if the pictures that would tell are still to come."""
        if self._clock is None:
            return None
        if not frame.shares_clock:
            return self._origin + seconds_on(self._clock, frame)
        for clock, origin in ((self._clock, self._origin), self._former):
            if clock is frame.stamp.clock:
                return origin + frame.stamp.seconds
        return None if frame.stamp.clock.began > self._clock.began else _LONG_AGO
