"""The report: as JSON, a row for each frame, the totals and the diagnosis; or the last two as a page."""

from __future__ import annotations

import contextlib
import fcntl
import importlib
import json
import logging
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from receiver.daemon import values
from receiver.daemon.config import StreamConfig
from receiver.daemon.queued_writer import QueuedWriter
from receiver.diagnosis import page
from receiver.diagnosis.advice import Setup
from receiver.diagnosis.diagnosis import Diagnosis, Surroundings
from receiver.frame import Frame
from receiver.outputs.files.jsonl import frame_record
from receiver.outputs.files.output_file import STANDARD_OUTPUT, OutputFile
from receiver.outputs.files.series import dated_now
from receiver.outputs.queued import cause
from receiver.packets.feedback import FeedbackKind
from wire.errors import InputError

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
BATCH_BYTES = 16 << 10  # of rows written at once
MAX_QUEUED_BYTES = 512 << 10  # live: 90 s of rows at 30 frames a second
LARGE_PIPE_BYTES = 1 << 20  # the most that Linux grants by default; it holds a full queue, and the report's end
DRAIN_SECONDS = 3.0  # live, at the end: for the rows that wait, and as long again for the totals
_OPENING = b'{"format": "rtpmend report"'
_OPENINGS = (_OPENING, page.OPENING.encode())
_PAGE_SUFFIXES = (".html", ".htm")


def is_page(path: str | None) -> bool:
    """A page has stills, so it needs every frame's pixels."""
    return path is not None and path.lower().endswith(_PAGE_SUFFIXES)


def _is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(max(map(len, _OPENINGS))).startswith(_OPENINGS)
    return False


def _open(path: str, overwrite: bool) -> OutputFile:
    if path != "-":
        target = dated_now(path)
        return OutputFile(target, overwrite or _is_report(target))
    # Unlike video, a report may go to a terminal.
    return OutputFile(Path(os.ttyname(STANDARD_OUTPUT)) if os.isatty(STANDARD_OUTPUT) else None)


def _setup(config: StreamConfig) -> Setup:
    return Setup(
        latency=config.input.pipeline.latency,
        heal=config.input.pipeline.heal,
        max_heal=values.MAX_LATENCY,
        playout=config.playout,
        max_playout=values.MAX_PLAYOUT,
        asks_for_resends=FeedbackKind.NACK in config.input.feedback,
        asks_for_keyframes=FeedbackKind.PLI in config.input.feedback,
    )


def _thumbnail(frame: Frame) -> bytes:
    from receiver.web.encoders import thumbnail  # loads FFmpeg

    return thumbnail(frame)


class Report:
    """One JSON object, written as the frames come. It replaces an earlier report, but no other file unasked.

    A page is written only at the end. Make `journal` that of the stream's counts, for as long as the report is theirs.
    This one is for a file's frames: it waits for its reader, and leaves nothing out. Its faults are InputErrors.
    """

    def __init__(self, path: str, config: StreamConfig, run: Surroundings) -> None:
        self.rows = 0
        self.is_page = is_page(path)
        self.journal = Diagnosis(run, _thumbnail if self.is_page else None)
        self.incident_counts: dict[str, int] = {}  # once it is finished
        self._config = config
        self._is_live = run.is_live
        self._rows_left_out = 0
        self._file = _open(path, config.output_settings.overwrite)
        pipeline = config.input.pipeline
        self._head = {
            "version": FORMAT_VERSION,
            "stream": config.name,
            "input": str(config.input.source),
            "settings": {
                "conceal": pipeline.conceal_name,
                "repair": pipeline.repair,
                "latency": pipeline.latency,
                "learns_latency": pipeline.learns_latency,
                "heal": pipeline.heal,
            },
        }
        self._batch = bytearray()
        if not self.is_page:
            self._batch += _OPENING + f', {json.dumps(self._head)[1:-1]},\n"frames": ['.encode()

    def write(self, frame: Frame) -> None:
        self.journal.note_frame(frame)
        if self.is_page:
            self.rows += 1
            return
        self._batch += b",\n" if self.rows else b"\n"
        self._batch += json.dumps(frame_record(frame)).encode()
        self.rows += 1
        if len(self._batch) >= BATCH_BYTES:
            self._write_rows(self._take_batch())

    def finish(self, totals: dict[str, Any], warnings: list[str]) -> None:
        try:
            self._write_rows(self._take_batch() + self._ending(totals, warnings))
        finally:
            self.close()

    def close(self) -> None:
        self._file.close()

    def _take_batch(self) -> bytes:
        batch = bytes(self._batch)
        self._batch.clear()
        return batch

    def _write_rows(self, batch: bytes) -> None:
        try:
            self._file.append(batch)
        except OSError as error:
            raise self._cannot_write(cause(error)) from None

    def _cannot_write(self, why: str) -> InputError:
        return InputError(f"cannot write {self._file.path or 'to standard output'}: {why}")

    def _ending(self, totals: dict[str, Any], warnings: list[str]) -> bytes:
        is_cut_short = self._config.frames is not None and sum(totals["frames"].values()) >= self._config.frames
        now = time.monotonic() if self._is_live else None
        findings = self.journal.finish(_setup(self._config), is_cut_short, now)
        self.incident_counts = findings.fields["incident_counts"]
        fields = {"rows_left_out": self._rows_left_out, "totals": totals, "warnings": warnings, **findings.fields}
        if self.is_page:
            return page.page(self._head | fields, findings.stills)
        lines = [f'"{name}": {_as_lines(value)}' for name, value in fields.items()]
        return ("\n],\n" + ",\n".join(lines) + "}\n").encode()


