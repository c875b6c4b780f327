"""A sender that can be made to do anything, and ways to play what it sends."""

import functools
import math
import struct
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from receiver.daemon import inputs
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from receiver.packets.packet import flipped
from receiver.pipeline.intake import Intake
from receiver.pipeline.offline import Pipeline
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import captures, h264, video
from wire import tag
from wire.codecs import looks_like_h265
from wire.datagram import Datagram, word_sum

STEP, GOP, SSRC = 3000, 12, 0x5EED_CAFE
START, END = 0x80, 0x40
KINDS = {
    "slices": ("high", "slices=3"),
    "one slice": ("baseline", ""),
    "small slices": ("baseline", "slice-max-size=150"),
    "b": ("main", "slices=2:bframes=2:b-adapt=0:b-pyramid=none"),
    "pyramid": ("high", "bframes=3:b-adapt=0:b-pyramid=normal:ref=3"),
    "open gop": ("high", "bframes=2:b-adapt=0:open-gop=1"),
    "refresh": ("high", "slices=2:intra-refresh=1:ref=1"),
    "all intra": ("high", "keyint=1:qp=36"),
    "mbaff": ("high", "slices=3:interlaced=1"),
    "4:4:4": ("high444", "slices=3", "yuv444p"),
    "10-bit": ("high10", "slices=3", "yuv420p10le"),
}


class Clip(NamedTuple):
    pictures: list  # the NAL units of each, in decoding order
    shown: list  # each one's place in display order
    frames: list  # as libavcodec decodes them: the bytes of all planes

    def __add__(self, other):
        shown = self.shown + [len(self.shown) + each for each in other.shown]
        return Clip(self.pictures + other.pictures, shown, self.frames + other.frames)


def decode(pictures, codec="h264"):
    decoder = av.CodecContext.create(codec, "r")
    decoder.thread_count = 1
    frames = [frame for nals in pictures for frame in decoder.decode(av.Packet(video.annex_b([nals])))]
    return [b"".join(map(_visible, frame.planes, frame.format.components)) for frame in frames + decoder.decode(None)]


def _visible(plane, component):
    rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
    return rows[:, : plane.width * (1 + (component.bits > 8))].tobytes()


@functools.cache
def clip(kind="slices", count=3 * GOP + 2, size=(176, 144), x264=""):
    profile, options, *pixel_format = KINDS[kind]
    options = f"qp=28:keyint={GOP}:scenecut=0:{options}:{x264}".replace("::", ":")
    pictures, shown = video.encode(video.moving_clip(count, *size), profile, options, *pixel_format)
    return Clip(pictures, shown, decode(pictures))


@dataclass(frozen=True)
class Sent:
    picture: int  # in decoding order; it sets the time of arrival
    payload: bytes
    seq: int = 0
    timestamp: int = 0
    marker: bool = False
    ssrc: int = SSRC
    payload_type: int = 96
    csrcs: int = 0
    extension: bytes = b""
    padding: int = 0
    tagged: bool = False
    flips: tuple = ()  # bit offsets
    raw: bool = False  # the payload is the whole datagram

    def but(self, **changes):
        return replace(self, **changes)

    @property
    def is_slice(self):
        if looks_like_h265(self.payload):
            return (self.payload[2] & 0x3F if self.payload[0] == 0x62 else self.payload[0] >> 1) < 32
        return self.payload[self.payload[0] & 0x1F == 28] & 0x1F in (1, 5)

    def to_bytes(self):
        if self.raw:
            return self.payload
        first = 0x80 | bool(self.padding) << 5 | bool(self.extension) << 4 | self.csrcs
        counters = self.seq & 0xFFFF, self.timestamp & 0xFFFF_FFFF, self.ssrc
        data = struct.pack("!BBHII", first, self.marker << 7 | self.payload_type, *counters) + b"csrc" * self.csrcs
        data += self.extension + self.payload + (bytes([self.padding]) * self.padding)
        return tag.add(data) if self.tagged else data


def fragments(nal, size):
    """FU-A payloads, each with `size` bytes of the NAL unit."""
    pieces = [nal[at : at + size] for at in range(1, len(nal), size)] or [b""]
    flags = [START * (at == 0) | END * (at == len(pieces) - 1) | nal[0] & 0x1F for at in range(len(pieces))]
    return [bytes([nal[0] & 0x60 | 28, flag]) + piece for flag, piece in zip(flags, pieces, strict=True)]


