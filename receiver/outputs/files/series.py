"""The files of one output, one after another: each gets a name that is free, and a segment gets its owner's tag."""

from __future__ import annotations

import os
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from receiver.outputs.files.names import FileName
from receiver.outputs.files.output_file import OutputFile
from receiver.outputs.files.ownership import owner_tag
from receiver.outputs.files.recording_index import Segment
from receiver.outputs.files.retention import Retention
from receiver.outputs.sink import OutputSettings
from wire.errors import InputError

MAX_NAME_ATTEMPTS = 100  # another run may be taking the same names


class SeriesFile(NamedTuple):
    file: OutputFile
    path: Path
    segment: Segment
    tag: str | None  # to be written near the file's start


def dated_now(path: str) -> Path:
    """For a file that is opened before any frame. If it has a pattern, the name is free and its folder is made."""
    name = FileName(path, stream="")
    if not name.is_pattern:
        return Path(path)
    now = time.time()
    try:
        name.path(now).parent.mkdir(parents=True, exist_ok=True)
        return name.path(now, name.highest_number(now) + 1)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


class FileSeries:
    """With `--segment` or a pattern, every file is a new one. Otherwise the first is the one that the user named."""

    def __init__(self, spec: str, stream: str, settings: OutputSettings, retention: Retention, *, splits: bool) -> None:
        """If it `splits`, `--segment` applies to it."""
        self.name = FileName(spec, stream)
        self.companions: list[FileSeries] = []  # their files are to have the same times and numbers as ours
        self._stream = stream
        self._retention = retention
        self._last_id = 0
        self._highest = 0  # of a name without a pattern, so that a number is not used again once its file is deleted
        self._first: OutputFile | None = None
        self._current: Path | None = None
        named = self.name.path()
        is_segmented = splits and bool(settings.segment) and (named.is_file() or not named.exists())
        self.has_segments = self.name.is_pattern or is_segmented  # a pipe or a device takes all there is
        if self.has_segments:
            self._prepare_folder(spec)
        else:
            self._first = OutputFile(named, settings.overwrite)

    def _prepare_folder(self, spec: str) -> None:
        try:
            if self.name.is_pattern:
                self.name.root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.name.root).close()
            if not self.name.is_pattern:
                self._highest = max(self.name.highest_number(time.time()), 0)
        except OSError as error:
            raise InputError(f"cannot write {spec}: {error.strerror}") from None

    def next_file(self, time_of_day: float | None, like: Segment | None = None) -> SeriesFile:
        """The one before must be closed. It is named `like` a companion's segment, if that name is free."""
        self.release()
        self._last_id = max(time.time_ns(), self._last_id + 1)
        segment = like or Segment(time.time() if time_of_day is None else time_of_day, 0, self._last_id)
        if file := self._first:
            self._first = None
            return SeriesFile(file, self.name.path(), segment, tag=None)
        for attempt in range(MAX_NAME_ATTEMPTS):
            if attempt or not like:
                segment = segment._replace(number=self._free_number(segment.time_of_day))
            path = self.name.path(segment.time_of_day, segment.number)
            if file := self._create(path):
                self._highest = segment.number
                self._retention.check_soon()
                tag = owner_tag(self._stream, self.name, path, segment.id) if self.has_segments else None
                return SeriesFile(file, path, segment, tag)
        raise InputError(f"cannot write {path}: every name is taken")

    def _free_number(self, time_of_day: float) -> int:
        if not self.has_segments and not os.path.lexists(self.name.path()):
            return 0
        highest = max(series.name.highest_number(time_of_day) for series in (self, *self.companions))
        return (highest if self.name.is_pattern else max(highest, self._highest)) + 1

    def _create(self, path: Path) -> OutputFile | None:
        """None if the name is taken. The root is not made again, since it may be on a disk that has gone."""
        with self._retention.folders:
            for folder in reversed(path.relative_to(self.name.root).parents[:-1]):
                (self.name.root / folder).mkdir(exist_ok=True)
            try:
                file = OutputFile(path, is_new=True)
            except FileExistsError:
                return None
        file.lock()
        self._current = path
        self._retention.being_written.add(path)
        return file

    def release(self) -> None:
        """The latest file is closed."""
        if self._current:
            self._retention.being_written.discard(self._current)
            self._current = None

    def close(self) -> None:
        self.release()
        if self._first:
            self._first.close()
