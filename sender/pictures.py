"""The two ways to coded pictures: encoding a source, or passing its H.264 or H.265 through."""

from __future__ import annotations

import contextlib
import io
import itertools
import threading
from collections.abc import Generator, Iterator
from fractions import Fraction
from typing import NamedTuple

import av

from sender import elementary, elementary_h265
from sender.encoder import Encoder, EncoderSettings
from sender.nal_units import KINDS, SetRepeater
from sender.source import Source, frame_rate, laps, open_video, read_frames, read_packets
from sender.timeline import MAX_STEP, Timeline
from wire import codecs
from wire.annex_b import split_annex_b
from wire.errors import InputError
from wire.rtp import CLOCK_RATE

MIN_KEYFRAME_INTERVAL = 0.3  # seconds; a request that comes sooner after an IDR picture waits until then

_UNTIMED_FORMATS = ("h264", "hevc", "avi")  # they give no presentation times
_SPLITTERS = {codecs.H264: elementary.frames, codecs.H265: elementary_h265.frames}
_AVCC_LENGTH_SIZE_AT = 4
_HVCC_LENGTH_SIZE_AT = 21


class Picture(NamedTuple):
    nals: list[bytes]
    keyframe: bool
    ticks: int  # when it is shown
    due: int  # when it is sent; the same, but for B pictures
    rate: Fraction
    codec: str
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
    kinds = KINDS[settings.codec]
    with contextlib.closing(read_frames(source)) as frames:
        for image, ticks, rate in frames:
            encoder = encoder or Encoder(settings, image.width, image.height, rate, room)
            forced = wants_keyframe.is_set() and ticks - last_idr >= MIN_KEYFRAME_INTERVAL * CLOCK_RATE
            nals, keyframe = encoder.encode(image, forced)
            if any(kinds.type_of(nal) in kinds.idr for nal in nals):
                wants_keyframe.clear()
                last_idr = ticks
            yield Picture(nals, keyframe, ticks, ticks, rate, settings.codec, image)


def copied(source: Source) -> Generator[Picture]:
    if source.is_scene:
        raise InputError("--copy needs H.264 or H.265, and the scene is not encoded")
    repeaters = {codec: SetRepeater(codec) for codec in KINDS}
    due: Fraction | None = None

    def lap(timeline: Timeline) -> Generator[Picture]:
        nonlocal due
        with open_video(source) as (container, stream):
            codec = stream.codec_context.codec.canonical_name
            if codec not in KINDS:
                raise InputError(f"{source}: --copy needs H.264 or H.265, and this is {codec}")
            parameter_sets = repeaters[codec]
            rate = frame_rate(source, stream)
            configured, length_bytes = _configuration(stream.codec_context.extradata or b"", codec)
            parameter_sets.learn(configured)
            packets = read_packets(source, container, stream)
            if source.rate or container.format.name in _UNTIMED_FORMATS:
                nals = (nal for packet in packets for nal in _split(bytes(packet), length_bytes))
                frames = _untimed(itertools.chain(configured, nals), codec, timeline, rate)
            else:
                frames = _timed(packets, length_bytes, timeline, rate)
            for index, (units, keyframe, ticks, step) in enumerate(frames):
                due = Fraction(0) if due is None else due + step
                units = parameter_sets.complete(units, keyframe or not index)
                yield Picture(units, keyframe, ticks, round(due * CLOCK_RATE), rate, codec)

    return laps(source, lap)


def _untimed(nals: Iterator[bytes], codec: str, timeline: Timeline, rate: Fraction) -> Iterator[_Frame]:
    for frame, index in elementary.read_elementary(nals, _SPLITTERS[codec]):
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


def _configuration(extradata: bytes, codec: str) -> tuple[list[bytes], int]:
    """The parameter sets, and the size of each NAL unit's length field (0: start codes).

    ISO/IEC 14496-15 has the two records, in 5.3.3 and 8.3.3.
    """
    if len(extradata) < 7 or extradata[0] != 1:
        return split_annex_b(extradata), 0
    record = io.BytesIO(extradata)

    def number(size: int) -> int:
        return int.from_bytes(record.read(size))

    def units(count: int) -> list[bytes]:
        return [nal for _ in range(count) if (nal := record.read(number(2)))]

    record.seek(_AVCC_LENGTH_SIZE_AT if codec == codecs.H264 else _HVCC_LENGTH_SIZE_AT)
    length_bytes = (number(1) & 3) + 1
    if codec == codecs.H264:
        return units(number(1) & 0x1F) + units(number(1)), length_bytes
    nals = []
    for _ in range(number(1)):
        number(1)  # the type of the units in this array
        nals += units(number(2))
    return nals, length_bytes


def _split(data: bytes, length_bytes: int) -> list[bytes]:
    if not length_bytes:
        return split_annex_b(data)
    nals = []
    at = 0
    while at < len(data):
        start = at + length_bytes
        at = start + int.from_bytes(data[at:start])
        nals.append(data[start:at])
    return nals
