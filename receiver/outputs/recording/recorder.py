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
from receiver.outputs.files.false_start import FalseStart, note_new_start
from receiver.outputs.files.recording_index import RecordingIndex, RecordingPlace
from receiver.outputs.files.series import FileSeries, SeriesFile
from receiver.outputs.recording.muxer import Muxer
from receiver.outputs.recording.sound_wait import MAX_END_SECONDS, SoundWait
from receiver.outputs.sink import AccessUnit, NotBegunError, OutputDownError, OutputSettings
from receiver.outputs.timeline import LEAST_FRAME_SECONDS, MAX_GAP_SECONDS
from receiver.sound.feed import SoundFeed

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0


class Recorder:
    """After a change of codec or orientation, or a fault such as a full disk, it goes on in the series' next file."""

    def __init__(self, series: FileSeries, settings: OutputSettings, index: RecordingIndex, sound: SoundFeed) -> None:
        self._series = series
        self._sound = sound.new_buffer()
        self._wait = SoundWait()
        self._has_begun = False
        self._false_start = FalseStart()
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
        return not self._wait.units and (self._is_full or not (self._muxer or self.is_down))

    def begins_file(self, seconds: float, rate: float, size: tuple[int, int]) -> bool:
        """Whether a keyframe of this time and size would."""
        if self._wait.units:
            return False
        if not self._muxer or self._is_full or seconds - self._muxer.latest > MAX_GAP_SECONDS:
            return True
        length = self._settings.segment
        return bool(length) and (size != self._muxer.size or seconds - self._muxer.start + 0.5 / rate >= length)

    def split(self) -> None:
        """The next keyframe begins a file."""
        self._is_full = self._muxer is not None

    def begin_again(self, size: tuple[int, int]) -> None:
        """After a false start. The next keyframe begins the same file, unless that is a pipe."""
        self._wait.take()
        if self._muxer and self._current and self._current.file.can_begin_again:
            note_new_start(self._current.path, *size)
            muxer, self._muxer = self._muxer, None
            self._is_full = False
            muxer.discard()

    def write(self, unit: AccessUnit) -> None:
        if self.is_down:
            raise OutputDownError
        if self._false_start.ends_with(unit.size, unit.time, unit.may_be_noise) and unit.is_keyframe:
            self.begin_again(unit.size)
        if not (self._muxer or self._wait.units or unit.is_keyframe):
            raise NotBegunError
        if self._wait.units or (unit.is_keyframe and self.begins_file(unit.time, float(unit.rate), unit.size)):
            self._wait.add(unit)
            if not self._waits_for_sound():
                self._write_waiting()
        else:
            self._write(unit)

    def _waits_for_sound(self) -> bool:
        if not self._has_begun:
            return self._wait.is_within(self._sound.feed.start_wait)
        sound = self._muxer.sound if self._muxer else None
        return bool(sound and sound.is_still_coming(self._wait.units[0].time)) and self._wait.is_within(MAX_END_SECONDS)

    def stop_waiting(self) -> None:
        """The video has paused, and what is held would be lost if the process were killed."""
        if self._wait.units:
            self._write_waiting()

    def _write_waiting(self) -> None:
        self._has_begun = True
        for unit in self._wait.take():
            self._write(unit)

    def _follow_sound(self, muxer: Muxer) -> None:
        """A file has the track that it began with."""
        feed = self._sound.feed
        if not (format := feed.format) or (muxer.sound and muxer.sound.format == format):
            return
        if muxer.sound and not self._is_full:
            log.info("the sound has changed to %s, so the recording goes on in another file", format)
            self._is_full = True
        elif not muxer.sound and not self._settings.segment:
            feed.leave_out("it began after the recording had; with --segment, the next file would have it")

    def _write(self, unit: AccessUnit) -> None:
        try:
            muxer = self._muxer_for(unit)
            muxer.write(unit)
            self._follow_sound(muxer)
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
                self._end_file(next_start=unit.time)
        if not self._muxer:
            self._current = self._current or self._series.next_file(unit.time_of_day)
            self._muxer = Muxer(self._current.file, unit, self._sound, comment=self._current.tag)
        return self._muxer

    def _end_file(self, next_start: float | None = None) -> None:
        muxer = self._muxer
        current = self._current
        self._muxer = None
        self._current = None
        self._is_full = False
        if muxer:
            muxer.close(next_start)
        elif current:
            current.file.close()

    def close(self) -> None:
        with contextlib.closing(self._series), contextlib.closing(self._sound):
            try:
                self._write_waiting()
            finally:
                self._index.is_closed = True
            self._end_file()


class EncodingRecorder:
    """Encodes every frame, at a chosen bitrate. A file has one picture size, to which later frames are scaled."""

    def __init__(self, series: FileSeries, settings: OutputSettings, index: RecordingIndex, sound: SoundFeed) -> None:
        self._name = series.name.template
        self._settings = settings
        self._recorder = Recorder(series, settings, index, sound)
        self._encoder: RecordingEncoder | None = None
        self._time = -math.inf
        self._warned = False
        self._false_start = FalseStart()

    def write(self, frame: Frame) -> None:
        if self._recorder.is_down:
            raise OutputDownError
        self._time = max(frame.time, self._time + LEAST_FRAME_SECONDS)
        size = pictures.upright_size(frame)
        if self._false_start.ends_with((frame.width, frame.height), self._time, frame._may_be_noise):
            self._recorder.begin_again(size)
        if self._encoder and self._encoder.is_turned != orientation_of(frame).swaps_sides:
            self._recorder.split()
        if not self._encoder or self._recorder.begins_file(self._time, float(frame.rate), size):
            self._encoder = RecordingEncoder(frame, self._settings.bitrate)
        elif size != self._encoder.size and not self._warned:
            self._warned = True
            log.warning("%s: the picture size changed, and is scaled to %dx%d", self._name, *self._encoder.size)
        self._recorder.write(self._encoder.encode(frame, self._time))

    def stop_waiting(self) -> None:
        self._recorder.stop_waiting()

    def close(self) -> None:
        self._recorder.close()
