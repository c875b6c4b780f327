"""MP4 and Matroska files that stay playable however the process ends."""

from __future__ import annotations

import contextlib
import logging
import os
import re
import time
from datetime import UTC, datetime
from pathlib import Path

import av

from receiver.frame import Frame
from receiver.outputs import encoder, pictures
from receiver.outputs.files import OutputFile
from receiver.outputs.sink import OutputDownError, OutputSettings
from wire.errors import InputError
from wire.rtp import CLOCK_RATE

log = logging.getLogger(__name__)

KEYFRAME_SECONDS = 2.0
FLUSH_MILLISECONDS = 500  # the most that a killed process loses
RETRY_SECONDS = 5.0
_FORMATS = {
    # Fragments while it grows; a clean close turns it into an ordinary MP4, which editors prefer.
    ".mp4": (
        "mp4",
        {"movflags": "hybrid_fragmented+frag_keyframe+empty_moov", "frag_duration": str(FLUSH_MILLISECONDS * 1000)},
    ),
    ".mkv": ("matroska", {"cluster_time_limit": str(FLUSH_MILLISECONDS)}),
}


class _MuxerFile:
    """What libavformat writes to. Python does the writing, since PyAV holds the GIL around a header or trailer."""

    def __init__(self, file: OutputFile) -> None:
        self._file = file
        self._position = 0
        self.error: OSError | None = None  # after one, the file is left as it is

    def write(self, data: bytes) -> int:
        if self.error is None:
            try:
                self._file.write_at(self._position, data)
            except OSError as error:
                self.error = error
        self._position += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._file.size}[whence]
        return self._position

    def tell(self) -> int:
        return self._position


class _Segment:
    """One file. It has one picture size, to which later frames are scaled."""

    def __init__(self, file: OutputFile, first: Frame, bitrate: int) -> None:
        assert file.path is not None
        self.start, self.size = first.time, (first.width, first.height)
        self._file, self._target = file, _MuxerFile(file)
        self._full_range = first.full_range
        self._pts = -1
        name, options = _FORMATS[file.path.suffix.lower()]
        self._container = av.open(self._target, "w", name, container_options={**options, "flush_packets": "1"})
        self._container.metadata["creation_time"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._stream = self._container.add_stream("libx264", rate=first.rate.limit_denominator(1001))
        self._stream.time_base = encoder.TIME_BASE
        encoder.configure(
            self._stream.codec_context,
            pictures.for_players(first, full_range=first.full_range),
            first.rate,
            first.aspect,
            keyframe_seconds=KEYFRAME_SECONDS,
            bitrate=bitrate,
            options={"preset": "veryfast"},
        )

    def write(self, frame: Frame) -> None:
        picture = pictures.for_players(frame, (self._stream.width, self._stream.height), full_range=self._full_range)
        # Matroska counts milliseconds, and no two frames may share one.
        least = self._pts + CLOCK_RATE // 1000 if self._pts >= 0 else 0
        self._pts = max(least, round((frame.time - self.start) * CLOCK_RATE))
        picture.pts, picture.time_base = self._pts, encoder.TIME_BASE
        for packet in self._stream.encode(picture):
            packet.duration = round(CLOCK_RATE / frame.rate)
            self._container.mux(packet)
        if self._target.error:
            raise self._target.error

    def close(self) -> None:
        with contextlib.closing(self._file):
            self._container.close()
        if self._target.error:
            raise self._target.error


class Recorder:
    """Writes `path` itself or, in segments, `STEM-00001.SUFFIX` and on from the highest number there.

    After a fault such as a full disk, the recording goes on in the next numbered file, or in `path` if that
    was removed.
    """

    def __init__(self, path: Path, settings: OutputSettings) -> None:
        if path.is_fifo():
            raise InputError(f"{path} is a pipe, and a recording needs a file: send Y4M through pipes")
        self._path, self._settings = path, settings
        self._segment: _Segment | None = None
        self._retry_at = 0.0
        self._warned = False
        self._unused: OutputFile | None = (
            self._numbered_file() if settings.segment else OutputFile(path, settings.overwrite)
        )

    def write(self, frame: Frame) -> None:
        if time.monotonic() < self._retry_at:
            raise OutputDownError
        try:
            self._segment_for(frame).write(frame)
        except Exception:
            self._retry_at = time.monotonic() + RETRY_SECONDS
            with contextlib.suppress(OSError, av.FFmpegError):
                self.close()
            raise

    def _segment_for(self, frame: Frame) -> _Segment:
        if self._segment:
            resized = self._segment.size != (frame.width, frame.height)
            elapsed = frame.time - self._segment.start + 0.5 / frame.rate
            if self._settings.segment and (resized or elapsed >= self._settings.segment):
                self.close()
            elif resized and not self._warned:
                self._warned = True
                log.warning("%s: the picture size changed, and is scaled to %dx%d", self._path, *self._segment.size)
        if self._segment is None:
            self._unused = self._unused or self._next_file()
            self._segment = _Segment(self._unused, frame, self._settings.bitrate)
            self._unused = None
        return self._segment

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
        held, self._segment, self._unused = (self._segment or self._unused), None, None
        if held:
            held.close()
