"""One MP4 or Matroska file, which stays playable however the process ends."""

from __future__ import annotations

import contextlib
import io
import math
import os
from datetime import UTC, datetime
from fractions import Fraction

import av

from receiver.outputs.files.output_file import OutputFile
from receiver.outputs.recording.sound_muxer import SoundMuxer
from receiver.outputs.sink import AccessUnit
from receiver.sound.feed import SoundBuffer
from wire.orientation import UPRIGHT
from wire.rtp import CLOCK_RATE

FLUSH_MILLISECONDS = 500  # the most that a killed process loses of what reached the muxer
_TIME_BASE = Fraction(1, CLOCK_RATE)
_FORMATS = {
    # Fragments while it grows; a clean close turns it into an ordinary MP4, which editors prefer. With delay_moov
    # there is an edit list, so that a stream with B pictures starts at 0 too.
    ".mp4": (
        "mp4",
        {"movflags": "hybrid_fragmented+frag_keyframe+delay_moov", "frag_duration": str(FLUSH_MILLISECONDS * 1000)},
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


def _add_video(container: av.container.OutputContainer, first: AccessUnit) -> av.stream.Stream:
    width, height = first.size
    rate = first.rate.limit_denominator(1001)
    if first.orientation == UPRIGHT:
        return container.add_mux_stream(first.codec, rate, width=width, height=height)
    # PyAV writes a display matrix only for a stream with a codec context. One from a template is never opened.
    with av.open(io.BytesIO(), "w", "null") as scratch:
        template = scratch.add_stream(first.codec, rate)
        stream = container.add_stream_from_template(template, width=width, height=height, bit_rate=0)
    assert isinstance(stream, av.VideoStream)
    stream.codec_context.framerate = rate
    stream.codec_context.extradata = first.bitstream._replace(nals=()).annex_b()
    stream.set_display_rotation(-first.orientation.rotation, hflip=first.orientation.mirrored)
    return stream


class Muxer:
    """The file's header has the parameter sets of `first`, a keyframe. Later ones travel with their pictures."""

    def __init__(self, file: OutputFile, first: AccessUnit, sound: SoundBuffer, comment: str | None = None) -> None:
        assert file.path is not None
        self.start = first.time
        self.latest = first.time  # of the frames so far
        self.size = first.size
        self.codec = first.codec
        self.orientation = first.orientation
        self._file = file
        self._target = _MuxerFile(file)
        name, options = _FORMATS[file.path.suffix.lower()]
        # Pictures do not wait for the sound beside them.
        options = {**options, "flush_packets": "1", "max_interleave_delta": "1"}
        self._container = av.open(self._target, "w", name, container_options=options)
        if comment:
            self._container.metadata["comment"] = comment
        created = datetime.now(UTC) if first.time_of_day is None else datetime.fromtimestamp(first.time_of_day, UTC)
        self._container.metadata["creation_time"] = created.strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        self._stream = _add_video(self._container, first)
        self._stream.time_base = _TIME_BASE
        self._interval = 1 / float(first.rate)
        format = sound.feed.format
        self.sound = SoundMuxer(self._container, sound, format, self.start) if format else None

    def write(self, unit: AccessUnit) -> None:
        self.latest = max(self.latest, unit.time)
        packet = av.Packet(unit.bitstream.annex_b())
        packet.stream = self._stream
        packet.time_base = _TIME_BASE
        packet.pts = round((unit.time - self.start) * CLOCK_RATE)
        packet.dts = round((unit.decode_time - self.start) * CLOCK_RATE)
        packet.duration = round(CLOCK_RATE / float(unit.rate))
        packet.is_keyframe = unit.is_keyframe or unit.is_recovery_point
        self._container.mux_one(packet)
        if self.sound:
            # After the picture, so that a fragment which the sound ends in a gap knows how long its last picture lasts.
            self._interval = 1 / float(unit.rate)
            self.sound.write_up_to(unit)
        if self._target.error:
            raise self._target.error

    def discard(self) -> None:
        """In place of `close`. The file stays open, and is empty again."""
        self._container.close()
        self._file.begin_again()

    def close(self, next_start: float | None = None) -> None:
        """`next_start` is the time of the next file's first frame."""
        with contextlib.closing(self._file), contextlib.closing(self._container):
            if self.sound and not self._target.error:
                end = min(self.latest + self._interval, math.inf if next_start is None else next_start)
                self.sound.finish(end, end if next_start is None else next_start)
        if self._target.error:
            raise self._target.error
