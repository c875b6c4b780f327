"""Mutated sound, from its SDP and packets through to the packets of a track."""

import contextlib

from receiver.clock import SourceClock, Stamp
from receiver.sound.captured import CapturedSound
from receiver.sound.feed import SoundFeed
from receiver.sound.scheduler import SoundScheduler
from receiver.sound.transport import TransportSound
from tests.support import captures, sound
from tests.support.recording import DAY
from wire import rtp, sdp
from wire.errors import InputError
from wire.mpegts.audio import AudioPes
from wire.mpegts.tables import ElementaryStream

_LATM = "m=audio 5006 RTP/AVP 97\na=rtpmap:97 MP4A-LATM/16000\na=fmtp:97 cpresent={};config=400028103fc0\n"
_LATM_ELEMENT = bytes.fromhex("200014081fe0100b08")  # with its configuration
_PES_SEEDS = {
    ElementaryStream(1, 0x0F): bytes.fromhex("fff16040013ffc0161") * 3,
    ElementaryStream(1, 0x11): (bytes.fromhex("56e009") + _LATM_ELEMENT) * 3,
    ElementaryStream(1, 0x06, ((0x05, b"Opus"),)): bytes.fromhex("7fe003f8fffe 7ffc03000100020100f8fffe"),
    ElementaryStream(1, 0x90): bytes(160),
}


def _sessions():
    """(SDP, flow)"""
    for name, kind in sound.KINDS.items():
        yield f"m=audio 5006 RTP/AVP {kind.payload_type}\n{kind.attributes}", sound.flow(name, 2, [1])
    for is_in_band, payload in enumerate([b"\2\1a", _LATM_ELEMENT]):
        flow = sound.flow("AAC at 8 kHz", 2, [1])
        yield _LATM.format(is_in_band), [(e._replace(payload=e.payload[:12] + payload), to) for e, to in flow]


def rtp_sound(chance, mutated):
    sessions = list(_sessions())
    while True:
        text, flow = chance.choice(sessions)
        feed = SoundFeed()
        scheduler = None
        position = -1
        buffer = feed.new_buffer()
        captured = CapturedSound(feed)
        clock = SourceClock(rtp.CLOCK_RATE, 0, DAY)
        feed.leave_out = lambda *_: None
        with contextlib.suppress(InputError):
            lines = mutated(text.encode(), chance) if chance.random() < 0.5 else text.encode()
            captured.describe(sdp.read(b"m=video 5004 RTP/AVP 96\n" + lines))
        for datagram, target in sound.reports() + flow:
            if chance.random() < 0.3:
                datagram = datagram._replace(payload=mutated(datagram.payload, chance, 24), sent_sum=None)
            captured.push(datagram, target, captures.SENDER, captures.TARGET)
            if feed.format:
                scheduler = scheduler or SoundScheduler(buffer, feed.format, 0.0, max_silence=10)
                now = datagram.arrival - DAY
                scheduler.follow(Stamp(clock, now), now)
                for packet in scheduler.take(now):
                    assert packet.data and position < packet.position <= (now + 1.5) * scheduler.format.rate
                    position = packet.position
            yield


def transport_sound(chance, mutated):
    while True:
        feed = SoundFeed()
        buffer = feed.new_buffer()
        track = TransportSound(feed)
        feed.leave_out = lambda *_: None
        stream, seed = chance.choice(list(_PES_SEEDS.items()))
        track.follow_stamp(Stamp(SourceClock(rtp.CLOCK_RATE, 0, 0.0), 0.0))
        track.push(AudioPes(stream, 0, seed, 0.0, follows_gap=False))
        assert buffer.first
        for at in range(100):
            pts = chance.choice((None, 500 * at, 500 * at, chance.getrandbits(33)))
            track.push(AudioPes(stream, pts, mutated(seed, chance), 0.0, follows_gap=chance.random() < 0.1))
            assert buffer.last.data and buffer.last.samples > 0
            yield
