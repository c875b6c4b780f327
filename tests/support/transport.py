"""Transport streams, from libavformat's muxer and from a plain one that can be made to do odd things."""

import io
import itertools
from fractions import Fraction

import av

from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from tests.support import captures, h265, rtp, video
from wire.codecs import looks_like_h265
from wire.datagram import Datagram, word_sum

VIDEO_PID = 0x100
NULL = b"\x47\x1f\xff\x10" + b"\xff" * 184
CLIPS = {"h264": rtp.clip, "hevc": h265.clip}
_DELAY = 3  # pictures from DTS to PTS, which is enough for any B picture


def codec_of(source):
    return "hevc" if looks_like_h265(source.pictures[0][0]) else "h264"


def by_libavformat(source, **options):
    """The transport packets."""
    file = io.BytesIO()
    with av.open(file, "w", "mpegts", options) as container:
        stream = container.add_mux_stream(codec_of(source), rate=30, width=176, height=144)
        for at, (nals, shown) in enumerate(zip(source.pictures, source.shown, strict=True)):
            packet = av.Packet(video.annex_b([nals]))
            packet.stream, packet.time_base = stream, Fraction(1, 30)
            packet.dts, packet.pts, packet.is_keyframe = at, shown + _DELAY, at % rtp.GOP == 0
            container.mux(packet)
    return cut(file.getvalue(), 192 if options.get("mpegts_m2ts_mode") else 188)


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def pid_of(packet):
    return int.from_bytes(packet[1:3]) & 0x1FFF


def picture_starts(packets):
    return [at for at, each in enumerate(packets) if pid_of(each) == VIDEO_PID and each[1] & 0x40]


def _crc(data):
    value = 0xFFFF_FFFF
    for byte in data:
        value ^= byte << 24
        for _ in range(8):
            value = (value << 1 ^ 0x1_04C1_1DB7) if value >> 31 else value << 1
    return value.to_bytes(4)


def _time(prefix, ticks):
    ticks %= 1 << 33
    return (
        prefix << 36 | ticks >> 30 << 33 | (ticks >> 15 & 0x7FFF) << 17 | (ticks & 0x7FFF) << 1 | 0x1_0001_0001
    ).to_bytes(5)


class Muxer:
    def __init__(self):
        self.packets = []
        self.counters = {}

    def add(self, pid, data, flags=0, first_bytes=184):
        """`flags` are those of the first packet's adaptation field."""
        first = min(first_bytes, 182 if flags else 184)
        for at, piece in enumerate([data[:first], *cut(data[first:], 184)]):
            room = 184 - len(piece)
            adaptation = (bytes([room - 1, 0 if at else flags]) + b"\xff" * room)[:room] if room else b""
            counter = self.counters[pid] = (self.counters.get(pid, -1) + 1) % 16
            head = b"\x47" + (pid | (at == 0) << 14).to_bytes(2) + bytes([0x10 | bool(room) << 5 | counter])
            self.packets.append(head + adaptation + piece)

    def section(self, pid, table_id, number, version, body):
        head = bytes([table_id]) + (0xB000 | len(body) + 9).to_bytes(2) + number.to_bytes(2)
        head += bytes([0xC1 | version << 1, 0, 0])
        self.add(pid, b"\0" + head + body + _crc(head + body))

    def tables(self, programs, version=0, order=iter):
        """`programs` has, by number, each one's streams as (PID, type, descriptors)."""
        self.section(0, 0, 1, version, b"".join(each.to_bytes(2) + (0xF000 + each).to_bytes(2) for each in programs))
        for number in order(programs):
            entries = (
                bytes([kind]) + (0xE000 | pid).to_bytes(2) + (0xF000 | len(more)).to_bytes(2) + more
                for pid, kind, more in programs[number]
            )
            self.section(0x1000 + number, 2, number, version, b"\xe1\0\xf0\0" + b"".join(entries))

    def pes(self, pid, data, pts, dts=None, has_length=False, stream_id=0xE0, **options):
        times = _time(2, pts) if dts is None else _time(3, pts) + _time(1, dts)
        rest = bytes([0x80, 0x80 if dts is None else 0xC0, len(times)]) + times + data
        self.add(pid, b"\0\0\1" + bytes([stream_id]) + (len(rest) * has_length).to_bytes(2) + rest, **options)

    def picture(self, source, at, pid=VIDEO_PID, start=900_000, **options):
        pts, dts = start + rtp.STEP * (source.shown[at] + _DELAY), start + rtp.STEP * at
        self.pes(pid, video.annex_b([source.pictures[at]]), pts, dts, **options)

    def play(self, source, pid=VIDEO_PID, version=0, **options):
        for at in range(len(source.pictures)):
            if at % 3 == 0:
                self.tables({1: [(pid, stream_type(source), b"")]}, version)
            self.picture(source, at, pid, **options)
        return self.packets


def stream_type(source):
    return 0x24 if codec_of(source) == "hevc" else 0x1B


def in_sevens(packets):
    return [b"".join(each) for each in cut(packets, 7)]


def timed(payloads, seconds, in_rtp=False, payload_type=33):
    """As evenly paced datagrams. A payload of None is lost."""
    result = []
    for at, data in enumerate(payloads):
        now = seconds * at / len(payloads)
        if data is not None and in_rtp:
            data = rtp.Sent(0, data, 65_500 + at, round(now * 90_000), payload_type=payload_type).to_bytes()
        if data is not None:
            result.append(Datagram(data, now, word_sum(data), captures.SENDER))
    return result


def play(datagrams, live=False, **settings):
    def feed(pipeline):
        pipeline._core._intake = Intake(PipelineSettings(**settings), pipeline.stats, live=live)
        for datagram in datagrams:
            if live:
                pipeline._core.advance(datagram.arrival, 0.0)
            pipeline.push(datagram)

    return rtp._run(feed, settings)


def trusted(played):
    return [each.state in ("intact", "repaired") and not each.inherits_damage for each in played.details]


def lies(played, source):
    """The frames that are trusted, and are none of the source's."""
    wrong = (ok and match is None for ok, match in zip(trusted(played), played.matches(source), strict=True))
    return list(itertools.compress(itertools.count(), wrong))
