"""Fuzz targets for MPEG-TS, Annex B in UDP, and what captures wrap their video in."""

import contextlib
import io
import math

from receiver.inputs.capture import CapturedVideo
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import captures, h265, link_frames, rtp, transport, video
from wire import sdp
from wire.capture.reader import CaptureReader
from wire.datagram import Datagram
from wire.errors import InputError
from wire.mpegts import tables


def _check(pictures):
    for picture in pictures:
        assert picture.cadence.rate > 0 and 0 <= picture.loss.pictures <= picture.loss.at_most
        list(picture.prediction.references())


def _through_intake(chance, streams, change):
    """Whole streams, with losses and datagrams out of order."""
    while True:
        intake = Intake(PipelineSettings(), Stats(), live=chance.random() < 0.5)
        intake.on_transport_audio = lambda audio: audio.stream.audio
        now = 0.0
        share = chance.choice((0.05, 0.3, 1.0))
        in_rtp = chance.random() < 0.4
        flow = list(enumerate(each for stream in chance.sample(streams, 2) for each in stream))
        for seq, data in sorted(flow, key=lambda each: each[0] + chance.choice((0,) * 30 + (3, 20))):
            now += chance.choice((0.0, 0.001, 0.03, 0.03, 0.2, 0.001, 0.001, 0.5))
            is_mutated = chance.random() < share
            data = change(data) if is_mutated else data
            data = rtp.Sent(0, data, seq, round(now * 90_000), payload_type=33).to_bytes() if in_rtp else data
            if chance.random() < 0.95:
                _check(intake.advance(now) + intake.push(Datagram(data, now, None, captures.SENDER)))
            if is_mutated:
                yield
        _check(intake.advance(math.inf))
        intake.why_no_picture()


def transport_streams(chance, mutated):
    def change(data):
        """Mostly one packet's headers. A table gets a right CRC again, or its parser would never see the change."""
        if chance.random() < 0.2:
            return mutated(data, chance)
        at = 188 * chance.randrange(max(len(data) // 188, 1))
        packet = data[at : at + 188]
        if len(packet) == 188 and transport.pid_of(packet) in (0, 0x1001) and packet[4] < 170:
            start = 6 + packet[4]
            section = mutated(packet[start:-4], chance).ljust(184 - start, b"\0")[: 184 - start]
            packet = packet[:start] + section + tables.crc(section).to_bytes(4)
        else:
            packet = mutated(packet, chance, 32).ljust(188, b"\xff")[:188]
        return data[:at] + packet + data[at + 188 :]

    muxer = transport.Muxer()
    for at in range(len(rtp.clip("b").pictures)):
        muxer.tables({1: [(0x100, 0x1B, b""), (0x101, 0x06, b"\5\4Opus")]})
        muxer.picture(rtp.clip("b"), at, has_length=at % 2, first_bytes=(184, 7)[at % 5 == 0])
        muxer.pes(0x101, bytes(300), 1800 * at, has_length=at % 3 > 0)
    packets = [muxer.packets, *(transport.by_libavformat(each.clip("pyramid")) for each in (rtp, h265))]
    streams = [*map(transport.in_sevens, packets), transport.cut(b"".join(packets[1]), 1472)]
    return _through_intake(chance, streams, change)


def bare_annex_b(chance, mutated):
    clips = [each.clip(kind).pictures for each in (rtp, h265) for kind in ("slices", "pyramid")]
    streams = [[piece for nals in each for piece in transport.cut(video.annex_b([nals]), 600)] for each in clips]
    return _through_intake(chance, streams, lambda data: mutated(data, chance, chance.choice((8, 40, None))))


def capture_wrappings(chance, mutated):
    """One frame of a capture is changed at a time, so that the file itself stays readable."""
    packets = [each.to_bytes() for each in rtp.send(rtp.clip(), rtp.fitting(60))[:10]]
    text = sdp.write(captures.SENDER[0], captures.SENDER[1], 96, rtp.clip().pictures[0][:2]).encode()
    replies = link_frames.message(b"RTSP/1.0 200 OK", text) + b"RTSP/1.0 200 OK\r\nTransport: client_port=5004\r\n\r\n"
    stream = replies + b"".join(link_frames.frame(0, each) for each in packets)
    in_tcp = [frame for _, frame in link_frames.tcp_records(link_frames.segments(stream, 150))]
    in_udp = [link_frames.udp(each) for each in (link_frames.message(b"INVITE sip:a SIP/2.0", text), *packets)]
    in_ts = [link_frames.udp(each) for each in transport.in_sevens(transport.by_libavformat(rtp.clip()))[:3]]
    seeds = [in_tcp, in_udp, in_ts, *([wrap(each) for each in in_udp] for wrap in link_frames.TUNNELS.values())]
    while True:
        frames = list(chance.choice(seeds))
        for _ in range(chance.choice((1, 2, 8))):
            at = chance.randrange(len(frames))
            frame = frames.pop(at)
            at = chance.choice((at, at, at, chance.randint(0, len(frames))))
            frames.insert(at, frame[:34] + mutated(frame[34:], chance, chance.choice((24, 70, None))))
        file = io.BytesIO(link_frames.pcap((at * chance.choice((0.01, 1)), each) for at, each in enumerate(frames)))
        with contextlib.suppress(InputError):
            list(CapturedVideo(CaptureReader(io.BufferedReader(file)), None))
        yield
