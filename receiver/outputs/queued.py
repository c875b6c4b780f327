"""A sink on a thread of its own, so that live input never waits for it."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from receiver.concurrency import stream_thread
from receiver.frame import Frame
from receiver.outputs.sink import AccessUnit, CopySink, NotBegunError, OutputDownError, Sink
from wire.errors import InputError

log = logging.getLogger(__name__)

# Two seconds ride out a disk's pause or the burst after an outage; the bytes hold 48 frames of 720p, or 21 of 1080p.
MAX_QUEUED_FRAMES = 60
MAX_QUEUED_BYTES = 64 << 20
# Coded frames are small, and dropping one costs all up to the next keyframe: a minute's worth, within the same bytes.
MAX_QUEUED_COPIES = 1800
# At the end, an output that takes no frame for this long is given up, and so is one that is still busy after the total.
STALL_SECONDS = 2.0
DRAIN_SECONDS = 10.0
REPORT_INTERVAL_SECONDS = 30.0

_Item = TypeVar("_Item", Frame, AccessUnit)


@dataclass
class OutputCounts:
    written: int = 0
    overflowed: int = 0  # frames dropped from a full queue
    failed: int = 0  # frames that the output did not take
    errors: int = 0
    last_error: str = ""
    up: bool = True  # it took the last frame that it was given


def cause(error: Exception) -> str:
    """Without the file name or URL that the error may carry."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


class OutputThread(Generic[_Item]):
    """Takes items that nobody will change."""

    idle_seconds: float | None = None  # with nothing to write, `_idle` is called this often

    def __init__(self, sink: Sink[_Item], title: str, counts: OutputCounts) -> None:
        self._sink: Sink[_Item] = sink
        self._title = title
        self._counts = counts
        self._queue: deque[_Item] = deque()
        self._changed = threading.Condition()
        self._closed_at: float | None = None
        self._is_nudged = False
        self._on_idle: Callable[[], None] | None = None
        self._progress_at = time.monotonic()
        self._next_report = {"slow": 0.0, "error": 0.0}
        self._failure_reported = False
        self._thread = stream_thread(self._run, title)
        self._thread.start()

    def _enqueue(self, item: _Item) -> int:
        """Under the lock. Returns how many items were dropped."""
        raise NotImplementedError

    def _dequeue(self) -> _Item:
        return self._queue.popleft()

    def _idle(self) -> None:
        """On the thread, without the lock."""
        if self._on_idle:
            try:
                self._on_idle()
            except Exception as error:
                self._counts.up = False
                self._report(error)

    def when_idle(self, seconds: float, call: Callable[[], None]) -> None:
        """Before the first `write`. It is called on the thread, whenever nothing has come for so long."""
        self.idle_seconds = seconds
        self._on_idle = call

    def _nudge(self) -> None:
        """Has `_idle` called without the wait."""
        with self._changed:
            self._is_nudged = True
            self._changed.notify()

    def write(self, item: _Item) -> None:
        with self._changed:
            excess = self._enqueue(item)
            self._counts.overflowed += excess
            self._changed.notify()
        if excess and self._due("slow"):
            log.warning("%s cannot keep up: %d frames dropped so far", self._title, self._counts.overflowed)

    def finish(self) -> None:
        """Ask the thread to write what is queued and close the sink."""
        with self._changed:
            self._closed_at = self._closed_at or time.monotonic()
            self._changed.notify()

    def close(self) -> None:
        self.finish()
        assert self._closed_at is not None
        while self._thread.is_alive():
            deadline = min(max(self._progress_at, self._closed_at) + STALL_SECONDS, self._closed_at + DRAIN_SECONDS)
            if time.monotonic() >= deadline:
                with self._changed:
                    log.warning("%s is stuck: left with %d frames unwritten", self._title, len(self._queue) + 1)
                    self._counts.overflowed += len(self._queue)
                    self._queue.clear()
                return
            self._thread.join(deadline - time.monotonic())

    def _run(self) -> None:
        while (item := self._next()) is not None:
            self._deliver(item)
            self._progress_at = time.monotonic()
        try:
            self._sink.close()
        except Exception as error:
            self._report(error)

    def _next(self) -> _Item | None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._closed_at or self._is_nudged, self.idle_seconds)
                self._is_nudged = False
                if self._queue or self._closed_at:
                    return self._dequeue() if self._queue else None
            self._idle()

    def _deliver(self, item: _Item) -> None:
        if self._attempt(lambda: self._sink.write(item)):
            self._counts.written += 1
        elif not self._counts.up:
            self._counts.failed += 1

    def _attempt(self, write: Callable[[], None]) -> bool:
        """Whether the sink took it."""
        try:
            write()
        except NotBegunError:
            return False
        except Exception as error:
            self._counts.up = False
            if not isinstance(error, OutputDownError):
                self._report(error)
            return False
        self._counts.up = True
        if self._failure_reported:
            self._failure_reported = False
            log.info("%s works again", self._title)
        return True

    def _report(self, error: Exception) -> None:
        self._counts.errors += 1
        self._counts.last_error = cause(error)
        if self._due("error"):
            self._failure_reported = True
            our_bug = not isinstance(error, OSError | InputError)
            log.error("%s: %s; the stream goes on", self._title, cause(error), exc_info=error if our_bug else None)

    def _due(self, topic: str) -> bool:
        now = time.monotonic()
        if now < self._next_report[topic]:
            return False
        self._next_report[topic] = now + REPORT_INTERVAL_SECONDS
        return True


class QueuedSink(OutputThread[Frame]):
    """When the queue is full the oldest frame goes, so delay cannot grow."""

    def __init__(
        self, sink: Sink[Frame], title: str, counts: OutputCounts, max_frames: int = MAX_QUEUED_FRAMES
    ) -> None:
        self._max_frames = max_frames
        super().__init__(sink, title, counts)

    def _enqueue(self, item: Frame) -> int:
        frame_bytes = sum(plane.nbytes for plane in item.planes)
        room = min(self._max_frames, max(2, MAX_QUEUED_BYTES // max(frame_bytes, 1)))
        self._queue.append(item)
        excess = max(0, len(self._queue) - room)
        for _ in range(excess):
            self._queue.popleft()
        return excess


class QueuedCopySink(OutputThread[AccessUnit]):
    """What is queued can all be decoded, so it stays. What finds no room goes, with all up to the next keyframe."""

    def __init__(self, sink: CopySink, title: str, counts: OutputCounts) -> None:
        self._copy_sink = sink
        self._bytes = 0
        self._is_skipping = False
        super().__init__(sink, title, counts)

    @property
    def wants_keyframe(self) -> bool:
        return not self._queue if self._is_skipping else self._copy_sink.wants_keyframe

    def _enqueue(self, item: AccessUnit) -> int:
        if len(self._queue) >= MAX_QUEUED_COPIES or self._bytes >= MAX_QUEUED_BYTES:
            self._is_skipping = True
        elif item.is_keyframe:
            self._is_skipping = False
        if self._is_skipping:
            return 1
        self._queue.append(item)
        self._bytes += sum(map(len, item.bitstream.nals))
        return 0

    def _dequeue(self) -> AccessUnit:
        unit = self._queue.popleft()
        self._bytes -= sum(map(len, unit.bitstream.nals))
        return unit
