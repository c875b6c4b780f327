"""The encoders of the outputs and viewers that cannot copy the sender's video: x264, x265 and JPEG."""

from __future__ import annotations

import math
import time
from fractions import Fraction
from typing import Any

import av
from av.video.codeccontext import VideoCodecContext
from av.video.frame import PictureType

from receiver.codecs.copying import Encoding, copier_for
from receiver.frame import Frame, orientation_of
from receiver.outputs import pictures
from receiver.outputs.sink import AccessUnit
from wire.rtp import CLOCK_RATE

TIME_BASE = Fraction(1, CLOCK_RATE)
CODEC = "h264"  # of whatever is encoded throughout
CONSTANT_QUALITY = 20
# For mended frames among the sender's own. It keeps even busy ones about 40 dB from what was shown.
MENDED_QUANTIZER = 20
RECORDING_KEYFRAME_SECONDS = 2.0
# Without a chosen bitrate, live peaks stop at this many bits a pixel: 5.5 Mbit/s at 720p30.
PEAK_BITS_PER_PIXEL = 0.2
MIN_PEAK_BITRATE = 1_000_000
MAX_PEAK_BITRATE = 100_000_000
# One thread keeps up with 720p30, and leaves the other cores to the workers.
MAX_PIXELS_A_THREAD = 1280 * 720
MAX_DRIFT_SECONDS = 0.5
# The bitrate and the keyframe interval rest on the frame rate, which is a guess at first and which cameras change.
RATE_TOLERANCE = 0.25


def _context_for(encoder: str, picture: av.VideoFrame) -> VideoCodecContext:
    context = av.CodecContext.create(encoder, "w")
    assert isinstance(context, VideoCodecContext)
    context.width = picture.width
    context.height = picture.height
    context.pix_fmt = picture.format.name
    context.color_range = picture.color_range
    context.time_base = TIME_BASE
    return context


def _open(
    encoding: Encoding, picture: av.VideoFrame, rate: Fraction, aspect: Fraction | None, keyframe_seconds: float
) -> VideoCodecContext:
    """No B pictures and no look-ahead: each picture comes out as it goes in."""
    context = _context_for(encoding.encoder, picture)
    context.colorspace = picture.colorspace
    if aspect:
        context.sample_aspect_ratio = aspect
    context.framerate = rate.limit_denominator(1001)
    context.gop_size = max(1, round(rate * keyframe_seconds))
    context.thread_type = "SLICE"
    context.thread_count = math.ceil(picture.width * picture.height / MAX_PIXELS_A_THREAD)
    context.bit_rate = 0
    context.options = {"tune": "zerolatency", "forced-idr": "1", **encoding.options}
    return context


def _constant_bitrate(bitrate: int) -> dict[str, str]:
    return {"b": str(bitrate), "maxrate": str(bitrate), "bufsize": str(bitrate)}


def _encode(context: VideoCodecContext, picture: av.VideoFrame, pts: int, keyframe: bool = False) -> av.Packet[Any]:
    picture.pts = pts
    picture.time_base = TIME_BASE
    picture.pict_type = PictureType.I if keyframe else PictureType.NONE
    (packet,) = context.encode(picture)
    return packet


class StretchEncoder:
    """Mended frames in the sender's format, to stand among the sender's own pictures. The first is a keyframe."""

    def __init__(self, first: Frame, encoding: Encoding) -> None:
        self._form = _form(first)
        self._name = encoding.encoder
        options = {"preset": "veryfast", "tune": "psnr,zerolatency", "qp": str(MENDED_QUANTIZER), **encoding.options}
        picture = pictures.as_sent(first)
        if picture.format.name != "yuv420p":  # a frozen frame may outlast the sender's profile
            options.pop("profile", None)
        encoding = encoding._replace(options=options)
        self._context = _open(encoding, picture, first.rate, first.aspect, RECORDING_KEYFRAME_SECONDS)
        self._pts = 0

    def suits(self, frame: Frame, encoding: Encoding) -> bool:
        return _form(frame) == self._form and encoding.encoder == self._name

    def encode(self, frame: Frame, keyframe: bool = False) -> av.Packet[Any]:
        self._pts += 1  # at a constant quantizer, time does not matter
        return _encode(self._context, pictures.as_sent(frame), self._pts, keyframe)


