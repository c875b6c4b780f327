"""Holds live frames so that they leave evenly, at a fixed delay. It takes the time as an argument, and reads no clock.

A frame's lag is its arrival less its own time. The link and the decoder only ever add to it, so the lowest lag is that
of a frame that nothing held up. A frame is due at its own time, plus that base lag, plus the delay.

Rules:
- The base follows the least lag gradually, which takes up drift between the sender's clock and ours.
- A frame that is past its time leaves at once, and does not move the base: those after an outage are on time again.
- When every frame has been late for LATE_SECONDS, or one is EARLY_SECONDS ahead of the base, the sender's clock or the
  path has changed, and the base is set anew.
- Frames leave in the order they came, and none is dropped: when the buffer is full, the oldest leaves early.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from receiver.frame import Frame

MAX_HELD_FRAMES = 600  # the longest delay, at 120 frames a second
MAX_HELD_BYTES = 256 << 20  # 86 frames of 1080p
WINDOW_SECONDS = 5.0  # over which the least lag is taken
SETTLE_SECONDS = 2.0  # the time constant with which the base follows it
MAX_SLEW = 0.03  # so the wait between two frames changes by at most 1 ms in 33
LATE_SECONDS = 0.5
EARLY_SECONDS = 0.5


class _Lag(NamedTuple):
    at: float
    seconds: float


class _Held(NamedTuple):
    due: float
    frame: Frame
    size: int


class SenderClock:
    """Maps frames' times onto the machine's clock."""

    def __init__(self) -> None:
        self._base = math.inf
        self._last_time = 0.0
        self._last_arrival = -math.inf
        self._flowed = 0.0  # seconds in which frames kept coming; the window goes by this, so it outlasts an outage
        self._window: deque[_Lag] = deque(maxlen=MAX_HELD_FRAMES)  # rising, so the first is the least
        self._late: _Lag | None = None  # of an unbroken run of late frames: its start, and its least lag

    def due(self, frame_time: float, now: float, delay: float) -> float:
        lag = now - frame_time
        elapsed = max(frame_time - self._last_time, 0.0)
        self._flowed += min(elapsed, now - self._last_arrival)
        self._last_time = frame_time
        self._last_arrival = now
        if lag < self._base - EARLY_SECONDS:
            self._set_base(lag)
        if lag > self._base + delay:
            self._note_late(lag, now)
        else:
            self._late = None
            self._follow(lag, elapsed)
        return frame_time + self._base + delay

    def _set_base(self, lag: float) -> None:
        self._base = lag
        self._window.clear()
        self._late = None

    def _note_late(self, lag: float, now: float) -> None:
        run = self._late or _Lag(now, lag)
        self._late = _Lag(run.at, min(run.seconds, lag))
        if now - run.at >= LATE_SECONDS:
            self._set_base(self._late.seconds)

    def _follow(self, lag: float, elapsed: float) -> None:
        window = self._window
        while window and window[-1].seconds >= lag:
            window.pop()
        window.append(_Lag(self._flowed, lag))
        while window[0].at < self._flowed - WINDOW_SECONDS:
            window.popleft()
        step = (window[0].seconds - self._base) * min(elapsed / SETTLE_SECONDS, 1.0)
        most = MAX_SLEW * elapsed
        self._base += min(max(step, -most), most)


class PlayoutBuffer:
    """`delay` may be changed at any time, and holds for the frames that come after."""

    def __init__(self, delay: float) -> None:
        self.delay = delay
        self.late_frames = 0  # came after their time
        self.early_frames = 0  # left before it, for want of room
        self._clock = SenderClock()
        self._held: deque[_Held] = deque()
        self._held_bytes = 0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def deadline(self) -> float:
        """When `take_due` will next have a frame."""
        return self._held[0].due if self._held else math.inf

    def add(self, frame: Frame, now: float) -> None:
        """The frame is kept. Call `take_due` next, which also keeps the bounds."""
        due = self._clock.due(frame.time, now, self.delay)
        if due < now and self.delay:
            self.late_frames += 1
        size = sum(plane.nbytes for plane in frame.planes)
        self._held.append(_Held(due, frame, size))
        self._held_bytes += size

    def take_due(self, now: float) -> list[Frame]:
        """A time of infinity takes them all."""
        frames = []
        while self._held and (self._held[0].due <= now or self._is_overfull()):
            oldest = self._held.popleft()
            self._held_bytes -= oldest.size
            if oldest.due > now:
                self.early_frames += 1
            frames.append(oldest.frame)
        return frames

    def _is_overfull(self) -> bool:
        return len(self._held) > MAX_HELD_FRAMES or self._held_bytes > MAX_HELD_BYTES
