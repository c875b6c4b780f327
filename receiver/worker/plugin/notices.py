"""Tells the daemon when a plug-in runs, what it prints and why it failed. A worker has no other way to be heard."""

from __future__ import annotations

import contextlib
import io
import os
import threading
from collections.abc import Iterator

from receiver.sandbox.messages import MAX_NOTICE_BYTES, NOTE_BYTES, Notice, Reply, Status

MAX_LINES_A_CALL = 20


class Notices:
    def __init__(self, connection: int) -> None:
        self._connection = connection
        self._lock = threading.Lock()  # a plug-in's threads may print
        self._lines_left = 0

    @contextlib.contextmanager
    def running(self, step: Notice) -> Iterator[None]:
        """Within the block, a hang or a crash is put down to the plug-in."""
        self._lines_left = MAX_LINES_A_CALL
        self.send(step)
        try:
            yield
        finally:
            self._lines_left = 0
            self.send(Notice.RETURNED)

    def print(self, line: str) -> None:
        if self._lines_left > 0 and line.strip():
            self._lines_left -= 1
            self.send(Notice.PRINTED, line)

    def send(self, notice: Notice, text: str = "") -> None:
        data = " ".join(text.split()).encode("ascii", "backslashreplace")[:MAX_NOTICE_BYTES]
        *parts, last = [data[at : at + NOTE_BYTES] for at in range(0, len(data), NOTE_BYTES)] or [b""]
        records = [Reply(number=Notice.TEXT, status=Status.NOTICE, note=part) for part in parts]
        records.append(Reply(number=notice, status=Status.NOTICE, note=last))
        with self._lock:
            os.write(self._connection, b"".join(record.encode() for record in records))


class PrintedLines(io.TextIOBase):
    """In place of standard output and standard error."""

    encoding = "utf-8"

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._unfinished = ""

    def write(self, text: str) -> int:
        *lines, unfinished = (self._unfinished + text).split("\n")
        self._unfinished = unfinished[-MAX_NOTICE_BYTES:]
        for line in lines:
            self._notices.print(line)
        return len(text)