def _form(frame: Frame) -> tuple[object, ...]:
    return (
        frame.width,
        frame.height,
        frame.pixel_format,
        frame.full_range,
        frame.matrix,
        frame.aspect,
        orientation_of(frame),
    )


class RecordingEncoder:
    """One file's frames, upright, as 8-bit 4:2:0 at a chosen bitrate and at the size of the first."""

    def __init__(self, first: Frame, bitrate: int) -> None:
        self.size = pictures.upright_size(first)
        self.is_turned = orientation_of(first).swaps_sides
        self._coded_size = pictures.even_size(first)
        self._full_range = first.full_range
        self._copier = copier_for(CODEC)
        encoding = Encoding("libx264", {"preset": "veryfast", **_constant_bitrate(bitrate)})
        aspect = pictures.upright_aspect(first)
        self._context = _open(encoding, self._picture(first), first.rate, aspect, RECORDING_KEYFRAME_SECONDS)

    def _picture(self, frame: Frame) -> av.VideoFrame:
        return pictures.upright(pictures.for_players(frame, self._coded_size, full_range=self._full_range), frame)

    def encode(self, frame: Frame, seconds: float) -> AccessUnit:
        packet = _encode(self._context, self._picture(frame), round(seconds * CLOCK_RATE))
        return AccessUnit(
            codec=CODEC,
            bitstream=self._copier.from_encoder(bytes(packet)),
            time=seconds,
            decode_time=seconds,
            rate=frame.rate,
            size=self.size,
            is_keyframe=packet.is_keyframe,
            time_of_day=frame.time_of_day,
            rtp_timestamp=frame.rtp_timestamp,
            index=frame.index,
            stamp=frame._stamp,
        )


class LiveEncoder:
    """Constrained Baseline for players on the network, with parameter sets before each keyframe."""

    def __init__(self, keyframe_seconds: float, bitrate: int = 0) -> None:
        self._keyframe_seconds = keyframe_seconds
        self._bitrate = bitrate
        self._context: VideoCodecContext | None = None
        self._form: tuple[object, ...] = ()
        self._rate = Fraction(0)
        self._origin = time.monotonic()
        self._offset = -math.inf
        self._pts = -1

    def encode(
        self,
        picture: av.VideoFrame,
        seconds: float,
        rate: Fraction,
        *,
        aspect: Fraction | None = None,
        keyframe: bool = False,
    ) -> av.Packet[Any]:
        form = (picture.width, picture.height, picture.colorspace, aspect)
        if self._context is None or form != self._form or abs(rate - self._rate) > RATE_TOLERANCE * rate:
            self._context = self._open(picture, rate, aspect)
            self._form = form
            self._rate = rate
        return _encode(self._context, picture, self._timestamp(seconds), keyframe)

    def _open(self, picture: av.VideoFrame, rate: Fraction, aspect: Fraction | None) -> VideoCodecContext:
        peak = round(picture.width * picture.height * rate * PEAK_BITS_PER_PIXEL)
        peak = min(max(peak, MIN_PEAK_BITRATE), MAX_PEAK_BITRATE)
        quality = {"crf": str(CONSTANT_QUALITY), "maxrate": str(peak), "bufsize": str(peak // 2)}
        if self._bitrate:
            quality = _constant_bitrate(self._bitrate)
        encoding = Encoding("libx264", {"preset": "superfast", "profile": "baseline", **quality})
        return _open(encoding, picture, rate, aspect, self._keyframe_seconds)

    def restart_clock(self) -> None:
        """The next picture is stamped with the present, whatever its own time."""
        self._offset = -math.inf

    def elapsed(self) -> float:
        """Now, in seconds on the packets' clock."""
        return time.monotonic() - self._origin

    def _timestamp(self, seconds: float) -> int:
        """The stream's own spacing, kept near real time: a sender may run fast or slow."""
        elapsed = self.elapsed()
        if abs(seconds + self._offset - elapsed) > MAX_DRIFT_SECONDS:
            self._offset = elapsed - seconds
        self._pts = max(self._pts + 1, round((seconds + self._offset) * CLOCK_RATE))
        return self._pts


def jpeg(picture: av.VideoFrame, quantizer: int) -> bytes:
    """`picture` is full range. The quantizer runs from 2, the best, to 31."""
    context = _context_for("mjpeg", picture)
    context.thread_count = 1
    context.qmin = context.qmax = quantizer
    context.options = {"huffman": "default"}
    return b"".join(bytes(packet) for packet in context.encode(picture) + context.encode(None))
