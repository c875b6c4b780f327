"""The sender's side of RTCP, with no sockets or clocks: its reports, and its answers to the receivers' requests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from sender.history import History
from wire import rtcp, rtp
from wire.errors import MalformedError
from wire.packetizer import Packetizer


@dataclass
class SenderCounts:
    pictures: int = 0
    keyframes: int = 0
    packets: int = 0  # first transmissions
    sent_bytes: int = 0
    repairs: int = 0
    resent: int = 0
    keyframe_requests: int = 0
    reported_lost: int | None = None  # from the latest receiver report
    round_trip: float | None = None  # seconds


class Control:
    """`now` is a steady clock's time and `wall` is Unix time, both in seconds."""

    def __init__(self, packetizer: Packetizer, counts: SenderCounts, request_keyframe: Callable[[], None]) -> None:
        self._packetizer = packetizer
        self._counts = counts
        self._request_keyframe = request_keyframe
        self._identity = rtcp.SourceDescription(packetizer.ssrc, rtcp.random_cname())
        self._history = History()
        self._last_full_intra_request: rtcp.FullIntraRequest | None = None

    def remember(self, packet: bytes, now: float) -> None:
        self._history.remember(packet, now)

    def report(self, wall: float, rtp_timestamp: int, leaving: bool = False) -> bytes:
        source = self._packetizer
        report = rtcp.SenderReport(
            source.ssrc, rtcp.ntp_time(wall), rtp_timestamp, source.packet_count, source.octet_count
        )
        if leaving:
            return rtcp.build(report, self._identity, rtcp.Goodbye((source.ssrc,)))
        return rtcp.build(report, self._identity)

    def receive(self, data: bytes, now: float, wall: float) -> list[bytes]:
        """The packets to send again, exactly as they were: an ordinary receiver takes them for late ones."""
        try:
            messages = rtcp.parse(data)
        except MalformedError:
            return []
        ssrc = self._packetizer.ssrc
        packets: list[bytes] = []
        for message in messages:
            match message:
                case rtcp.SenderReport(blocks=blocks) | rtcp.ReceiverReport(blocks=blocks):
                    for block in blocks:
                        if block.ssrc == ssrc:
                            self._read_block(block, wall)
                case rtcp.Nack() if message.media_ssrc == ssrc:
                    packets += filter(None, (self._resend(seq, now) for seq in message.seqs))
                case rtcp.PictureLoss() if message.media_ssrc == ssrc:
                    self._keyframe()
                case rtcp.FullIntraRequest() if message.media_ssrc == ssrc and message != self._last_full_intra_request:
                    self._last_full_intra_request = message
                    self._keyframe()
        return packets

    def _keyframe(self) -> None:
        self._counts.keyframe_requests += 1
        self._request_keyframe()

    def _read_block(self, block: rtcp.ReportBlock, wall: float) -> None:
        self._counts.reported_lost = block.lost
        if block.last_sr:  # RFC 3550, 6.4.1
            answered = block.last_sr + block.delay_since_sr
            units = rtp.signed_distance(rtcp.short_ntp(rtcp.ntp_time(wall)), answered, 1 << 32)
            self._counts.round_trip = max(0, units) / rtcp.SHORT_NTP_RATE

    def _resend(self, seq: int, now: float) -> bytes | None:
        packet = self._history.resend(self._packetizer.ssrc, seq, now)
        if packet is None:
            return None
        self._counts.resent += 1
        # Under the same SSRC, it is one more packet transmitted (RFC 3550, 6.4.1).
        self._packetizer.packet_count += 1
        self._packetizer.octet_count += len(rtp.parse(packet).payload)
        return packet
