"""`--playout`: the timer that takes a live stream's frames out of its playout buffer."""

from __future__ import annotations

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import replace

from receiver.daemon.playout_buffer import MAX_HELD_BYTES, MAX_HELD_FRAMES, PlayoutBuffer
from receiver.frame import Frame, is_shared, shared_array

log = logging.getLogger(__name__)

_TIMER_RESOLUTION = 0.001  # seconds; libuv's


def _kept(frame: Frame) -> Frame:
    """With read-only arrays of its own, which the outputs need not copy again."""
    if is_shared(frame):
        return frame
    return replace(frame, planes=tuple(map(shared_array, frame.planes)), macroblocks=shared_array(frame.macroblocks))


class Pacer:
    """With a delay of 0, frames pass straight through, once those that were held have left."""

    def __init__(self, delay: float, write: Callable[[Frame], None]) -> None:
        self.buffer = PlayoutBuffer(delay)
        self._write = write
        self._timer: asyncio.TimerHandle | None = None
        self._is_empty = asyncio.Event()
        self._is_empty.set()
        self._has_warned = False

    def write(self, frame: Frame) -> None:
        if not self.buffer.delay and not self.buffer:
            self._write(frame)
            return
        self.buffer.add(_kept(frame), time.monotonic())
        self._is_empty.clear()
        self._release()
        if self.buffer.early_frames and not self._has_warned:
            self._has_warned = True
            limits = f"{MAX_HELD_FRAMES} frames or {MAX_HELD_BYTES >> 20} MiB"
            log.warning("--playout would hold more than %s, so frames leave early; lower it", limits)

    async def drain(self) -> None:
        """Frames leave at their times to the last, since all at once they would overflow the outputs' queues."""
        await self._is_empty.wait()

    def _release(self) -> None:
        now = time.monotonic()
        frames = self.buffer.take_due(now + _TIMER_RESOLUTION / 2)
        if self._timer:
            self._timer.cancel()
        if self.buffer:
            wait = max(self.buffer.deadline - now, _TIMER_RESOLUTION)
            self._timer = asyncio.get_running_loop().call_later(wait, self._release)
        else:
            self._is_empty.set()
        for frame in frames:
            self._write(frame)
