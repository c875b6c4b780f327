"""Recordings: which file the access units go to, and when the next one begins."""

from __future__ import annotations

import contextlib
import logging
import math
import time

import av

from receiver.frame import Frame, orientation_of
from receiver.outputs import pictures
from receiver.outputs.encoder import RecordingEncoder
from receiver.outputs.muxer import Muxer
from receiver.outputs.recording_index import RecordingIndex, RecordingPlace
from receiver.outputs.series import FileSeries, SeriesFile
from receiver.outputs.sink import AccessUnit, NotBegunError, OutputDownError, OutputSettings
from receiver.outputs.timeline import LEAST_FRAME_SECONDS, MAX_GAP_SECONDS

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0


class Recorder:
    """After a change of codec or orientation, or a fault such as a full disk, it goes on in the series' next file."""

    def __init__(self, series: FileSeries, settings: OutputSettings, index: RecordingIndex) -> None:
        self._series = series
        self._index = index
        self._settings = settings
        self._muxer: Muxer | None = None
        self._is_full = False  # the segment has reached its length
        self._retry_at = 0.0
        self._current: SeriesFile | None = None

    @property
    def is_down(self) -> bool:
        return time.monotonic() < self._retry_at

    @property
    def wants_keyframe(self) -> bool:
        return self._is_full or not (self._muxer or self.is_down)

    def begins_file(self, seconds: float, rate: float, size: tuple[int, int]) -> bool:
        """Whether a keyframe of this time and size would."""
        if not self._muxer or self._is_full or seconds - self._muxer.latest > MAX_GAP_SECONDS:
            return True
        length = self._settings.segment
        return bool(length) and (size != self._muxer.size or seconds - self._muxer.start + 0.5 / rate >= length)

    def split(self) -> None:
        """The next keyframe begins a file."""
        self._is_full = self._muxer is not None

    def write(self, unit: AccessUnit) -> None:
        if self.is_down:
            raise OutputDownError
        if not self._muxer and not unit.is_keyframe:
            raise NotBegunError
        try:
            muxer = self._muxer_for(unit)
            muxer.write(unit)
        except Exception:
            self._index.is_down = True
            self._retry_at = time.monotonic() + RETRY_SECONDS
            with contextlib.suppress(OSError, av.FFmpegError):
                self._end_file()
            raise
        assert self._current is not None
        self._index.is_down = False
        self._index.add_unit(unit, RecordingPlace(self._current.path, unit.time - muxer.start), self._current.segment)

    def _muxer_for(self, unit: AccessUnit) -> Muxer:
        is_other_kind = self._muxer and (unit.codec, unit.orientation) != (self._muxer.codec, self._muxer.orientation)
        if is_other_kind or (self._muxer and self.begins_file(unit.time, float(unit.rate), unit.size)):
            self._is_full = True
            if unit.is_keyframe:
                self._end_file()
        if not self._muxer:
            self._current = self._series.next_file(unit.time_of_day)
            self._muxer = Muxer(self._current.file, unit, comment=self._current.tag)
        return self._muxer

    def _end_file(self) -> None:
        held = self._muxer or (self._current and self._current.file)
        self._muxer = None
        self._current = None
        self._is_full = False
        if held:
            held.close()

    def close(self) -> None:
        self._index.is_closed = True
        with contextlib.closing(self._series):
            self._end_file()


class EncodingRecorder:
    """Encodes every frame, at a chosen bitrate. A file has one picture size, to which later frames are scaled."""

    def __init__(self, series: FileSeries, settings: OutputSettings, index: RecordingIndex) -> None:
        self._name = series.name.template
        self._settings = settings
        self._recorder = Recorder(series, settings, index)
        self._encoder: RecordingEncoder | None = None
        self._time = -math.inf
        self._warned = False

    def write(self, frame: Frame) -> None:
        if self._recorder.is_down:
            raise OutputDownError
        self._time = max(frame.time, self._time + LEAST_FRAME_SECONDS)
        size = pictures.upright_size(frame)
        if self._encoder and self._encoder.is_turned != orientation_of(frame).swaps_sides:
            self._recorder.split()
        if not self._encoder or self._recorder.begins_file(self._time, float(frame.rate), size):
            self._encoder = RecordingEncoder(frame, self._settings.bitrate)
        elif size != self._encoder.size and not self._warned:
            self._warned = True
            log.warning("%s: the picture size changed, and is scaled to %dx%d", self._name, *self._encoder.size)
        self._recorder.write(self._encoder.encode(frame, self._time))

    def close(self) -> None:
        self._recorder.close()
