"""A named live stream. Its outputs, counts and viewers outlast a change of its input."""

from __future__ import annotations

import asyncio
import functools
import logging
import select
import time
from collections.abc import Callable
from dataclasses import replace

from receiver.daemon.config import InputConfig, StreamConfig
from receiver.daemon.link_line import LinkLines
from receiver.daemon.live_receiver import InputCounts, LiveReceiver
from receiver.daemon.pacer import Pacer
from receiver.daemon.report import LiveReport, is_page
from receiver.daemon.totals import Totals
from receiver.diagnosis.diagnosis import Surroundings
from receiver.frame import Frame
from receiver.outputs.files.output_file import STANDARD_OUTPUT
from receiver.outputs.group import Outputs
from receiver.pipeline.settled_run import CopyRun
from receiver.pipeline.settled_thread import SettledThread
from receiver.pipeline.taps import Taps
from receiver.sound.described import DescribedSound
from receiver.sound.transport import TransportSound
from receiver.stats import InputStatus, Stats
from wire.errors import InputError

log = logging.getLogger(__name__)

RECORDING_WAIT_SECONDS = 1.0  # at the end, so that the report can place its last incidents in the recording


def _pipe_is_closed() -> bool:
    poll = select.poll()
    poll.register(STANDARD_OUTPUT, select.POLLERR)
    return bool(poll.poll(0))


class _Numbering:
    """Each input counts its frames and their time from 0. The stream's go on from where the last input left them."""

    def __init__(self) -> None:
        self._is_new_input = False
        self._index_offset = 0
        self._time_offset = 0.0
        self._next_index = 0
        self._last_time = 0.0
        self._last_arrival = 0.0

    def change_input(self) -> None:
        self._is_new_input = self._next_index > 0

    def continued(self, frame: Frame, now: float) -> Frame:
        if self._is_new_input:
            self._is_new_input = False
            self._index_offset = self._next_index
            self._time_offset = self._last_time + max(now - self._last_arrival, 1 / float(frame.rate))
        if self._index_offset:
            frame = replace(frame, index=self._index_offset + frame.index, time=self._time_offset + frame.time)
        self._next_index = frame.index + 1
        self._last_time = frame.time
        self._last_arrival = now
        return frame


class Stream:
    """`on_complete` is called when it has given the frames asked for, or its only output was `-` and is closed.

    `on_refusal` is as for `RtspInput`.
    """

    def __init__(
        self, config: StreamConfig, on_complete: Callable[[], None], on_refusal: Callable[[InputError], None] | None
    ) -> None:
        self.config = config
        self.stats = Stats()
        self.counts = InputCounts()
        self._on_complete = on_complete
        self._on_refusal = on_refusal
        self._receiver: LiveReceiver | None = None
        self._started = False
        self._totals = Totals(self.stats)
        self._reader_gone = False
        self._numbering = _Numbering()
        self._report = self._new_report(config)
        try:
            self.outputs = Outputs(config.name, config.outputs, config.output_settings, live=True)
        except BaseException:
            if self._report:
                self._report.close()
            raise
        self.stats.journal = self._report.journal if self._report else None
        self.pacer = Pacer(config.playout, self.outputs.write)
        run = CopyRun(outputs=self.outputs, stats=self.stats, is_live=True, frame_limit=lambda: self.config.frames)
        self._settled = SettledThread(config.name, run)
        self.outputs.on_viewer = self._wake
        self.outputs.window_hooks.link_line = LinkLines(self.stats, self.outputs, self.input_status)

    @property
    def receiving(self) -> bool:
        return self._receiver is not None

    @property
    def complete(self) -> bool:
        return self._reader_gone or (self.config.frames is not None and self._totals.frames >= self.config.frames)

    def input_status(self) -> InputStatus:
        return (
            self._receiver.status() if self._receiver else InputStatus(state="the input is closed", why_no_picture="")
        )

    async def start_input(self, config: InputConfig) -> None:
        self._numbering.change_input()
        self._settled.interrupt()
        self.outputs.on_hold = functools.partial(asyncio.get_running_loop().call_soon_threadsafe, self._wake)
        self.outputs.sound.expect_none()
        sound = DescribedSound(self.outputs.sound) if config.sound else None
        taps = Taps(
            on_settled=lambda picture: self._settled.add(picture, config.pipeline),
            needs_pixels=lambda: self.outputs.wants_pixels or is_page(self.config.report),
            on_still=self.outputs.show_still,
        )
        if config.sound:
            taps = taps.with_transport_sound(TransportSound(self.outputs.sound))
        self._receiver = LiveReceiver(config, self._on_frame, self.stats, self.counts, self._on_refusal, taps, sound)
        try:
            await self._receiver.start()
        except BaseException:
            await self.stop_input()
            raise
        self.config = replace(self.config, input=config)
        self._started = True

    async def stop_input(self) -> None:
        receiver = self._receiver
        self._receiver = None
        if receiver:
            await receiver.close()

    async def change_outputs(self, wanted: StreamConfig) -> None:
        if (wanted.outputs, wanted.output_settings) != (self.config.outputs, self.config.output_settings):
            await asyncio.to_thread(self.outputs.change, wanted.outputs, wanted.output_settings)
        self.config = replace(wanted, input=self.config.input, report=self.config.report)
        self.pacer.buffer.delay = wanted.playout
        if self._receiver:
            await self._receiver.follow_outputs()
        if wanted.report != self.config.report:
            report = await asyncio.to_thread(self._new_report, wanted)
            self.config = replace(self.config, report=wanted.report)
            await self._replace_report(report)

    async def close(self) -> None:
        try:
            await self.stop_input()
        finally:
            await self.pacer.drain()
            closing = asyncio.ensure_future(asyncio.to_thread(self._close_outputs))
            if self._report:
                await asyncio.wait([closing], timeout=RECORDING_WAIT_SECONDS)
            await asyncio.gather(self._replace_report(None), closing)
        if self.stats.received_bytes:
            log.info("%s", self._totals.summary())

    def _close_outputs(self) -> None:
        self._settled.close()
        self.outputs.close()

    def _wake(self) -> None:
        if self._receiver:
            self._receiver.wake()

    def _new_report(self, config: StreamConfig) -> LiveReport | None:
        run = Surroundings(
            stats=self.stats,
            locate=lambda seconds: self.outputs.locate(seconds),
            day_offset=lambda: time.time() - time.monotonic(),
            is_live=True,
        )
        return LiveReport(config.report, config, run) if config.report else None

    async def _replace_report(self, new: LiveReport | None) -> None:
        old = self._report
        self._report = new
        self.stats.journal = new.journal if new else None
        try:
            if old and self._started:
                await asyncio.to_thread(old.finish, self._totals.as_json(), [])
                self._totals.incidents = {} if new else old.incident_counts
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
        frame = self._numbering.continued(frame, time.monotonic())
        self._totals.add(frame, is_last=self._totals.frames + 1 == self.config.frames)
        self.pacer.write(frame)
        if self._report:
            try:
                self._report.write(frame)
            except InputError as error:
                log.error("%s; the stream goes on without its report", error)
                self._report.close()
                self._report = None
                self.stats.journal = None
        if self.complete:
            self._on_complete()
