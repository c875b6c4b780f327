"""The receiver for files: it runs on the datagrams' own clock, as fast as it can, and drops nothing."""

from __future__ import annotations

import math
import select
import time
from collections.abc import Callable
from types import TracebackType

from receiver.codecs.coded import CodedPicture
from receiver.frame import Frame
from receiver.pipeline.core import FILE_WINDOW, Core
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from wire.datagram import Datagram
from wire.errors import InputError


class Pipeline:
    def __init__(
        self, settings: PipelineSettings, on_frame: Callable[[Frame], None], stats: Stats | None = None
    ) -> None:
        self.stats = stats or Stats()
        self._core = Core(settings, on_frame, self.stats, live=False)
        self._closed = False

    def push(self, datagram: Datagram) -> None:
        if pictures := self._core.intake.push(datagram):
            self._submit(pictures)

    def push_nal(self, nal: bytes) -> None:
        """A NAL unit of an Annex B file, without its start code."""
        if pictures := self._core.intake.push_nal(nal):
            self._submit(pictures)

    def finish(self) -> None:
        core = self._core
        self._submit(core.intake.advance(math.inf))
        self._work_down_to(0)
        core.flush_display()
        if core.refusal or not core.display.frames:
            raise core.refusal or InputError(core.intake.why_no_picture())

    def _submit(self, pictures: list[CodedPicture]) -> None:
        core = self._core
        core.submit(pictures)
        if core.refusal and not core.display.frames and not core.supervisor.backlog:
            raise core.refusal
        if core.supervisor.backlog >= FILE_WINDOW:
            self._work_down_to(FILE_WINDOW // 2)

    def _work_down_to(self, backlog: int) -> None:
        supervisor = self._core.supervisor
        supervisor.feed(time.monotonic())
        while supervisor.backlog > backlog:
            connection, events = supervisor.connection, select.poll()
            if connection:
                events.register(connection.descriptor, select.POLLIN | select.POLLOUT * connection.wants_to_write)
            events.poll(1000 * min(max(supervisor.deadline - time.monotonic(), 0), 60))
            supervisor.collect(time.monotonic())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._core.supervisor.close()

    def __enter__(self) -> Pipeline:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.close()
