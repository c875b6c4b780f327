"""The sound of an RTSP copy, as RTP and RTCP on the time scale of its pictures."""

from __future__ import annotations

import secrets
import time

from receiver.clock import Stamp
from receiver.sound.feed import SoundFeed
from receiver.sound.scheduler import SoundPacket, SoundScheduler
from wire import rtcp, rtp
from wire.sound import mpeg4_generic, payloads
from wire.sound.format import AAC, SoundFormat

MAX_SILENCE_SECONDS = 1.0  # sent at once; after a longer gap the timestamps skip
MAX_PAYLOAD_BYTES = 1200  # so that the server can pass it on over UDP


class SoundSender:
    """What outlasts a session."""

    def __init__(self, feed: SoundFeed) -> None:
        self.buffer = feed.new_buffer()
        self.picture: tuple[Stamp | None, float] = (None, 0.0)  # the latest, and when it is shown
        self._is_refused = False

    @property
    def format(self) -> SoundFormat | None:
        """What is to be announced."""
        return None if self._is_refused else self.buffer.feed.format

    def note_refusal(self) -> None:
        self._is_refused = True
        self.buffer.feed.leave_out("an RTSP server does not take it")


class SoundSource:
    """One session's. Times are those of the pictures."""

    def __init__(self, sender: SoundSender, format: SoundFormat, start: float) -> None:
        self.format = format
        self._sender = sender
        self._start = start
        self._scheduler = SoundScheduler(sender.buffer, format, start, MAX_SILENCE_SECONDS)
        self._payload_type = payloads.type_number(format)
        self._ssrc = secrets.randbits(32)
        self._first_seq = secrets.randbits(16)
        self._first_timestamp = secrets.randbits(32)
        self._packets = 0
        self._octets = 0

    def packets(self, until: float) -> list[bytes]:
        self._scheduler.follow(*self._sender.picture)
        # Servers and players that do not wait for a report take the two tracks' first packets for simultaneous.
        due = [*self._scheduler.begin(), *self._scheduler.take(until)]
        return [packet for each in due for packet in self._packetize(each)]

    def _packetize(self, sound: SoundPacket) -> list[bytes]:
        if self.format.is_g711:
            starts = range(0, len(sound.data), MAX_PAYLOAD_BYTES)
            parts = [(at // self.format.channels, sound.data[at : at + MAX_PAYLOAD_BYTES]) for at in starts]
            return [self._packet(sound.position + offset, part, marker=False) for offset, part in parts]
        if self.format.codec != AAC:
            return [self._packet(sound.position, sound.data, marker=False)]
        fragments = mpeg4_generic.payloads(sound.data, MAX_PAYLOAD_BYTES)
        return [self._packet(sound.position, each, marker=each is fragments[-1]) for each in fragments]

    def _packet(self, position: int, payload: bytes, marker: bool) -> bytes:
        seq = self._first_seq + self._packets
        self._packets += 1
        self._octets += len(payload)
        return rtp.build(marker, self._payload_type, seq, self._first_timestamp + position, self._ssrc, payload)

    def report(self, now: float, cname: str) -> bytes:
        """With the video's CNAME, which tells a player that the two belong together (RFC 3550, 6.5.1)."""
        timestamp = self._first_timestamp + round((now - self._start) * self.format.rate)
        report = rtcp.SenderReport(self._ssrc, rtcp.ntp_time(time.time()), timestamp, self._packets, self._octets)
        return rtcp.build(report, rtcp.SourceDescription(self._ssrc, cname))
