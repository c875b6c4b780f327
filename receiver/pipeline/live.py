"""The receiver for live input: an asyncio shell round the core, which sheds work rather than fall behind."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable

from receiver.frame import Frame
from receiver.pipeline.core import Core
from receiver.pipeline.taps import NO_TAPS, Taps
from receiver.sandbox.connection import Connection
from receiver.sandbox.plugin_watch import PluginError
from receiver.sandbox.supervisor import Pace, Supervisor, WorkerError
from receiver.settings import PipelineSettings
from receiver.stats import Reception, Stats
from wire.datagram import Datagram
from wire.orientation import OrientationExtension
from wire.sdp import RecoveryTypes

log = logging.getLogger(__name__)

WINDOW = 2  # pictures in the worker at once
PATIENCE_SECONDS = 1.0
CLOSE_SECONDS = 3.0
# So many datagrams without a picture, or any for so long, and the user is told why.
_SILENT_DATAGRAMS = 300
_SILENT_SECONDS = 3.0


class LiveStream:
    def __init__(
        self,
        settings: PipelineSettings,
        on_frame: Callable[[Frame], None],
        stats: Stats | None = None,
        taps: Taps = NO_TAPS,
    ) -> None:
        self.stats = stats or Stats()
        self._core = Core(settings, on_frame, self.stats, live=True, taps=taps)
        pace = Pace(window=WINDOW, patience=PATIENCE_SECONDS, is_live=True)
        self._supervisor = Supervisor(settings, self.stats, self._core.tasks, pace)
        self._supervisor.on_replace = self._unwatch
        self._early_is_due = False
        self._loop: asyncio.AbstractEventLoop | None = None
        self._watched: Connection | None = None
        self._writing = False
        self._timer: asyncio.TimerHandle | None = None
        self._due = math.inf
        self._changed = asyncio.Event()
        self._failure: WorkerError | PluginError | None = None
        self._datagrams = 0
        self._first_arrival = 0.0
        self._may_tell_why = True
        self._closed = False
        self._core.set_day_offset(time.time() - time.monotonic())

    async def start(self) -> None:
        """Returns once the worker is ready."""
        self._loop = asyncio.get_running_loop()
        self._schedule()
        await self._until(lambda: self._supervisor.ready)
        if self._failure:
            raise self._failure

    def push(self, datagram: Datagram) -> None:
        self.push_all([datagram])

    def push_all(self, datagrams: list[Datagram]) -> None:
        """Those that were read together."""
        if self._closed:
            return
        if not self._datagrams:
            self._first_arrival = datagrams[0].arrival
        self._datagrams += len(datagrams)
        now = time.monotonic()
        has_tasks = self._core.push_all(datagrams, now)
        if self._may_tell_why:
            self._tell_why_no_picture(datagrams[-1].arrival)
        if has_tasks:
            self._feed(now)
            self._schedule()
        elif self._core.deadline < self._due:
            self._schedule()
        if self._loop and not self._early_is_due and self._core.is_keyframe_arriving:
            self._early_is_due = True
            self._loop.call_soon(self._send_early)  # once for all the datagrams that are read together

    def _tell_why_no_picture(self, arrival: float) -> None:
        core = self._core
        if core.frames or self._supervisor.backlog or core.refusal or core.what_came_instead:  # those are logged
            self._may_tell_why = not core.frames
        elif self._datagrams >= _SILENT_DATAGRAMS or arrival > self._first_arrival + _SILENT_SECONDS:
            self._may_tell_why = False
            log.warning("no picture yet: %s", core.why_no_picture())

    def push_rtcp(self, datagram: Datagram) -> None:
        self._core.push_rtcp(datagram)

    def wake(self) -> None:
        """Somebody needs pixels, even if no further picture comes."""
        if not self._closed and self._core.wake():
            self._feed(time.monotonic())
            self._schedule()

    def describe(
        self, payload_types: frozenset[int], parameter_sets: tuple[bytes, ...], recovery_types: RecoveryTypes
    ) -> None:
        """What an SDP says, if it is learnt after the start."""
        self._core.describe(payload_types, parameter_sets, recovery_types)

    def describe_clock(self, rate: int) -> None:
        self._core.describe_clock(rate)

    def describe_orientation(self, extensions: tuple[OrientationExtension, ...]) -> None:
        self._core.describe_orientation(extensions)

    def why_no_picture(self) -> str:
        """Empty if nothing is known to be wrong with what has come."""
        if self._datagrams and not self._core.frames:
            return str(self._core.why_no_picture())
        return str(self._core.what_came_instead or self._core.refusal or "")

    def reception(self) -> Reception | None:
        return self._core.reception()

    def take_resend_requests(self, now: float) -> list[int]:
        """The sequence numbers that it is time to ask for."""
        return self._core.take_resend_requests(now)

    @property
    def wants_keyframe(self) -> bool:
        return self._core.wants_keyframe

    async def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        supervisor = self._supervisor
        try:
            if self._loop and supervisor.ready:
                now = time.monotonic()
                self._core.advance(math.inf, now)
                self._feed(now)
                self._schedule()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._until(lambda: not supervisor.backlog), CLOSE_SECONDS)
                self._core.flush()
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

    def _feed(self, now: float) -> None:
        self._core.set_day_offset(time.time() - time.monotonic())  # the machine's clock may be set at any time
        self._core.shed(now)
        self._supervisor.feed(now)

    def _send_early(self) -> None:
        self._early_is_due = False
        if not self._closed and not self._failure:
            self._core.offer_early_slices(self._supervisor.send_early)
            self._schedule()

    def _on_worker(self) -> None:
        now = time.monotonic()
        try:
            self._core.shed(now)
            self._supervisor.collect(now)
        except (WorkerError, PluginError) as error:  # only before the first worker, so `start` raises it
            self._failure = error
        finally:
            self._changed.set()
            self._schedule()

    def _on_timer(self) -> None:
        now = time.monotonic()
        self._timer = None
        self._due = math.inf
        if self._core.advance(now, now):
            self._feed(now)
        if now >= self._supervisor.deadline:
            self._on_worker()
        self._schedule()

    def _schedule(self) -> None:
        if not (loop := self._loop):
            return
        supervisor = self._supervisor
        if supervisor.connection:
            self._watch(loop, supervisor.connection)
        due = min(self._core.deadline, supervisor.deadline)
        if due < self._due:  # a timer that fires too early only sets the next
            if self._timer:
                self._timer.cancel()
            self._timer = loop.call_later(max(due - time.monotonic(), 0.001), self._on_timer)
            self._due = due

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
        self._watched = None
        self._writing = False
