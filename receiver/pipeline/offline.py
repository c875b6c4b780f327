"""The receiver for files: it runs on the datagrams' own clock, as fast as it can, and drops nothing."""

from __future__ import annotations

import math
import select
import time
from collections.abc import Callable
from types import TracebackType

from receiver.frame import Frame
from receiver.pipeline.core import Core
from receiver.pipeline.taps import NO_TAPS, Taps
from receiver.sandbox.supervisor import Pace, Supervisor
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from wire.datagram import Datagram
from wire.sdp import VideoDescription

WINDOW = 32  # pictures in the worker at once; batches spare the caches
PIPE_WINDOW = 16  # a pipe may be written in real time, and its pictures then wait for so many
PATIENCE_SECONDS = 20.0


def work_down_to(supervisor: Supervisor, backlog: int) -> None:
    supervisor.feed(time.monotonic())
    while supervisor.backlog > backlog:
        _wait_and_collect(supervisor)


def _wait_and_collect(supervisor: Supervisor) -> None:
    connection, events = supervisor.connection, select.poll()
    if connection:
        writable = select.POLLOUT if connection.wants_to_write else 0
        events.register(connection.descriptor, select.POLLIN | writable)
    events.poll(1000 * min(max(supervisor.deadline - time.monotonic(), 0), 60))
    supervisor.collect(time.monotonic())


class Pipeline:
    def __init__(
        self,
        settings: PipelineSettings,
        on_frame: Callable[[Frame], None],
        stats: Stats | None = None,
        taps: Taps = NO_TAPS,
        is_piped: bool = False,
    ) -> None:
        self.stats = stats or Stats()
        self._core = Core(settings, on_frame, self.stats, live=False, taps=taps)
        self._settings = settings
        self._window = PIPE_WINDOW if is_piped else WINDOW
        self._started: Supervisor | None = None
        self._closed = False
        if settings.plugin:
            self._load_plugin()
        elif taps.needs_pixels():
            self._supervisor.feed(time.monotonic())  # the worker loads while the file is read

    def _load_plugin(self) -> None:
        """At once, so that a wrong name is told even if this file needs no concealing."""
        try:
            self._supervisor.feed(time.monotonic())
            while not self._supervisor.ready:
                _wait_and_collect(self._supervisor)
        except BaseException:
            self.close()
            raise

    @property
    def _supervisor(self) -> Supervisor:
        """A clean capture that is only copied never needs one."""
        if self._started is None:
            pace = Pace(window=self._window, patience=PATIENCE_SECONDS, is_live=False)
            self._started = Supervisor(self._settings, self.stats, self._core.tasks, pace)
        return self._started

    @property
    def _backlog(self) -> int:
        return self._started.backlog if self._started else self._core.waiting_tasks

    def push(self, datagram: Datagram) -> None:
        self.push_all([datagram])

    def push_all(self, datagrams: list[Datagram]) -> None:
        """A few at a time, since the worker is given work only after the last."""
        if self._core.push_all(datagrams, time.monotonic()) or self._core.refusal:
            self._work()

    def push_rtcp(self, datagram: Datagram) -> None:
        self._core.push_rtcp(datagram)

    def describe(self, description: VideoDescription) -> None:
        """What an SDP says, if it is learnt after the start."""
        self._core.describe(description.payload_types, description.parameter_sets, description.recovery_types)
        self._core.describe_clock(description.clock_rate)
        self._core.describe_orientation(description.orientation_extensions)

    def push_nal(self, nal: bytes) -> None:
        """A NAL unit of an Annex B file, without its start code."""
        if self._core.push_nal(nal, time.monotonic()) or self._core.refusal:
            self._work()

    def finish(self) -> None:
        core = self._core
        core.advance(math.inf, time.monotonic())
        if self._backlog:
            work_down_to(self._supervisor, 0)
        core.flush()
        if core.refusal or not core.frames:
            raise core.why_no_picture()

    @property
    def lost_at_end(self) -> int:
        """Pictures after the last that could be decoded."""
        return self._core.lost_at_end

    def _work(self) -> None:
        backlog = self._backlog
        if self._core.refusal and not self._core.frames and not backlog:
            raise self._core.refusal
        if self._core.waits_for_worker:
            work_down_to(self._supervisor, 0)
        elif backlog >= self._window:
            work_down_to(self._supervisor, self._window // 2)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            if self._started:
                self._started.close()

    def __enter__(self) -> Pipeline:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.close()