def aggregate(nals, header=0x78):
    return bytes([header]) + b"".join(len(nal).to_bytes(2) + nal for nal in nals)


def each_nal(pack):
    return lambda nals: [payload for nal in nals for payload in pack(nal)]


def fitting(size):
    return each_nal(lambda nal: [nal] if len(nal) <= size else fragments(nal, size))


def renumbered(packets, first=7000):
    return [packet.but(seq=first + at) for at, packet in enumerate(packets)]


def send(source, pack=None):
    """What an orderly sender sends. `pack` makes one picture's payloads from its NAL units."""
    packets = []
    for picture, (nals, shown) in enumerate(zip(source.pictures, source.shown, strict=True)):
        payloads = (pack or fitting(500))(nals)
        for at, payload in enumerate(payloads, 1):
            packets.append(Sent(picture, payload, 0, 900_000 + STEP * shown, marker=at == len(payloads)))
    return renumbered(packets)


def datagrams(packets, checksum=True):
    result, now = [], 0.0
    for packet in packets:
        now, data = max(now + 1e-5, packet.picture / 30), packet.to_bytes()
        result.append(Datagram(flipped(data, packet.flips), now, word_sum(data) if checksum else None, captures.SENDER))
    return result


class Played:
    def __init__(self):
        self.frames, self.details, self.stats = [], [], None

    def add(self, frame):
        self.frames.append(b"".join(plane.tobytes() for plane in frame.planes))
        self.details.append(replace(frame, planes=()))

    def matches(self, source):
        """For each frame, the index of the source's frame that it equals, or None."""
        known = {frame: index for index, frame in enumerate(source.frames)}
        return [known.get(frame) for frame in self.frames]

    def is_exactly(self, source, start=0):
        assert self.matches(source) == [{f: i for i, f in enumerate(source.frames)}[f] for f in source.frames[start:]]


def _run(feed, settings):
    played = Played()
    with Pipeline(PipelineSettings(**settings), played.add) as pipeline:
        feed(pipeline)
        pipeline.finish()
    played.stats = pipeline.stats
    assert not any(played.stats.worker_restarts.values())
    return played


def play(packets, checksum=True, **settings):
    """With a live stream's intake, on the packets' own clock."""

    def feed(pipeline):
        pipeline._core._intake = Intake(PipelineSettings(**settings), pipeline.stats, live=True)
        for datagram in datagrams(packets, checksum):
            pipeline._core.advance(datagram.arrival, 0.0)
            pipeline.push(datagram)

    return _run(feed, settings)


def play_capture(packets, **settings):
    """As `rtpmend receive` plays a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = captures.write(Path(folder, "sent.pcap"), [(each, captures.TARGET) for each in datagrams(packets)])
        with MediaFile(FileSource(str(path))) as recording:
            return _run(lambda pipeline: list(inputs.play(recording, pipeline)), settings)


def plays_exactly(packets, source, start=0, **settings):
    for way in (play_capture, play):
        played = way(packets, **settings)
        played.is_exactly(source, start)
    return played


def damaged(packets, seed, ber=0.0, burst=1, loss=0.0):
    """Headers are not spared. The first and last pictures are, so that the number of frames is certain."""
    chance, result = np.random.default_rng(seed), []
    for packet in packets:
        if packets[0].picture < packet.picture < packets[-1].picture:
            if chance.random() < loss:
                continue
            bits, flips = 8 * len(packet.to_bytes()), set()
            for start in chance.integers(0, bits, chance.binomial(bits, 2 * ber / (burst + 1))).tolist():
                flips |= {start, *(at for at in range(start + 1, min(start + burst, bits)) if chance.random() < 0.5)}
            packet = packet.but(flips=tuple(flips))
        result.append(packet)
    return result


def clip_of(name):
    """A third party's stream."""
    nals = h264.read_stream(name)
    intake = Intake(PipelineSettings(), Stats(), live=False)
    coded = [picture for nal in nals for picture in intake.push_nal(nal)] + intake.advance(math.inf)
    pictures = [[*each.coded.parameter_sets, *(part.data for part in each.coded.slices)] for each in coded]
    return Clip(pictures, list(range(len(pictures))), decode(pictures))
