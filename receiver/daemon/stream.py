"""A named live stream. Its outputs, counts and viewers outlast a change of its input."""

from __future__ import annotations

import asyncio
import logging
import select
import time
from collections.abc import Callable
from dataclasses import replace

from receiver.daemon.config import InputConfig, StreamConfig
from receiver.daemon.live_receiver import InputCounts, LiveReceiver
from receiver.daemon.report import LiveReport
from receiver.daemon.totals import Totals
from receiver.frame import Frame
from receiver.outputs.files import STANDARD_OUTPUT
from receiver.outputs.group import Outputs
from receiver.stats import Stats
from wire.errors import InputError

log = logging.getLogger(__name__)


def _pipe_is_closed() -> bool:
    poll = select.poll()
    poll.register(STANDARD_OUTPUT, select.POLLERR)
    return bool(poll.poll(0))


class Stream:
    """`on_complete` is called when it has given the frames asked for, or its only output was `-` and is closed.

    `on_refusal` is as for `RtspInput`.
    """

    def __init__(
        self, config: StreamConfig, on_complete: Callable[[], None], on_refusal: Callable[[InputError], None] | None
    ) -> None:
        self.config = config
        self.stats, self.counts = Stats(), InputCounts()
        self._on_complete, self._on_refusal = on_complete, on_refusal
        self._receiver: LiveReceiver | None = None
        self._started = False
        self._totals = Totals(self.stats)
        self._reader_gone = False
        self._first_index, self._first_time = 0, 0.0  # of the present input's frames
        self._last_time, self._last_seen = 0.0, 0.0  # the last frame's own time, and the clock then
        self._report = LiveReport(config.report, config) if config.report else None
        try:
            self.outputs = Outputs(config.name, config.outputs, config.output_settings, live=True)
        except BaseException:
            if self._report:
                self._report.close()
            raise

    @property
    def receiving(self) -> bool:
        return self._receiver is not None

    @property
    def complete(self) -> bool:
        return self._reader_gone or (self.config.frames is not None and self._totals.frames >= self.config.frames)

    async def start_input(self, config: InputConfig) -> None:
        self._first_index = self._totals.frames
        self._receiver = LiveReceiver(config, self._on_frame, self.stats, self.counts, self._on_refusal)
        try:
            await self._receiver.start()
        except BaseException:
            await self.stop_input()
            raise
        self.config, self._started = replace(self.config, input=config), True

    async def stop_input(self) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver:
            await receiver.close()

    async def change_outputs(self, wanted: StreamConfig) -> None:
        if (wanted.outputs, wanted.output_settings) != (self.config.outputs, self.config.output_settings):
            await asyncio.to_thread(self.outputs.change, wanted.outputs, wanted.output_settings)
        self.config = replace(wanted, input=self.config.input, report=self.config.report)
        if wanted.report != self.config.report:
            report = await asyncio.to_thread(LiveReport, wanted.report, wanted) if wanted.report else None
            self.config = replace(self.config, report=wanted.report)
            await self._replace_report(report)

    async def close(self) -> None:
        try:
            await self.stop_input()
        finally:
            await asyncio.gather(self._replace_report(None), asyncio.to_thread(self.outputs.close))
        if self.stats.received_bytes:
            log.info("%s", self._totals.summary())

    async def _replace_report(self, new: LiveReport | None) -> None:
        old, self._report = self._report, new
        try:
            if old and self._started:
                await asyncio.to_thread(old.finish, self._totals.as_json(), [])
            elif old:
                await asyncio.to_thread(old.close)
        except InputError as error:
            log.error("%s", error)

    def _on_frame(self, frame: Frame) -> None:
        if self.complete:
            return
        if self.config.outputs == ("-",) and _pipe_is_closed():
            log.info("the reader of standard output has gone")
            self._reader_gone = True
            self._on_complete()
            return
        now = time.monotonic()
        if self._first_index:
            if self._totals.frames == self._first_index:
                self._first_time = self._last_time + max(now - self._last_seen, 1 / float(frame.rate))
            frame = replace(frame, index=self._first_index + frame.index, time=self._first_time + frame.time)
        self._last_time = frame.time
        self._last_seen = now
        self._totals.add(frame, is_last=self._totals.frames + 1 == self.config.frames)
        self.outputs.write(frame)
        if self._report:
            try:
                self._report.write(frame)
            except InputError as error:
                log.error("%s; the stream goes on without its report", error)
                self._report.close()
                self._report = None
        if self.complete:
            self._on_complete()
