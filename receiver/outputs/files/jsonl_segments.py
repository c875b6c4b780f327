"""JSON lines in segments: the recording's, or their own where there is no recording."""

from __future__ import annotations

import contextlib
import threading
from collections import deque
from typing import Any, NamedTuple

from receiver.frame import Frame
from receiver.outputs.files.jsonl import encode_line, line_record
from receiver.outputs.files.recording_index import ROUNDING_SECONDS, RecordingIndex, Segment
from receiver.outputs.files.series import FileSeries, SeriesFile

# A line waits until the recording has its frame: up to 10 s for a first keyframe, and up to 10 s of --heal.
MAX_WAIT_SECONDS = 25.0
MAX_WAITING_LINES = 4096
CATCH_UP_SECONDS = 0.5  # live, so that lines do not wait for the next frame when the stream pauses


class _Line(NamedTuple):
    record: dict[str, Any]
    time: float
    time_of_day: float | None
    interval: float


class SegmentedJsonLinesSink:
    def __init__(self, series: FileSeries, length: float, *, live: bool) -> None:
        self.recording: RecordingIndex | None = None  # the one to follow
        self._series = series
        self._length = length
        self._live = live
        self._lock = threading.Lock()
        self._waiting: deque[_Line] = deque()
        self._timer: threading.Timer | None = None
        self._current: SeriesFile | None = None
        self._start = 0.0
        self._followed: Segment | None = None  # the recording's latest, as far as the lines have come

    def write(self, frame: Frame) -> None:
        line = _Line(line_record(frame), frame.time, frame.time_of_day, 1 / float(frame.rate))
        with self._lock:
            self._waiting.append(line)
            self._write_ready()

    def _write_ready(self) -> None:
        while self._waiting and self._is_ready(self._waiting[0]):
            self._write_line(self._waiting.popleft())
        if self._waiting and self._live and not self._timer:
            self._timer = threading.Timer(CATCH_UP_SECONDS, self._catch_up)
            self._timer.daemon = True
            self._timer.start()

    def _catch_up(self) -> None:
        with self._lock, contextlib.suppress(OSError):  # a fault that lasts is reported with the next frame
            self._timer = None
            self._write_ready()

    def _is_ready(self, line: _Line) -> bool:
        recording = self.recording
        if recording is None or recording.is_down or line.time <= recording.reached + ROUNDING_SECONDS:
            return True
        if len(self._waiting) > MAX_WAITING_LINES:
            return True
        return self._live and self._waiting[-1].time - line.time > MAX_WAIT_SECONDS

    def _write_line(self, line: _Line) -> None:
        recording = self.recording
        segment = recording.segment_at(line.time) if recording else None
        is_new = segment is not None and segment is not self._followed
        is_alone = recording is None or recording.is_down or segment is None
        is_full = bool(self._length) and line.time - self._start + line.interval / 2 >= self._length
        if is_new or (is_alone and is_full):
            self._end_file()
        if not self._current:
            self._current = self._series.next_file(line.time_of_day, segment if is_new else None)
            self._followed = segment
            self._start = line.time
        file = self._current.file
        record = line.record if file.size else {"segment": self._current.tag, **line.record}
        try:
            file.append(encode_line(record))
        except FileNotFoundError:  # it was removed
            self._end_file()
            raise

    def _end_file(self) -> None:
        current, self._current = self._current, None
        if current:
            current.file.close()

    def close(self) -> None:
        """After the recording is closed."""
        with self._lock, contextlib.closing(self._series):
            if self._timer:
                self._timer.cancel()
            try:
                while self._waiting:
                    self._write_line(self._waiting.popleft())
            finally:
                self._waiting.clear()
                self._end_file()
