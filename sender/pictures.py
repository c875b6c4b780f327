"""The two ways to coded pictures: encoding a source, or passing its H.264 through."""

from __future__ import annotations

import contextlib
import itertools
import threading
from collections.abc import Generator, Iterator
from fractions import Fraction
from typing import NamedTuple

import av

from sender.elementary import read_elementary
from sender.encoder import Encoder, EncoderSettings
from sender.source import Source, frame_rate, laps, open_video, read_frames, read_packets
from sender.timeline import MAX_STEP, Timeline
from wire.bits import BitReader
from wire.errors import InputError, MalformedError
from wire.h264 import nal as h264
from wire.rtp import CLOCK_RATE

MIN_KEYFRAME_INTERVAL = 0.3  # seconds; a request that comes sooner after an IDR picture waits until then

_UNTIMED_FORMATS = ("h264", "avi")  # they give no presentation times


class Picture(NamedTuple):
    nals: list[bytes]
    keyframe: bool
    ticks: int  # when it is shown
    due: int  # when it is sent; the same, but for B pictures
    rate: Fraction
    image: av.VideoFrame | None = None


class _Frame(NamedTuple):
    nals: list[bytes]
    keyframe: bool
    ticks: int
    step: Fraction  # seconds since the frame before it in decoding order


def encoded(
    source: Source, settings: EncoderSettings, room: int, wants_keyframe: threading.Event
) -> Generator[Picture]:
    encoder = None
    last_idr = 0
    with contextlib.closing(read_frames(source)) as frames:
        for image, ticks, rate in frames:
            encoder = encoder or Encoder(settings, image.width, image.height, rate, room)
            forced = wants_keyframe.is_set() and ticks - last_idr >= MIN_KEYFRAME_INTERVAL * CLOCK_RATE
            nals, keyframe = encoder.encode(image, forced)
            if any(h264.nal_type(nal) == h264.IDR for nal in nals):
                wants_keyframe.clear()
                last_idr = ticks
            yield Picture(nals, keyframe, ticks, ticks, rate, image)


def copied(source: Source) -> Generator[Picture]:
    if source.is_scene:
        raise InputError("--copy needs H.264, and the scene is not encoded")
    parameter_sets = _ParameterSets()
    due: Fraction | None = None

    def lap(timeline: Timeline) -> Generator[Picture]:
        nonlocal due
        with open_video(source) as (container, stream):
            if stream.codec_context.name != "h264":
                raise InputError(
                    f"{source}: --copy needs H.264, and this is {stream.codec_context.codec.canonical_name}"
                )
            rate = frame_rate(source, stream)
            configured, length_bytes = _configuration(stream.codec_context.extradata or b"")
            parameter_sets.learn(configured)
            packets = read_packets(source, container, stream)
            if source.rate or container.format.name in _UNTIMED_FORMATS:
                nals = (nal for packet in packets for nal in _split(bytes(packet), length_bytes))
                frames = _untimed(itertools.chain(configured, nals), timeline, rate)
            else:
                frames = _timed(packets, length_bytes, timeline, rate)
            for index, (units, keyframe, ticks, step) in enumerate(frames):
                due = Fraction(0) if due is None else due + step
                units = parameter_sets.complete(units, keyframe or not index)
                yield Picture(units, keyframe, ticks, round(due * CLOCK_RATE), rate)

    return laps(source, lap)


def _untimed(nals: Iterator[bytes], timeline: Timeline, rate: Fraction) -> Iterator[_Frame]:
    for frame, index in read_elementary(nals):
        yield _Frame(frame.nals, frame.keyframe, timeline.place(index, rate, 1 / rate, reordered=True), 1 / rate)


def _timed(
    packets: Iterator[av.Packet[av.VideoStream]], length_bytes: int, timeline: Timeline, rate: Fraction
) -> Iterator[_Frame]:
    last_dts = None
    for packet in packets:
        step = 1 / rate
        if packet.dts is not None and last_dts is not None and packet.time_base:
            stamped = (packet.dts - last_dts) * packet.time_base
            step = stamped if 0 <= stamped <= MAX_STEP else step
        last_dts = packet.dts
        ticks = timeline.place(packet.pts, rate, packet.time_base, reordered=True)
        yield _Frame(_split(bytes(packet), length_bytes), packet.is_keyframe, ticks, step)


def _configuration(extradata: bytes) -> tuple[list[bytes], int]:
    """The parameter sets, and the size of each NAL unit's length field (0: start codes). ISO/IEC 14496-15, 5.3.3."""
    if len(extradata) < 7 or extradata[0] != 1:
        return h264.split_annex_b(extradata), 0
    nals = []
    at = 5
    for count_mask in (0x1F, 0xFF):
        count = int.from_bytes(extradata[at : at + 1]) & count_mask
        at = at + 1
        for _ in range(count):
            start = at + 2
            at = start + int.from_bytes(extradata[at:start])
            nals.append(extradata[start:at])
    return nals, (extradata[4] & 3) + 1


def _split(data: bytes, length_bytes: int) -> list[bytes]:
    if not length_bytes:
        return h264.split_annex_b(data)
    nals = []
    at = 0
    while at < len(data):
        start = at + length_bytes
        at = start + int.from_bytes(data[at:start])
        nals.append(data[start:at])
    return nals


class _ParameterSets:
    """The latest of each id, to be repeated before keyframes so that a receiver can join there."""

    def __init__(self) -> None:
        self._latest: dict[tuple[int, int], bytes] = {}

    def learn(self, nals: list[bytes]) -> None:
        for nal in nals:
            if (kind := h264.nal_type(nal)) in (h264.SPS, h264.PPS):
                with contextlib.suppress(MalformedError):
                    reader = BitReader(h264.unescape(nal)[4 if kind == h264.SPS else 1 :])
                    self._latest[kind, reader.ue("parameter set id", 255)] = nal

    def complete(self, nals: list[bytes], repeat: bool) -> list[bytes]:
        # A loop goes on past the end of its stream.
        nals = [nal for nal in nals if h264.nal_type(nal) != h264.END_OF_STREAM]
        if repeat:
            leading = list(itertools.takewhile(lambda nal: not h264.SLICE <= h264.nal_type(nal) <= h264.IDR, nals))
            self.learn(leading)
            others = [nal for nal in leading if h264.nal_type(nal) not in (h264.AUD, h264.SPS, h264.PPS)]
            delimiters = [nal for nal in leading if h264.nal_type(nal) == h264.AUD]
            nals = [*delimiters, *(self._latest[key] for key in sorted(self._latest)), *others, *nals[len(leading) :]]
        self.learn(nals)
        return nals
