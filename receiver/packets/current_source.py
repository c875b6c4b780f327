"""The source that is being followed, for one run of its sequence numbers."""

from __future__ import annotations

import math

from receiver.codecs.payloads import PayloadFormat
from receiver.packets.jitter_buffer import JitterBuffer
from receiver.packets.link import Link
from receiver.packets.outage import PacketRate, clocks_agree
from receiver.packets.packet import Evidence, Origin, Packet, bits_apart
from receiver.stats import Reception
from wire import rtp

_RATE_MARK_SECONDS = 1.0  # also the shortest silence that is examined as an outage
_MAX_JITTER_SECONDS = 5.0  # more is a step of the sender's clock
_SAME_SSRC_BITS = 6
_NEXT_FEW = 4
_RECENT_SECONDS = 15  # beyond the longest time to heal


class CurrentSource:
    def __init__(self, first: Packet, payloads: PayloadFormat, link: Link) -> None:
        self.ssrc = first.ssrc
        self.payload_type = first.payload_type
        self.payloads = payloads
        self.clock_rate = link.settings.clock_rate
        self.buffer = JitterBuffer(first, link, payloads.starts_sequence(first.payload))
        self.first_arrival = first.arrival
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

    @property
    def run_deadline(self) -> float:
        """Until when a run may follow `last`."""
        if not self.is_source_of(self.last) or not self.buffer.ends_with(self.last):
            return -math.inf
        return min(self._next_mark, self.last.arrival + _RATE_MARK_SECONDS)

    def add_run(self, run: list[Packet]) -> bool:
        """True if its turn has come. It is then released."""
        jitter = self._stats.jitter
        before = self.last.arrival
        for packet in run:  # as in `_note_arrival`, with one timestamp
            jitter += (packet.arrival - before - jitter) / 16
            before = packet.arrival
        self._stats.jitter = jitter
        self.last = run[-1]
        return self.buffer.add_run(run)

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

    def assume_no_video(self, index: int, timestamp: int, witness: Packet) -> None:
        """Puts an empty packet in place of a lost one that, as `witness` shows, held no video."""
        empty = Packet(
            data=b"",
            arrival=witness.arrival,
            marker=False,
            payload_type=witness.payload_type,
            seq=index % rtp.SEQUENCE_MODULUS,
            timestamp=timestamp,
            ssrc=self.ssrc,
            payload=b"",
            payload_offset=0,
            origin=Origin.ASSUMED,
        )
        if index <= self.buffer.highest + rtp.MAX_MISORDER:
            self.buffer.add_assumed(empty, index)

    def _note_arrival(self, packet: Packet) -> None:
        """RFC 3550, A.8."""
        last = self.last
        deviation = packet.arrival - last.arrival
        if packet.timestamp != last.timestamp:
            deviation = abs(deviation - rtp.ticks_between(last.timestamp, packet.timestamp) / self.clock_rate)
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
        return self._rate.step_across(self.last, self.buffer.highest, packet, self.clock_rate)

    def is_source_of(self, packet: Packet) -> bool:
        return packet.ssrc == self.ssrc and packet.payload_type == self.payload_type

    def is_recent(self, timestamp: int) -> bool:
        return abs(rtp.ticks_between(self.last.timestamp, timestamp)) <= _RECENT_SECONDS * self.clock_rate

    def has_room_for(self, recovered: Packet) -> bool:
        """Whether a resent or rebuilt packet may go where its number says. If its turn has passed, the buffer knows."""
        buffer = self.buffer
        if self.step(recovered) > 0:
            return clocks_agree(self.last, recovered, self.clock_rate, slack=1 + recovered.arrival - self.last.arrival)
        is_past = buffer.has_passed(buffer.index(recovered.seq)) and self.is_recent(recovered.timestamp)
        return is_past or buffer.awaits(recovered) or buffer.has(recovered)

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
        self.buffer.ledger.lost = 0

    def reception(self) -> Reception:
        buffer = self.buffer
        return Reception(
            ssrc=self.ssrc,
            highest_seq=max(buffer.highest, 0),
            expected=buffer.highest - buffer.first + 1,
            lost=buffer.ledger.lost,
            jitter=round(self._stats.jitter * self.clock_rate),
        )
