"""The times of a copy's access units. RTP says only when a picture is shown; MP4 also needs when it is decoded."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Sequence

from receiver.codecs.codec import MAX_REORDER_DEPTH

log = logging.getLogger(__name__)

LEAST_FRAME_SECONDS = 0.0011  # Matroska counts milliseconds, and no two frames may share one
MAX_GAP_SECONDS = 3600.0  # within one file; a sample of an MP4 cannot last beyond 6.6 hours
PAUSE_SECONDS = 1.0  # after a longer gap, decoding starts afresh


class Timeline:
    """A picture is decoded when the frame `delay` places before its own turn is shown, as encoders arrange it."""

    def __init__(self) -> None:
        self.latest = -math.inf  # the time of the last frame shown
        self.arrival = 0.0  # of the latest picture
        self._pause: float | None = None  # before the next frame, whose time is on a new scale
        self._offset = 0.0
        self._delay = 0
        self._shown: deque[float] = deque(maxlen=MAX_REORDER_DEPTH)
        self._decoded = -math.inf

    def resume(self, arrival: float) -> None:
        """The frames' times start again, with a picture that came at this time."""
        if self._shown:
            self._pause = max(arrival - self.arrival, 0.0)

    def show(self, seconds: float) -> float:
        """The time of the next frame in display order."""
        if self._pause is not None:
            self._offset = self.latest + self._pause - seconds
            self._pause = None
        if self._shown and (excess := seconds + self._offset - self.latest - MAX_GAP_SECONDS) > 1:
            log.warning("a gap of %.1f hours is too long for one file", (MAX_GAP_SECONDS + excess) / 3600)
            self._offset -= excess - 1
        self.latest = max(seconds + self._offset, self.latest + LEAST_FRAME_SECONDS)
        return self.latest

    def decode_times(self, times: Sequence[float], interval: float, reorder_depth: int) -> list[float]:
        """For a run of frames, given in decoding order, that are all shown after those before and before the next."""
        if len(times) == 1 and not self._delay and not reorder_depth:
            self._shown.append(times[0])
            self._decoded = times[0]
            return [times[0]]
        in_display_order = sorted(times)
        needed = max(at - in_display_order.index(time) for at, time in enumerate(times))
        self._delay = min(max(self._delay, reorder_depth, needed), MAX_REORDER_DEPTH)
        if self._shown and in_display_order[0] - self._shown[-1] > PAUSE_SECONDS + self._delay * interval:
            self._shown.clear()
        first = self._shown[0] if self._shown else in_display_order[0]
        made_up = [first - interval * back for back in range(self._delay - len(self._shown), 0, -1)]
        earlier = [*made_up, *self._shown]
        wanted = [*earlier[len(earlier) - self._delay :], *in_display_order][: len(times)]
        if wanted[0] <= self._decoded or needed > self._delay:  # the delay has grown: these must fit in before
            step = (in_display_order[0] - self._decoded) / (len(times) + 1)
            wanted = [self._decoded + step * (at + 1) for at in range(len(times))]
        self._shown.extend(in_display_order)
        self._decoded = wanted[-1]
        return wanted
