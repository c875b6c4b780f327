"""Logging to standard error: a line for each event, as text or JSON, at a bounded rate and without passwords."""

from __future__ import annotations

import contextlib
import json
import logging
import re
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import ClassVar

from receiver.daemon.queued_writer import QueuedWriter
from receiver.outputs.files.output_file import write_all

# Each kind of message may come this many times in a window, for each stream.
BURST = 5
WINDOW_SECONDS = 10.0
MAX_KINDS = 2048
MAX_QUEUED_BYTES = 256 << 10  # for a standard error that is not being read: about 2500 lines
DRAIN_SECONDS = 3.0  # at the end, for those lines
_STANDARD_ERROR = 2
_OUR_PACKAGES = ("receiver", "rtpmend", "sender", "wire")
_LOGIN = re.compile(r"(?<=://)[^\s/@]*:\S*@")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")

# Tasks and callbacks inherit it, so whatever a stream starts is logged under its name.
current_stream: ContextVar[str | None] = ContextVar("current_stream", default=None)


@dataclass
class _Window:
    start: float
    count: int = 0


class RateLimit(logging.Filter):
    """The first message of a new window tells how many of its kind were held back in the one before."""

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str | None, str, int], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        kind = current_stream.get(), record.pathname, record.lineno
        window = self._windows.get(kind)
        if window is None or not 0 <= record.created - window.start < WINDOW_SECONDS:
            record.suppressed = max(0, window.count - BURST) if window else 0
            if len(self._windows) >= MAX_KINDS:
                self._windows.clear()
            window = self._windows[kind] = _Window(record.created)
        window.count += 1
        return window.count <= BURST


def without_logins(text: str) -> str:
    return _LOGIN.sub("", text)


def _message(record: logging.LogRecord) -> str:
    return without_logins(record.getMessage())


class TextFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno != logging.INFO else ""
        message = _message(record)
        stream = current_stream.get()
        place = f"[{stream}] " if stream else ""
        held = f" (and {count} more like it)" if (count := getattr(record, "suppressed", 0)) else ""
        line = _CONTROL_CHARACTER.sub(lambda match: repr(match[0])[1:-1], f"rtpmend: {level}{place}{message}{held}")
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class JsonFormat(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "stream": current_stream.get(),
            "message": _message(record),
            "suppressed": getattr(record, "suppressed", 0),
            "traceback": record.exc_info and self.formatException(record.exc_info),
        }
        return json.dumps({key: value for key, value in entry.items() if value})


class _Queue:
    """Lines on their way to standard error. The next one that has room tells how many had none."""

    def __init__(self) -> None:
        self.writer = QueuedWriter("log", self._write, MAX_QUEUED_BYTES)
        self._dropped = 0

    def add(self, record: logging.LogRecord, handler: logging.Handler) -> None:
        records = [record]
        if self._dropped:
            message = f"{self._dropped} lines of the log were dropped, because standard error was not being read"
            records.insert(0, logging.LogRecord(__name__, logging.WARNING, __file__, 0, message, None, None))
        text = "".join(f"{handler.format(each)}\n" for each in records)
        if self.writer.offer(text.encode(errors="backslashreplace")):
            self._dropped = 0
        else:
            self._dropped += 1

    @staticmethod
    def _write(line: bytes) -> None:
        # Not through sys.stderr: the interpreter cannot exit while a blocked thread holds that object's lock.
        with contextlib.suppress(OSError):  # a full disk may have room for the next line
            write_all(_STANDARD_ERROR, [line])


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up each time, since a progress bar replaces it."""

    queue: ClassVar[_Queue | None] = None  # it outlasts the handler, which a reload replaces

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if queue := self.queue:
                queue.add(record, self)
            else:
                sys.stderr.write(self.format(record) + "\n")
                sys.stderr.flush()
        except Exception:
            self.handleError(record)


@contextlib.contextmanager
def never_blocking() -> Iterator[None]:
    """For work in real time, which must go on when a terminal is paused or a log collector stalls."""
    queue = _StandardError.queue = _Queue()
    try:
        yield
    finally:
        if queue.writer.finish(DRAIN_SECONDS):
            _StandardError.queue = None


def configure(level: str = "info", log_format: str = "text") -> None:
    handler = _StandardError()
    handler.addFilter(RateLimit())
    handler.setFormatter(JsonFormat() if log_format == "json" else TextFormat())
    ours = logging.getLevelNamesMapping()[level.upper()]
    logging.basicConfig(handlers=[handler], level=max(ours, logging.WARNING), force=True)
    logging.captureWarnings(True)
    for package in _OUR_PACKAGES:
        logging.getLogger(package).setLevel(ours)
