"""`--keep`: deletes a stream's oldest segments.

Rules:
- Only a file that `ownership` proves to be the stream's is counted or deleted.
- A recording and its JSON lines go together. What is being written stays, and so does the newest segment by size.
- A segment's age counts from its last write. Only the first look takes that from the machine's clock; from then on it
  grows by a clock that is never set, so a step of the time of day deletes nothing.
"""

from __future__ import annotations

import contextlib
import logging
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from receiver.concurrency import stream_thread
from receiver.outputs.files import ownership
from receiver.outputs.files.names import FileName
from receiver.outputs.sink import Keep

log = logging.getLogger(__name__)

MAX_FILES = 500_000  # a year of one-minute segments; any more are looked at once these have gone
SWEEP_SECONDS = 2.0
MAX_SWEEP_SHARE = 0.005  # of the time, so that a very full folder is looked through less often
CLOSE_SECONDS = 2.0


class _File(NamedTuple):
    name: FileName
    path: Path
    version: tuple[int, int, int]  # inode, size and time of the last write
    segment_id: int | None  # None if it is not the stream's own
    written_at: float  # on the retention's clock

    @property
    def size(self) -> int:
        return self.version[1]


class Retention:
    """`clock` is the time since boot for live input, and the stream's own time for a file."""

    def __init__(self, stream: str, clock: Callable[[], float], *, live: bool) -> None:
        self.folders = threading.Lock()  # held from making a folder until it has a file
        self.being_written: set[Path] = set()
        self._stream = stream
        self._clock = clock
        self._live = live
        self._keep = Keep()
        self._names: Sequence[FileName] = ()
        self._files: dict[Path, _File] = {}
        self._swept_at = -math.inf
        self._warned: set[str] = set()
        self._wanted = threading.Event()
        self._is_closed = False
        self._thread = stream_thread(self._run, f"--keep of {stream!r}")

    def change(self, keep: Keep, names: Sequence[FileName]) -> None:
        self._keep = keep
        self._names = names

    def check_soon(self) -> None:
        """Live, this does not wait for the disk."""
        if not (self._keep.is_limited and self._names):
            return
        if not self._live:
            self._sweep()
            return
        self._wanted.set()
        with self.folders:
            if self._thread.ident is None:
                self._thread.start()

    def close(self) -> None:
        self._is_closed = True
        self._wanted.set()
        if self._thread.ident is not None:
            self._thread.join(CLOSE_SECONDS)
        elif self._files:
            self._sweep()

    def _run(self) -> None:
        while True:
            is_last = self._is_closed
            self._wanted.clear()
            started = time.thread_time()
            self._sweep()
            if is_last:
                return
            self._wanted.wait(max(SWEEP_SECONDS, (time.thread_time() - started) / MAX_SWEEP_SHARE))

    def _sweep(self) -> None:
        keep = self._keep
        if not keep.is_limited:
            return
        segments = self._segments()
        total = sum(file.size for segment in segments for file in segment)
        for segment in segments:
            is_too_old = keep.seconds and self._swept_at - _written_at(segment) > keep.seconds
            is_too_much = keep.size and total > keep.size and segment is not segments[-1]
            if not (is_too_old or is_too_much):
                break
            if all(file.path not in self.being_written for file in segment):
                total -= sum(file.size for file in segment if self._delete(file))
        if keep.size and segments and sum(file.size for file in segments[-1]) > keep.size:
            self._warn("size", "the newest segment alone is larger than --keep, and stays: choose a shorter --segment")

    def _segments(self) -> list[list[_File]]:
        """The oldest first."""
        now = self._clock()
        clock_offset = now - time.time()
        files: dict[Path, _File] = {}
        segments: dict[int, list[_File]] = {}
        for name in self._names:
            for path, status in ownership.candidates(name):
                if len(files) >= MAX_FILES:
                    break
                written_at = min(max(status.st_mtime + clock_offset, self._swept_at), now)
                if file := self._look_at(name, path, status, written_at):
                    files[path] = file
                    if file.segment_id is not None:
                        segments.setdefault(file.segment_id, []).append(file)
        self._files = files
        self._swept_at = now
        return sorted(segments.values(), key=lambda segment: (_written_at(segment), segment[0].segment_id))

    def _look_at(self, name: FileName, path: Path, status: os.stat_result, written_at: float) -> _File | None:
        version = (status.st_ino, status.st_size, status.st_mtime_ns)
        known = self._files.get(path)
        if known and known.version == version and (known.name.root, known.name.template) == (name.root, name.template):
            return known
        try:
            segment_id = ownership.proven_segment_id(self._stream, name, path)
        except OSError:
            return None
        if segment_id is None and status.st_size > ownership.MAX_HEAD_BYTES and path not in self.being_written:
            self._warn("foreign", f"--keep leaves {path} and any like it alone: it lacks this stream's tag")
        return _File(name=name, path=path, version=version, segment_id=segment_id, written_at=written_at)

    def _delete(self, file: _File) -> bool:
        try:
            if not ownership.delete_if_own(self._stream, file.name, file.path):
                return False
        except FileNotFoundError:
            return True
        except OSError as error:
            self._warn("fault", f"--keep cannot delete {file.path}: {error.strerror}")
            return False
        log.debug("deleted %s", file.path)
        with self.folders, contextlib.suppress(OSError):  # a folder that holds anything else stays
            for folder in file.path.relative_to(file.name.root).parents[:-1]:
                (file.name.root / folder).rmdir()
        return True

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            log.warning("%s", message)


def _written_at(segment: Sequence[_File]) -> float:
    return max(file.written_at for file in segment)
