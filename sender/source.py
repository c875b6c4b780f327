"""Where the sender's video comes from: anything that PyAV opens, or the generated scene."""

from __future__ import annotations

import contextlib
import itertools
import logging
import re
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, TypeVar

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition
from av.video.reformatter import ColorRange, Colorspace

from sender import scene
from sender.timeline import Timeline
from wire.errors import InputError
from wire.urls import redact

log = logging.getLogger(__name__)

Item = TypeVar("Item")

SCENE = "scene"
LAVFI = "lavfi:"
DEFAULT_RATE = Fraction(30)
MAX_RATE = 1000
MIN_SIDE = 16
MAX_SIDE = 8192  # H.264's highest level ends at 8192x4320
NETWORK_TIMEOUT = 10.0  # seconds of silence from a URL
LIVE_PROBE_MICROSECONDS = 100_000  # libavformat's own five seconds would stay in a pipe as delay

_CAMERA_FORMATS = ("v4l2", "video4linux2", "avfoundation", "dshow", "x11grab", "xcbgrab", "kmsgrab", "fbdev")
_LIVE_URL = re.compile(r"(rtsps?|rtp|udp|srt|rtmps?|tcp)://", re.IGNORECASE)
_TEXT_FORMATS = ("tty", "bin", "xbin", "adf", "idf")  # libavformat draws text files as video
# matrix_coefficients (Table E-5)
_BT601 = 6
_RGB = 0
_UNSTATED = 2
_SCALABLE_MATRICES = (_RGB, 1, _UNSTATED, 4, 5, _BT601, 7, 9)


@dataclass(frozen=True)
class Source:
    name: str  # a file, `-`, a URL, a camera's device, `lavfi:GRAPH` or `scene`
    format: str | None = None  # FFmpeg's name for the demuxer or device, where it cannot be guessed
    options: Mapping[str, str] = field(default_factory=dict)  # that demuxer's
    size: tuple[int, int] | None = None  # scale to this
    rate: Fraction | None = None  # send every frame at this rate, whatever the source says
    loop: bool = False
    frames: int | None = None

    def __post_init__(self) -> None:
        if self.size and not all(MIN_SIDE <= side <= MAX_SIDE and side % 2 == 0 for side in self.size):
            raise InputError(f"width and height must be even and {MIN_SIDE} to {MAX_SIDE}, not {self.size}")
        if self.rate is not None and not 0 < self.rate <= MAX_RATE:
            raise InputError(f"the frame rate must be above 0 and at most {MAX_RATE}, not {self.rate}")

    def __str__(self) -> str:
        return redact(self.name)

    @property
    def is_scene(self) -> bool:
        """A file of that name is `./scene`."""
        return self.name == SCENE and not self.format

    @property
    def is_camera(self) -> bool:
        return self.format in _CAMERA_FORMATS or (not self.format and self.name.startswith(("/dev/video", "/dev/v4l/")))

    @property
    def is_live(self) -> bool:
        """It keeps its own time, and pacing it by ours would let delay grow."""
        return self.is_camera or bool(_LIVE_URL.match(self.name))


class SourceFrame(NamedTuple):
    image: av.VideoFrame  # yuv420p in limited range, all of one size
    ticks: int  # at 90 kHz, from 0
    rate: Fraction


def _is(test: Callable[[Path], bool], name: str) -> bool:
    try:
        return test(Path(name))
    except OSError:  # a filter graph or URL may be too long for a path
        return False


@contextlib.contextmanager
def open_video(source: Source) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    name = source.name
    format_name = source.format
    options = dict(source.options)
    if source.is_live or name == "-" or _is(Path.is_fifo, name):
        options.setdefault("analyzeduration", str(LIVE_PROBE_MICROSECONDS))
    if name.startswith(LAVFI):
        name = name.removeprefix(LAVFI)
        format_name = "lavfi"
    elif name == "-":
        name = "pipe:0"
    elif source.is_camera:
        format_name = format_name or "v4l2"
        if source.size:
            options.setdefault("video_size", "{}x{}".format(*source.size))
        if source.rate:
            options.setdefault("framerate", str(source.rate))
    elif format_name != "lavfi" and ("://" not in name or _is(Path.exists, name)):
        name = f"file:{name}"  # or a colon in it would name a protocol
    try:
        container = av.open(
            name,
            "r",
            format_name,
            container_options=options,
            metadata_errors="replace",
            timeout=NETWORK_TIMEOUT if "://" in name else None,
        )
    except (av.FFmpegError, ValueError) as error:
        raise InputError(f"{source}: {_cause(error, format_name)}") from error
    with container:
        streams = [stream for stream in container.streams.video if Disposition.attached_pic not in stream.disposition]
        if container.format.name in _TEXT_FORMATS:
            raise InputError(f"{source}: not a video file")
        if not streams:
            raise InputError(f"{source}: it holds no video")
        if streams[0].codec_context is None:
            raise InputError(f"{source}: there is no decoder for its video")
        yield container, streams[0]


def _cause(error: Exception, format_name: str | None) -> str:
    if not isinstance(error, av.FFmpegError):
        return f"{format_name!r} is not an input format that PyAV has"
    if format_name == "lavfi":
        return f"not a filter graph that PyAV can run ({error.strerror})"
    if isinstance(error, av.InvalidDataError | av.EOFError):
        return "not a video file"
    if isinstance(error, av.ExitError):
        return f"no answer in {NETWORK_TIMEOUT:g} s"
    return str(error.strerror)


