"""The settled stream on a thread of its own, so that live input never waits for its worker or its encoder."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from receiver.concurrency import stream_thread
from receiver.pipeline.settled_run import CopyRun
from receiver.settings import PipelineSettings
from receiver.timing.picture import Picture
from wire.errors import InputError

if TYPE_CHECKING:
    from receiver.pipeline.settled import SettledStream

log = logging.getLogger(__name__)

# A minute of video. Mending falls this far behind only on a machine that cannot encode the stream in real time.
MAX_QUEUED_PICTURES = 1800
MAX_QUEUED_BYTES = 64 << 20
# Recordings take their pictures this often. Waking two threads for each one costs more than copying it.
BATCH_SECONDS = 0.25
DRAIN_SECONDS = 10.0
RETRY_SECONDS = 5.0


class _Queued(NamedTuple):
    picture: Picture
    size: int  # bytes
    settings: PipelineSettings
    follows_break: bool


class SettledThread:
    """It starts with the first picture that an output wants. After any break, the copy begins again as at first."""

    def __init__(self, name: str, run: CopyRun) -> None:
        self._run = run
        self._queue: deque[_Queued] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._has_break = False
        self._is_closed = False
        self._stream: SettledStream | None = None
        self._retry_at = 0.0
        self._thread = stream_thread(self._work, f"the copy of {name!r}")

    def interrupt(self) -> None:
        """The next picture does not follow on from the last."""
        self._has_break = True

    def add(self, picture: Picture, settings: PipelineSettings) -> None:
        if not self._run.outputs.wants_copies:
            self.interrupt()
            return
        if self._thread.ident is None:
            self._thread.start()
        picture = replace(picture, cadence=picture.cadence.copy())  # the original goes on learning, in this thread
        size = sum(len(each.data) for each in picture.coded.slices)
        with self._changed:
            if len(self._queue) >= MAX_QUEUED_PICTURES or self._bytes >= MAX_QUEUED_BYTES:
                self._drop_queue("cannot keep up")
            self._queue.append(_Queued(picture=picture, size=size, settings=settings, follows_break=self._has_break))
            self._bytes += size
            self._has_break = False
            self._changed.notify()

    def _drop_queue(self, why: str) -> None:
        log.warning("mending the copy %s: %d frames dropped", why, len(self._queue))
        self._run.outputs.count_dropped_copies(len(self._queue))
        self._queue.clear()
        self._bytes = 0
        self._has_break = True

    def close(self) -> None:
        """It may block."""
        with self._changed:
            self._is_closed = True
            self._changed.notify()
        if self._thread.ident is None:
            return
        self._thread.join(DRAIN_SECONDS)
        if self._thread.is_alive():
            with self._changed:
                self._drop_queue("is not finished")

    def _work(self) -> None:
        while True:
            if not self._queue and not self._is_closed and not self._run.outputs.sends_copies:
                time.sleep(BATCH_SECONDS)
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self._is_closed)
                item = self._queue.popleft() if self._queue else None
                self._bytes -= item.size if item else 0
            try:
                self._take(item)
            except Exception as error:
                is_our_bug = not isinstance(error, OSError | InputError)
                log.error("the copy is interrupted: %s", error, exc_info=is_our_bug)
                self._run.outputs.count_dropped_copies(1)
                self._retry_at = time.monotonic() + RETRY_SECONDS
                self._end_stream()
            if item is None:
                return

    def _take(self, item: _Queued | None) -> None:
        from receiver.pipeline.settled import SettledStream  # loads FFmpeg, which most runs can do without

        if self._stream and (item is None or item.follows_break):
            self._stream.finish()
            self._end_stream()
        if item is None:
            return
        if time.monotonic() < self._retry_at:
            self._run.outputs.count_dropped_copies(1)
            return
        self._stream = self._stream or SettledStream(item.settings, self._run)
        self._stream.add(item.picture)
        if not self._queue:
            self._stream.catch_up()

    def _end_stream(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.close()
