"""Recordings: which file the access units go to, and when the next one begins."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import re
import time
from pathlib import Path

import av

from receiver.frame import Frame
from receiver.outputs import pictures
from receiver.outputs.encoder import RecordingEncoder
from receiver.outputs.files import OutputFile
from receiver.outputs.muxer import Muxer
from receiver.outputs.sink import AccessUnit, NotBegunError, OutputDownError, OutputSettings
from receiver.outputs.timeline import LEAST_FRAME_SECONDS
from wire.errors import InputError

log = logging.getLogger(__name__)

RETRY_SECONDS = 5.0


class Recorder:
    """Writes `path` itself or, in segments, `STEM-00001.SUFFIX` and on from the highest number there.

    After a change of codec or a fault such as a full disk, the recording goes on in the next numbered file, or in
    `path` if that is gone.
    """

    def __init__(self, path: Path, settings: OutputSettings) -> None:
        if path.is_fifo():
            raise InputError(f"{path} is a pipe, and a recording needs a file: send Y4M through pipes")
        self._path = path
        self._settings = settings
        self._muxer: Muxer | None = None
        self._is_full = False  # the segment has reached its length
        self._retry_at = 0.0
        self._unused: OutputFile | None = (
            self._numbered_file() if settings.segment else OutputFile(path, settings.overwrite)
        )

    @property
    def is_down(self) -> bool:
        return time.monotonic() < self._retry_at

    @property
    def wants_keyframe(self) -> bool:
        return self._is_full or not (self._muxer or self.is_down)

    def begins_file(self, seconds: float, rate: float, size: tuple[int, int]) -> bool:
        """Whether a keyframe of this time and size would."""
        if not self._muxer:
            return True
        length = self._settings.segment
        return bool(length) and (size != self._muxer.size or seconds - self._muxer.start + 0.5 / rate >= length)

    def write(self, unit: AccessUnit) -> None:
        if self.is_down:
            raise OutputDownError
        if not self._muxer and not unit.is_keyframe:
            raise NotBegunError
        try:
            self._muxer_for(unit).write(unit)
        except Exception:
            self._retry_at = time.monotonic() + RETRY_SECONDS
            with contextlib.suppress(OSError, av.FFmpegError):
                self.close()
            raise

    def _muxer_for(self, unit: AccessUnit) -> Muxer:
        is_other_codec = self._muxer is not None and unit.codec != self._muxer.codec
        if is_other_codec or (self._muxer and self.begins_file(unit.time, float(unit.rate), unit.size)):
            self._is_full = True
            if unit.is_keyframe:
                self.close()
        if not self._muxer:
            self._unused = self._unused or self._next_file()
            self._muxer = Muxer(self._unused, unit)
            self._unused = None
        return self._muxer

    def _next_file(self) -> OutputFile:
        if self._settings.segment or os.path.lexists(self._path):
            return self._numbered_file()
        return OutputFile(self._path)

    def _numbered_file(self) -> OutputFile:
        stem, suffix = self._path.stem, self._path.suffix
        pattern = re.compile(rf"{re.escape(stem)}-([0-9]{{5,}}){re.escape(suffix)}")
        try:
            taken = [int(match[1]) for path in self._path.parent.iterdir() if (match := pattern.fullmatch(path.name))]
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from None
        return OutputFile(self._path.with_name(f"{stem}-{max(taken, default=0) + 1:05d}{suffix}"))

    def close(self) -> None:
        held = self._muxer or self._unused
        self._muxer = self._unused = None
        self._is_full = False
        if held:
            held.close()


class EncodingRecorder:
    """Encodes every frame, at a chosen bitrate. A file has one picture size, to which later frames are scaled."""

    def __init__(self, path: Path, settings: OutputSettings) -> None:
        self._path = path
        self._settings = settings
        self._recorder = Recorder(path, settings)
        self._encoder: RecordingEncoder | None = None
        self._time = -math.inf
        self._warned = False

    def write(self, frame: Frame) -> None:
        if self._recorder.is_down:
            raise OutputDownError
        self._time = max(frame.time, self._time + LEAST_FRAME_SECONDS)
        size = pictures.even_size(frame)
        if not self._encoder or self._recorder.begins_file(self._time, float(frame.rate), size):
            self._encoder = RecordingEncoder(frame, self._settings.bitrate)
        elif size != self._encoder.size and not self._warned:
            self._warned = True
            log.warning("%s: the picture size changed, and is scaled to %dx%d", self._path, *self._encoder.size)
        self._recorder.write(self._encoder.encode(frame, self._time))

    def close(self) -> None:
        self._recorder.close()
