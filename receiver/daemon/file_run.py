"""Runs a capture or an Annex B file through the pipeline, as fast as it goes."""

from __future__ import annotations

import contextlib
import gc
import logging
import signal
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from receiver.daemon.config import Config, StreamConfig
from receiver.daemon.inputs import play
from receiver.daemon.link_line import LinkLines
from receiver.daemon.progress import progress_bar
from receiver.daemon.report import Report, is_page
from receiver.daemon.signals import STOP_SIGNALS
from receiver.daemon.totals import Totals
from receiver.diagnosis.diagnosis import Surroundings
from receiver.frame import Frame
from receiver.inputs.input import FileInput
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile, StoppedError
from receiver.inputs.sniff import FileKind
from receiver.outputs.group import Outputs
from receiver.outputs.specs import NONE
from receiver.pipeline.offline import Pipeline
from receiver.pipeline.settled_run import CopyRun
from receiver.pipeline.taps import NO_TAPS, Taps
from receiver.sound.captured import CapturedSound
from receiver.sound.transport import TransportSound
from receiver.stats import Stats
from wire.errors import InputError

if TYPE_CHECKING:
    from receiver.pipeline.settled import SettledStream

log = logging.getLogger(__name__)


class FileRun:
    def __init__(self, config: Config, stream: StreamConfig) -> None:
        self._config = config
        self._stream = stream
        self._stats = Stats()
        self._stopped = False
        self._totals = Totals(self._stats)
        self._writers: list[Callable[[Frame], None]] = []
        self._warnings: list[str] = []
        self._settled: SettledStream | None = None
        self._taps = NO_TAPS

    @property
    def _is_complete(self) -> bool:
        return self._totals.frames == self._stream.frames

    @property
    def _has_all_frames(self) -> bool:
        """The settled stream runs behind the shown one."""
        return self._is_complete and (self._settled is None or self._settled.is_complete)

    def run(self) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, self._on_signal)
        started = time.monotonic()
        # A broken pipe means that the reader of standard output has seen enough.
        with contextlib.suppress(StoppedError, BrokenPipeError), contextlib.ExitStack() as stack:
            file = self._open(stack)
            settings = self._stream.input.pipeline
            with Pipeline(settings, self._on_frame, self._stats, self._taps, is_piped=file.size is None) as pipeline:
                gc.freeze()
                try:
                    self._play(file, pipeline)
                finally:
                    if self._settled:
                        self._settled.finish(pipeline.lost_at_end)
        for warning in self._warnings:
            log.warning("%s", warning)
        log.info("%s; took %.1f s", self._totals.summary(), time.monotonic() - started)

    def _stop(self) -> None:
        self._stopped = True

    def _on_signal(self, number: int, _: object) -> None:
        self._stop()
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait

    def _open(self, stack: contextlib.ExitStack) -> FileInput:
        config = self._config
        stream = self._stream
        source = self._stream.input.source
        assert isinstance(source, FileSource)
        file = stack.enter_context(
            MediaFile(source, stream.input.description, stream.input.stream_number, lambda: self._stopped)
        )
        after_outputs = stack.enter_context(contextlib.ExitStack())  # a report names places in the finished recording
        outputs = stack.enter_context(Outputs(stream.name, stream.outputs, stream.output_settings, live=False))
        self._writers.append(outputs.write)
        outputs.window_hooks.link_line = LinkLines(self._stats, outputs)
        outputs.window_hooks.on_closed = self._stop
        has_page = is_page(stream.report)
        if stream.input.sound and outputs.sound.buffers and file.capture is not None:
            file.sound = CapturedSound(outputs.sound)
            file.sound.describe(stream.input.description)
        if outputs.wants_copies:
            from receiver.pipeline.settled import SettledStream  # loads FFmpeg

            run = CopyRun(outputs=outputs, stats=self._stats, is_live=False, frame_limit=lambda: stream.frames)
            self._settled = stack.enter_context(contextlib.closing(SettledStream(stream.input.pipeline, run)))
            self._taps = Taps(on_settled=self._settled.add, needs_pixels=lambda: has_page or outputs.wants_pixels)
        if stream.input.sound and outputs.sound.buffers:
            self._taps = self._taps.with_transport_sound(TransportSound(outputs.sound))
        if set(stream.outputs) <= {NONE} and not stream.report and not config.web:
            self._taps = self._taps._replace(reads_pixels=False)
        if stream.report:
            around = Surroundings(stats=self._stats, locate=outputs.locate, has_arrivals=file.kind is FileKind.CAPTURE)
            report = Report(stream.report, stream, around)
            after_outputs.callback(self._finish_report, report)
            self._stats.journal = report.journal
            self._writers.append(report.write)
        if config.web:
            from receiver.daemon.http import serving_in_background

            stack.enter_context(serving_in_background(config.web, stream.name, self._stats, outputs))
        elif not stream.outputs and not stream.report:
            log.info("no --output is given, so the frames are only counted")
        wants_bar = config.log_format == "text" and log.isEnabledFor(logging.INFO)
        show = stack.enter_context(progress_bar(file.size, wants_bar))
        self._writers.append(lambda frame: show(file.position, f"{self._totals.frames} frames"))
        return file

    def _finish_report(self, report: Report) -> None:
        if report.rows:
            report.finish(self._totals.as_json(), self._warnings)
            self._totals.incidents = report.incident_counts
        else:
            report.close()

    def _play(self, file: FileInput, pipeline: Pipeline) -> None:
        with contextlib.suppress(StoppedError):
            for _ in play(file, pipeline):
                if self._stopped or self._has_all_frames:
                    break
        self._warnings = file.warnings()
        if self._has_all_frames:
            return  # the rest is not wanted, and the reading may have stopped in the middle of a picture
        try:
            pipeline.finish()
        except InputError as error:
            if self._totals.frames:
                raise
            if not self._stopped:
                raise type(error)("; ".join([str(error), *self._warnings])) from None

    def _on_frame(self, frame: Frame) -> None:
        if self._is_complete:
            return
        self._totals.add(frame, is_last=self._totals.frames + 1 == self._stream.frames)
        for write in self._writers:
            write(frame)