def read_packets(
    source: Source, container: InputContainer, stream: av.VideoStream
) -> Iterator[av.Packet[av.VideoStream]]:
    """A file that breaks off ends there, with a warning. A live source that does is an error."""
    try:
        yield from (packet for packet in container.demux(stream) if packet.size)
    except av.FFmpegError as error:
        if source.is_live:
            raise InputError(f"{source}: {_cause(error, None)}") from error
        log.warning("%s ends early: %s", source, error.strerror)


def frame_rate(source: Source, stream: av.VideoStream) -> Fraction:
    rates = (source.rate, stream.guessed_rate, stream.average_rate)
    return next((Fraction(rate) for rate in rates if rate and rate <= MAX_RATE), DEFAULT_RATE)


def frame_count(source: Source) -> int | None:
    """How many frames will be sent, as far as that can be told without reading them; for showing progress."""
    if source.loop or source.is_scene or source.is_live or not _is(Path.is_file, source.name):
        return source.frames
    with open_video(source) as (container, stream):
        count = stream.frames or round((container.duration or 0) / av.time_base * (stream.guessed_rate or 0))
    return min(filter(None, (count, source.frames)), default=None)


def laps(source: Source, read_lap: Callable[[Timeline], Generator[Item]]) -> Generator[Item]:
    """Once through the source, or round and round, up to its limit of frames."""
    timeline = Timeline()
    count = 0
    while True:
        before = count
        with contextlib.closing(read_lap(timeline)) as lap:
            for item in lap:
                yield item
                if (count := count + 1) == source.frames:
                    return
        if count == before:
            raise InputError(f"{source}: no picture could be read from it")
        if not source.loop or source.name == "-":
            return
        timeline.start_lap()


def read_frames(source: Source) -> Generator[SourceFrame]:
    size = source.size

    def generated(timeline: Timeline) -> Generator[SourceFrame]:
        rate = source.rate or DEFAULT_RATE
        view = scene.Scene(*size or scene.DEFAULT_SIZE)
        for index in itertools.count():
            image = av.VideoFrame.from_ndarray(view.render(float(index / rate)), format="yuv420p")
            image.colorspace = _BT601
            yield SourceFrame(image, timeline.place(None, rate), rate)

    def decoded(timeline: Timeline) -> Generator[SourceFrame]:
        nonlocal size
        with open_video(source) as (container, stream):
            rate = frame_rate(source, stream)
            for image in _decode(source, stream, read_packets(source, container, stream)):
                turns = round(image.rotation / 90) % 4  # a phone held upright records on its side
                upright = (image.height, image.width) if turns % 2 else (image.width, image.height)
                size = size or (max(MIN_SIDE, upright[0] & ~1), max(MIN_SIDE, upright[1] & ~1))
                ticks = timeline.place(None if source.rate else image.pts, rate, stream.time_base)
                yield SourceFrame(_turned(_converted(image, size[::-1] if turns % 2 else size), turns), ticks, rate)

    return laps(source, generated if source.is_scene else decoded)


def _decode(
    source: Source, stream: av.VideoStream, packets: Iterator[av.Packet[av.VideoStream]]
) -> Iterator[av.VideoFrame]:
    warned = False
    for packet in itertools.chain(packets, [None]):
        try:
            yield from stream.codec_context.decode(packet)
        except av.FFmpegError as error:
            if not warned:
                warned = True
                log.warning("%s: skipping pictures that cannot be decoded (%s)", source, error.strerror)


def _converted(image: av.VideoFrame, size: tuple[int, int]) -> av.VideoFrame:
    if image.format.is_rgb or image.format.has_palette or image.colorspace == _RGB:
        image = image.reformat(*size, "yuv420p", dst_colorspace=Colorspace.ITU601, dst_color_range=ColorRange.MPEG)
        image.colorspace = _BT601
        return image
    if (matrix := image.colorspace) not in _SCALABLE_MATRICES:  # libswscale refuses it, even to leave it as it is
        image.colorspace = _UNSTATED
        image = _converted(image, size)
        image.colorspace = matrix
        return image
    if image.color_range == ColorRange.JPEG:
        return image.reformat(*size, "yuv420p", src_color_range=ColorRange.JPEG, dst_color_range=ColorRange.MPEG)
    return image.reformat(*size, "yuv420p")


def _turned(image: av.VideoFrame, turns: int) -> av.VideoFrame:
    """By quarters, anticlockwise."""
    if not turns:
        return image
    luma, chroma = np.split(image.to_ndarray().reshape(-1), [image.width * image.height])
    planes = (
        np.rot90(luma.reshape(image.height, -1), turns),
        np.rot90(chroma.reshape(2, image.height // 2, -1), turns, (1, 2)),
    )
    i420 = np.concatenate([plane.reshape(-1) for plane in planes]).reshape(-1, planes[0].shape[1])
    turned = av.VideoFrame.from_ndarray(i420, format="yuv420p")
    turned.colorspace = image.colorspace
    turned.color_primaries = image.color_primaries
    turned.color_trc = image.color_trc
    return turned