def _as_lines(value: object) -> str:
    """A list of records has a line for each."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(map(json.dumps, value)) + "\n]"
    return json.dumps(value)


class LiveReport(Report):
    """`write` never waits: rows for which a slow reader leaves no room are left out, and counted.

    The first batch opens the JSON object, and is always kept. Any other can go, since each row brings its own comma.
    `finish` blocks, for at most twice DRAIN_SECONDS.
    """

    def __init__(self, path: str, config: StreamConfig, run: Surroundings) -> None:
        super().__init__(path, config, run)
        if self.is_page:
            importlib.import_module("receiver.web.encoders")  # now, rather than amid the first incident
        self._writer = QueuedWriter("report", self._file.append, MAX_QUEUED_BYTES, on_end=self._file.close)

    def finish(self, totals: dict[str, Any], warnings: list[str]) -> None:
        with self._pipe_enlarged():
            for batch in self._writer.take_back(DRAIN_SECONDS):
                self._rows_left_out += batch.count(b"\n")
            if self._rows_left_out:
                warning = f"{self._rows_left_out} of the {self.rows} rows were left out: the report was read too slowly"
                log.warning("%s", warning)
                warnings = [*warnings, warning]
            self._writer.offer(self._take_batch() + self._ending(totals, warnings), essential=True)
            if not self._writer.finish(DRAIN_SECONDS):
                raise self._cannot_write("it takes nothing, so the report is left incomplete")
        self._raise_fault()

    def close(self) -> None:
        # Without rows the thread is idle, and should remove the empty file before the process ends.
        self._writer.finish(patience=0 if self.rows else DRAIN_SECONDS)

    def _write_rows(self, batch: bytes) -> None:
        self._raise_fault()
        if not self._writer.offer(batch, essential=batch.startswith(_OPENING)):
            if not self._rows_left_out:
                log.warning("the report is read too slowly, so rows are being left out")
            self._rows_left_out += batch.count(b"\n")

    def _raise_fault(self) -> None:
        if self._writer.fault:
            raise self._cannot_write(cause(self._writer.fault))

    @contextlib.contextmanager
    def _pipe_enlarged(self) -> Iterator[None]:
        """So that a reader that comes only after the daemon has gone still finds the whole object."""
        path = self._file.path
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # not a pipe, or one without a reader
                descriptor = STANDARD_OUTPUT if path is None else None
                if path is not None and path.is_fifo():
                    descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
                    stack.callback(os.close, descriptor)  # not sooner, or the reader may take it for the end
                if descriptor is not None and sys.platform == "linux":
                    fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, LARGE_PIPE_BYTES)
            yield
