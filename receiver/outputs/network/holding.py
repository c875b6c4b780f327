"""RTP and RTSP outputs of live input. During an outage they repeat the last picture; afterwards they skip old frames.

A copy has no picture to repeat, so it borrows the shown stream's frames and encodes them, from the outage until the
copy has a live keyframe. The settled stream is not touched, and so neither are recordings.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable

from receiver.frame import Frame, FrameState, is_blank
from receiver.outputs.network import outage
from receiver.outputs.network.outage import CatchUp, is_outage
from receiver.outputs.network.senders import CopyingSender, EncodingSender
from receiver.outputs.queued import OutputCounts, QueuedCopySink, QueuedSink
from receiver.outputs.sink import AccessUnit

_CHECK_SECONDS = 0.1
_MADE_UP = (FrameState.FROZEN, FrameState.LOST)


class EncodingHolder(QueuedSink):
    idle_seconds = _CHECK_SECONDS

    def __init__(self, sender: EncodingSender, title: str, counts: OutputCounts) -> None:
        self._sender = sender
        self._catch_up = CatchUp()
        self._latest: Frame | None = None
        self._heard = -math.inf
        self._sent = -math.inf
        super().__init__(sender, title, counts)

    def _enqueue(self, item: Frame) -> int:
        if self._catch_up.is_behind and self._queue and self._queue[-1].state in _MADE_UP:
            self._queue.pop()  # it would be skipped, which is no overflow
        return super()._enqueue(item)

    def _deliver(self, item: Frame) -> None:
        now = self._heard = time.monotonic()
        self._latest = item
        was_behind = self._catch_up.is_behind
        if (was_behind and item.state in _MADE_UP) or not self._catch_up.is_live(item.time, now):
            self._idle()
            return
        if was_behind:
            self._sender.restart_clock()
        self._sent = now
        super()._deliver(item)

    def _idle(self) -> None:
        now = time.monotonic()
        if (frame := self._latest) is None:
            return
        if is_outage(now - self._heard, frame.rate, outage.HOLD_SECONDS):
            self._catch_up.fall_behind()
        if self._catch_up.is_behind and now - self._sent >= outage.REPEAT_SECONDS:
            self._sent = now
            self._attempt(lambda: self._sender.repeat(frame))


class CopyHolder(QueuedCopySink):
    """`on_need` is called, on the output's thread, when `wants_pixels` has become true."""

    idle_seconds = _CHECK_SECONDS

    def __init__(self, sender: CopyingSender, title: str, counts: OutputCounts, on_need: Callable[[], object]) -> None:
        self.wants_pixels = False
        self._sender = sender
        self._on_need = on_need
        self._frames = CatchUp()  # the event loop's; the output's thread only reads it, and calls `fall_behind`
        self._units = CatchUp()
        self._latest: Frame | None = None  # of the shown stream
        self._last_sent: Frame | None = None
        self._has_recovery_point = False  # since the outage
        self._last_unit: AccessUnit | None = None
        self._heard = -math.inf  # from either stream
        self._sent = -math.inf
        super().__init__(sender, title, counts)

    @property
    def wants_keyframe(self) -> bool:
        """A sender with recovery points may never send one. For any other, making one would only mar recordings."""
        return self._has_recovery_point or super().wants_keyframe

    def show(self, frame: Frame) -> None:
        """The shown stream, on the event loop. The frame may be kept, and may be blank."""
        now = self._heard = time.monotonic()
        if not (self._frames.is_behind and frame.state in _MADE_UP):
            self._frames.is_live(frame.time, now)
        if not is_blank(frame):
            self.show_still(frame)
        elif not self.wants_pixels:
            self._latest = None

    def show_still(self, frame: Frame) -> None:
        self._latest = frame
        if self.wants_pixels:
            self._nudge()

    def _deliver(self, item: AccessUnit) -> None:
        now = self._heard = time.monotonic()
        self._last_unit = item
        is_live = self._units.is_live(item.decode_time, now) and not self._is_behind_shown(item)
        if self._sender.is_standing_in and not (is_live and item.is_keyframe):
            self._has_recovery_point |= is_live and item.is_recovery_point
            self._idle()
            return
        self._has_recovery_point = False
        self.wants_pixels = False
        super()._deliver(item)

    def _is_behind_shown(self, unit: AccessUnit) -> bool:
        """A copy that is slow to mend lags steadily, and is no more live for that."""
        frame = self._latest
        if frame is None or frame.time_of_day is None or unit.time_of_day is None:
            return False
        return frame.time_of_day - unit.time_of_day > outage.MAX_STEP_BACK_SECONDS

    def _idle(self) -> None:
        now = time.monotonic()
        if (unit := self._last_unit) is None:
            return
        if is_outage(now - self._heard, unit.rate, outage.COPY_HOLD_SECONDS):
            self._frames.fall_behind()
            self._units.fall_behind()
            if not self.wants_pixels:
                self.wants_pixels = True
                self._on_need()
        frame = self._latest
        is_new = frame is not self._last_sent and not self._frames.is_behind
        if self.wants_pixels and (is_new or now - self._sent >= outage.REPEAT_SECONDS):
            self._sent = now
            self._last_sent = frame
            self._attempt(lambda: self._sender.stand_in(frame, unit.codec) if frame else self._sender.keep_alive())
