"""The source that is being followed, for one run of its sequence numbers."""

from __future__ import annotations

import math

from receiver.codecs.payloads import PayloadFormat
from receiver.packets.jitter_buffer import JitterBuffer, Link
from receiver.packets.outage import PacketRate
from receiver.packets.packet import Evidence, Packet, bits_apart
from receiver.stats import Reception
from wire import rtp

_RATE_MARK_SECONDS = 1.0  # also the shortest silence that is examined as an outage
_MAX_JITTER_SECONDS = 5.0  # more is a step of the sender's clock
_SAME_SSRC_BITS = 6
_NEXT_FEW = 4


class CurrentSource:
    def __init__(self, first: Packet, payloads: PayloadFormat, link: Link) -> None:
        self.ssrc = first.ssrc
        self.payload_type = first.payload_type
        self.payloads = payloads
        self.buffer = JitterBuffer(first, link, payloads.starts_sequence(first.payload))
        self.last = first  # the latest intact packet that was not late
        self._stats = link.stats
        self._rate = PacketRate()
        self._next_mark = -math.inf

    def pass_through(self, packet: Packet) -> bool:
        """The usual case, kept short: an intact packet of this source whose turn it is. It is then released."""
        if packet.ssrc != self.ssrc or packet.payload_type != self.payload_type or packet.arrival >= self._next_mark:
            return False
        if not packet.payload or self.payloads.is_flagged(packet.payload) or not self.buffer.pass_through(packet):
            return False
        self._note_arrival(packet)
        return True

    def add(self, packet: Packet, confirmed: bool = False) -> bool:
        """For a packet that came intact. False if it is no part of this sequence."""
        if packet.payload and self.payloads.is_flagged(packet.payload):
            packet.damage = Evidence()
        is_silence_over = packet.arrival - self.last.arrival > _RATE_MARK_SECONDS
        if (confirmed or is_silence_over) and (step := self.step_across_outage(packet)) > rtp.MAX_DROPOUT:
            self.buffer.add_after_outage(packet, step)
        elif not self.buffer.add(packet, confirmed):
            packet.damage = None
            return False
        if packet.arrival >= self._next_mark:
            self._rate.mark(packet.arrival, self.buffer.highest)
            self._next_mark = packet.arrival + _RATE_MARK_SECONDS
        if packet.is_original and not packet.is_late:
            self._note_arrival(packet)
        return True

    def _note_arrival(self, packet: Packet) -> None:
        """RFC 3550, A.8."""
        last = self.last
        deviation = packet.arrival - last.arrival
        if packet.timestamp != last.timestamp:
            deviation = abs(deviation - rtp.ticks_between(last.timestamp, packet.timestamp) / rtp.CLOCK_RATE)
        if deviation < _MAX_JITTER_SECONDS:
            self._stats.jitter += (abs(deviation) - self._stats.jitter) / 16
        self.last = packet

    def step(self, packet: Packet) -> int:
        """How far it lies beyond the highest packet so far."""
        return self.buffer.index(packet.seq) - self.buffer.highest

    def step_across_outage(self, packet: Packet) -> int:
        """The same with its wraps, if the source has only been out of reach and has kept counting; otherwise 0."""
        if packet.ssrc != self.ssrc or packet is self.last:
            return 0
        return self._rate.step_across(self.last, self.buffer.highest, packet)

    def resembles(self, damaged: Packet) -> bool:
        """A burst that ruins the SSRC has most likely spared the sequence number."""
        if bits_apart(damaged.ssrc, self.ssrc) <= _SAME_SSRC_BITS:
            return True
        return 0 < self.step(damaged) <= _NEXT_FEW and damaged.payload_type == self.payload_type

    def shares_sequence_with(self, packet: Packet) -> bool:
        """For a packet of another payload type."""
        is_near = abs(self.step(packet)) < rtp.MAX_MISORDER or self.buffer.awaits(packet)
        return is_near and not self.buffer.contradicts(packet)

    def is_of_last_picture(self, packet: Packet) -> bool:
        return packet.timestamp == self.last.timestamp

    def is_renamed_by(self, packet: Packet) -> bool:
        """After a collision a source takes a new SSRC (RFC 3550, 8.2), and may go on with the same picture."""
        return packet.ssrc != self.ssrc and self.is_of_last_picture(packet) and 0 < self.step(packet) < rtp.MAX_MISORDER

    def rename(self, ssrc: int) -> None:
        self.ssrc = ssrc
        self.buffer.first = self.buffer.highest + 1
        self.buffer.lost = 0

    def reception(self) -> Reception:
        buffer = self.buffer
        return Reception(
            ssrc=self.ssrc,
            highest_seq=max(buffer.highest, 0),
            expected=buffer.highest - buffer.first + 1,
            lost=buffer.lost,
            jitter=round(self._stats.jitter * rtp.CLOCK_RATE),
        )
