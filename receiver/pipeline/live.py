"""The receiver for live input: an asyncio shell round the core, which sheds work rather than fall behind."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable

from receiver.codecs.coded import CodedPicture
from receiver.frame import Frame
from receiver.pipeline.core import Core
from receiver.pipeline.early_keyframes import EarlyKeyframes
from receiver.pipeline.shedding import Shedder
from receiver.sandbox.connection import Connection
from receiver.sandbox.supervisor import WorkerError
from receiver.settings import PipelineSettings
from receiver.stats import Reception, Stats
from wire.datagram import Datagram

log = logging.getLogger(__name__)

CLOSE_SECONDS = 3.0
_SILENT_DATAGRAMS = 300  # so many without a picture, and the user is told why


class LiveStream:
    def __init__(
        self, settings: PipelineSettings, on_frame: Callable[[Frame], None], stats: Stats | None = None
    ) -> None:
        self.stats = stats or Stats()
        self._core = Core(settings, on_frame, self.stats, live=True)
        self._core.supervisor.on_replace = self._unwatch
        self._shedder = Shedder(self._core, self.stats)
        self._keyframes, self._early_is_due = EarlyKeyframes(self._core.intake, self._core.supervisor), False
        self._loop: asyncio.AbstractEventLoop | None = None
        self._watched: Connection | None = None
        self._writing = False
        self._timer: asyncio.TimerHandle | None = None
        self._due = math.inf
        self._changed = asyncio.Event()
        self._failure: WorkerError | None = None
        self._datagrams = 0
        self._closed = False

    async def start(self) -> None:
        """Returns once the worker is ready."""
        self._loop = asyncio.get_running_loop()
        self._schedule()
        await self._until(lambda: self._core.supervisor.ready)
        if self._failure:
            raise self._failure

    def push(self, datagram: Datagram) -> None:
        if self._closed:
            return
        self._datagrams += 1
        if self._datagrams == _SILENT_DATAGRAMS and not self._core.display.frames and not self._core.refusal:
            log.warning("no picture yet: %s", self._core.intake.why_no_picture())
        if pictures := self._core.intake.push(datagram):
            self._submit(pictures)
            self._schedule()
        elif self._core.intake.deadline < self._due:
            self._schedule()
        if self._loop and not self._early_is_due and self._keyframes.is_arriving:
            self._early_is_due = True
            self._loop.call_soon(self._send_early)  # once for all the datagrams that are read together

    def describe(self, payload_types: frozenset[int], parameter_sets: tuple[bytes, ...]) -> None:
        """What an SDP says, if it is learnt after the start."""
        self._core.intake.packets.describe(payload_types)
        for each in parameter_sets:
            self._core.intake.assembler.sets.add(each)

    def reception(self) -> Reception | None:
        return self._core.intake.packets.reception()

    def take_resend_requests(self, now: float) -> list[int]:
        """The sequence numbers that it is time to ask for."""
        return self._core.intake.packets.take_resend_requests(now)

    @property
    def wants_keyframe(self) -> bool:
        return self._core.display.is_damaged

    async def close(self) -> None:
        if self._closed:
            return
        self._closed, supervisor = True, self._core.supervisor
        try:
            if self._loop and supervisor.ready:
                self._submit(self._core.intake.advance(math.inf))
                self._schedule()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._until(lambda: not supervisor.backlog), CLOSE_SECONDS)
                self._core.flush_display()
        finally:
            self._unwatch()
            if self._timer:
                self._timer.cancel()
            self._loop = None
            supervisor.close()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition() and not self._failure:
            self._changed.clear()
            await self._changed.wait()

    def _submit(self, pictures: list[CodedPicture]) -> None:
        now = time.monotonic()
        self._core.submit(pictures)
        self._shedder.apply(now)
        self._core.supervisor.feed(now)

    def _send_early(self) -> None:
        self._early_is_due = False
        if not self._closed and not self._failure:
            self._keyframes.send()
            self._schedule()

    def _on_worker(self) -> None:
        now = time.monotonic()
        try:
            self._shedder.apply(now)
            self._core.supervisor.collect(now)
        except WorkerError as error:  # only before the first worker, so `start` raises it
            self._failure = error
        finally:
            self._changed.set()
            self._schedule()

    def _on_timer(self) -> None:
        now, self._timer, self._due = time.monotonic(), None, math.inf
        if pictures := self._core.intake.advance(now):
            self._submit(pictures)
        if now >= self._core.supervisor.deadline:
            self._on_worker()
        self._schedule()

    def _schedule(self) -> None:
        if not (loop := self._loop):
            return
        supervisor = self._core.supervisor
        if supervisor.connection:
            self._watch(loop, supervisor.connection)
        due = min(self._core.intake.deadline, supervisor.deadline)
        if due < self._due:  # a timer that fires too early only sets the next
            if self._timer:
                self._timer.cancel()
            self._timer, self._due = loop.call_later(max(due - time.monotonic(), 0.001), self._on_timer), due

    def _watch(self, loop: asyncio.AbstractEventLoop, connection: Connection) -> None:
        if self._watched is not connection:
            self._watched = connection
            loop.add_reader(connection.descriptor, self._on_worker)
        if connection.wants_to_write and not self._writing:
            loop.add_writer(connection.descriptor, self._on_worker)
        elif self._writing and not connection.wants_to_write:
            loop.remove_writer(connection.descriptor)
        self._writing = connection.wants_to_write

    def _unwatch(self) -> None:
        if self._watched and self._loop:
            self._loop.remove_reader(self._watched.descriptor)
            self._loop.remove_writer(self._watched.descriptor)
        self._watched, self._writing = None, False
