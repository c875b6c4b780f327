"""Follows one source on a port that may carry others, and follows it through restarts.

A packet that is no part of the current sequence waits among the strangers. A stranger takes over once its intact
packets look like H.264 and the current source has fallen silent; what it sent meanwhile is then played, not lost.
The current source under a new payload type is such a stranger too, until it is clear that this is not FEC.
"""

from __future__ import annotations

import heapq
import logging
import math
from collections import deque

from receiver.codecs.payload_kind import ADVICE, H264, classify, starts_sequence
from receiver.packets.candidate_source import CandidateSource
from receiver.packets.jitter_buffer import MAX_DROPOUT, MAX_STEP, JitterBuffer
from receiver.packets.packet import Evidence, Packet, bits_apart
from receiver.stats import Reception, Stats
from wire import rtp

log = logging.getLogger(__name__)

MAX_STRANGERS = 16
MAX_DAMAGED_STRANGERS = 256
RESTART_SILENCE, RESTART_PICTURES = 0.25, 3  # either shows that the current source has stopped
RIVAL_SILENCE = 2.0  # the same, against a source that has been running beside it
STRANGER_SECONDS = 5.0
_FIRST_DYNAMIC_TYPE = 35  # those below are assigned to other codecs (RFC 3551)
_SAME_SSRC_BITS = 6


class SourceTracker:
    def __init__(self, latency: float, wait_at_damage: bool, payload_types: frozenset[int], stats: Stats) -> None:
        self.payload_types = payload_types
        self.foreign_kind: str | None = None  # what came instead of H.264
        self._latency, self._wait_at_damage, self._stats = latency, wait_at_damage, stats
        self._buffer: JitterBuffer | None = None
        self._ssrc = self._payload_type = -1
        self._former: tuple[int, JitterBuffer, float] | None = None  # SSRC, buffer and end, before a restart
        self._rewound_to = -1  # the sequence number that would confirm a step back
        self._last: Packet | None = None  # the current source's latest intact packet
        self._strangers: dict[tuple[int, int], CandidateSource] = {}
        self._damaged: deque[Packet] = deque()
        self._released: list[Packet] = []

    def push(self, packet: Packet) -> None:
        buffer = self._buffer
        if packet.damage:
            if buffer and self._resembles(packet, buffer):
                buffer.add(packet)
            else:
                self._keep_damaged(packet)
        elif buffer and packet.ssrc == self._ssrc:
            self._push_own(packet, buffer)
        elif not self._is_straggler(packet):
            self._meet(packet)

    def _push_own(self, packet: Packet, buffer: JitterBuffer) -> None:
        highest, confirms = buffer.highest, packet.seq == self._rewound_to and packet.payload_type == self._payload_type
        self._rewound_to = -1
        if self._former and (confirms or buffer.index(packet.seq) != highest + 1) and self._is_straggler(packet):
            return
        if confirms:
            self._meet(packet, is_rewind=True)
        elif not self._add(packet, buffer):
            if packet.payload_type == self._payload_type and buffer.contradicts(packet):
                self._rewound_to = (packet.seq + 1) % rtp.SEQUENCE_MODULUS
            self._meet(packet)
        elif (self._strangers or self._damaged) and buffer.highest > highest:
            self._take_in_forerunners(packet, buffer)
            self._outlast_strangers(packet.arrival)

    def _take_in_forerunners(self, packet: Packet, buffer: JitterBuffer) -> None:
        """Packets that seemed too far ahead are vouched for by the one before them."""
        if (own := self._strangers.get(self._key())) and len(own.packets) < MAX_STEP:
            for ahead in sorted(own.packets, key=lambda each: buffer.index(each.seq)):
                if buffer.index(ahead.seq) == buffer.highest + 1 and ahead.timestamp == packet.timestamp:
                    self._add(own.take(ahead), buffer)
        for stranger in self._strangers.values():
            if stranger.is_retyped and stranger.ssrc == self._ssrc:
                for overtaken in [each for each in stranger.packets if buffer.awaits(each)]:
                    self._add(stranger.take(overtaken), buffer)

    def _is_straggler(self, packet: Packet) -> bool:
        """Packets from before a restart may come after it."""
        if self._former and packet.arrival > self._former[2] + RESTART_SILENCE:
            self._former = None
        return bool(self._former and packet.ssrc == self._former[0] and self._former[1].discard_if_past(packet))

    def release(self, now: float) -> list[Packet]:
        """The packets whose turn has come. At `math.inf`, all of them."""
        if now == math.inf:
            while self._adopt_any(now):
                pass
            self._forget(now)
        released, self._released = self._released, []
        if self._buffer:
            self._buffer.release(now, released)
        return released

    @property
    def deadline(self) -> float:
        return self._buffer.deadline if self._buffer else math.inf

    def missing(self) -> list[int]:
        return self._buffer.missing() if self._buffer else []

    def reception(self) -> Reception | None:
        if not (buffer := self._buffer):
            return None
        jitter = round(self._stats.jitter * rtp.CLOCK_RATE)
        return Reception(self._ssrc, max(buffer.highest, 0), buffer.highest - buffer.first + 1, buffer.lost, jitter)

    def _key(self) -> tuple[int, int]:
        return self._ssrc, self._payload_type

    def _resembles(self, packet: Packet, buffer: JitterBuffer) -> bool:
        """A burst that ruins the SSRC has most likely spared the sequence number."""
        near = bits_apart(packet.ssrc, self._ssrc) <= _SAME_SSRC_BITS
        return near or (
            0 < buffer.index(packet.seq) - buffer.highest <= 4 and packet.payload_type == self._payload_type
        )

    def _add(self, packet: Packet, buffer: JitterBuffer, confirmed: bool = False, may_wait: bool = True) -> bool:
        if packet.payload_type != self._payload_type:
            if packet.payload_type in self.payload_types or starts_sequence(packet.payload):
                self._payload_type = packet.payload_type
            elif abs(buffer.index(packet.seq) - buffer.highest) < MAX_STEP and not buffer.contradicts(packet):
                if may_wait and self._may_be_retyped(packet, buffer):
                    return False
                packet.payload = b""  # such as FEC: it only takes up a sequence number
            else:
                return False
        if not buffer.add(packet, confirmed):
            return False
        if packet.payload and packet.payload[0] & 0x80:
            packet.damage = Evidence()  # the F bit (RFC 6184, 5.3)
        if last := self._last:  # RFC 3550, A.8
            sent_apart = rtp.signed_distance(packet.timestamp, last.timestamp, rtp.TIMESTAMP_MODULUS) / rtp.CLOCK_RATE
            deviation = abs(packet.arrival - last.arrival - sent_apart)
            if deviation < STRANGER_SECONDS:
                self._stats.jitter += (deviation - self._stats.jitter) / 16
        self._last = packet
        return True

    def _may_be_retyped(self, packet: Packet, buffer: JitterBuffer) -> bool:
        """A source may change its payload type at any packet, but not to one that its SDP lacks (RFC 3550, 5.1)."""
        if self.payload_types or buffer.index(packet.seq) <= buffer.highest:
            return False
        waiting = self._strangers.get((packet.ssrc, packet.payload_type))
        return bool(waiting and waiting.packets) or classify(packet.payload) == H264

    def _keep_damaged(self, packet: Packet) -> None:
        if len(self._damaged) == MAX_DAMAGED_STRANGERS:
            self._damaged.popleft()
            self._stats.packets["invalid"] += 1
        self._damaged.append(packet)

    def _meet(self, packet: Packet, is_rewind: bool = False) -> None:
        key = packet.ssrc, packet.payload_type
        if key not in self._strangers:
            self._forget(packet.arrival)
            if len(self._strangers) == MAX_STRANGERS:
                least = min(self._strangers, key=lambda other: self._strangers[other].survey.payloads)
                self._discard(self._strangers.pop(least), math.inf)
            self._strangers[key] = CandidateSource(packet)
        stranger = self._strangers[key]
        self._stats.packets["invalid"] += stranger.add(packet)
        stranger.is_rewind = is_rewind
        stranger.is_retyped = packet.ssrc == self._ssrc and packet.payload_type != self._payload_type
        kind = stranger.survey.kind()
        if kind in ADVICE and stranger.is_clear() and not self._buffer and kind != self.foreign_kind:
            self.foreign_kind = kind
            log.warning("source %#010x, payload type %d: %s", *key, ADVICE[kind])
        if self._may_take_over(stranger, packet.arrival):
            while self._adopt_any(packet.arrival, stranger):
                pass

    def _is_wanted(self, stranger: CandidateSource, now: float) -> bool:
        payload_type, kind = stranger.payload_type, stranger.survey.kind()
        expected = payload_type in self.payload_types or (stranger.ssrc, payload_type) == self._key()
        if not stranger.packets or (kind != H264 and (kind or not expected)):
            return False
        if self._last and payload_type != self._payload_type and not expected:
            return stranger.has_sequence_start or self._has_changed_type(stranger, now)
        if self.payload_types and payload_type not in self.payload_types and not stranger.has_sequence_start:
            return False
        if payload_type < _FIRST_DYNAMIC_TYPE and payload_type != self._payload_type and not expected:
            return stranger.has_sequence_start
        return stranger.has_sequence_start or (stranger.has_slices and (stranger.is_clear() or now == math.inf))

    def _has_changed_type(self, stranger: CandidateSource, now: float) -> bool:
        """FEC may look like video, but does not go on for pictures in a row with no video between."""
        last = stranger.packets[-1]
        lasted = stranger.pictures >= RESTART_PICTURES or (now == math.inf and not self._goes_on(last))
        return lasted and stranger.has_slices and not self.payload_types and self._follows_outage(last)

    def _goes_on(self, packet: Packet) -> bool:
        """Whether it is of the current source's last picture."""
        return self._last is not None and packet.timestamp == self._last.timestamp

    def _may_take_over(self, stranger: CandidateSource, now: float) -> bool:
        if stranger.is_rewind:
            return True
        if not self._is_wanted(stranger, now):
            return False
        if not self._last:
            return True
        if stranger.is_rival:
            return stranger.packets[-1].arrival - self._last.arrival > RIVAL_SILENCE
        if len(stranger.packets) < 2 and not stranger.has_sequence_start:
            return now == math.inf and stranger.heard >= self._last.arrival and stranger.pictures > 0
        silent = now - self._last.arrival > RESTART_SILENCE or stranger.pictures >= RESTART_PICTURES
        return silent or self._follows_outage(stranger.packets[0])

    def _follows_outage(self, packet: Packet) -> bool:
        """Whether the current source has only been out of reach, and has kept counting."""
        if not self._buffer or not self._last or packet.ssrc != self._ssrc:
            return False
        step = self._buffer.index(packet.seq) - self._buffer.highest
        waited = packet.arrival - self._last.arrival
        sent = rtp.signed_distance(packet.timestamp, self._last.timestamp, rtp.TIMESTAMP_MODULUS) / rtp.CLOCK_RATE
        in_step = abs(sent - waited) < 0.5 + 0.1 * waited
        return step > 0 and in_step and step < MAX_DROPOUT * max(1.0, waited)

    def _is_renamed(self, packet: Packet, buffer: JitterBuffer) -> bool:
        """After a collision a source takes a new SSRC (RFC 3550, 8.2), and may go on with the same picture."""
        step = buffer.index(packet.seq) - buffer.highest
        return packet.ssrc != self._ssrc and self._goes_on(packet) and 0 < step < MAX_STEP

    def _adopt_any(self, now: float, successor: CandidateSource | None = None) -> bool:
        """Adopts the earliest stranger that may take over, or that `successor` has already outlived."""
        for key, stranger in self._strangers.items():
            outlived = successor and not stranger.is_rival and self._last and stranger.ended_before(successor)
            if self._may_take_over(stranger, math.inf if outlived else now):
                del self._strangers[key]
                self._adopt(stranger)
                return stranger is not successor
        return False

    def _adopt(self, stranger: CandidateSource) -> None:
        first = stranger.packets[0]
        if first.ssrc != self._ssrc:
            self._stats.jitter = 0.0  # no statistics carry over (RFC 3550, 6.4.1)
        if self._buffer and self._is_renamed(first, self._buffer):
            self._former = self._ssrc, self._buffer, stranger.heard
            self._buffer.first, self._buffer.lost = self._buffer.highest + 1, 0
            log.info("the sender has changed its SSRC; now following source %#010x", first.ssrc)
        elif not self._buffer or not self._follows_outage(first):
            if self._buffer:
                self._former = self._ssrc, self._buffer, stranger.heard
                self._buffer.release(math.inf, self._released)
                log.info("the sender has restarted; now following source %#010x", first.ssrc)
            settled = starts_sequence(first.payload)
            self._buffer = JitterBuffer(first, self._latency, self._wait_at_damage, self._stats, settled)
            self._last = None
        self._ssrc, self._payload_type = first.ssrc, first.payload_type
        damaged, self._damaged = self._damaged, deque()
        self._add(first, self._buffer, confirmed=True)
        # Such as FEC, under another payload type but in the same sequence.
        beside = [self._strangers.pop(key).packets for key in list(self._strangers) if key[0] == first.ssrc]
        for packet in heapq.merge(damaged, list(stranger.packets)[1:], *beside, key=lambda each: each.arrival):
            if packet.damage and not self._resembles(packet, self._buffer):
                self._damaged.append(packet)
            elif not (self._buffer.add(packet) if packet.damage else self._add(packet, self._buffer, may_wait=False)):
                self._stats.packets["invalid"] += 1

    def _outlast_strangers(self, now: float) -> None:
        for stranger in self._strangers.values():
            stranger.interrupted()
            self._discard(stranger, now - max(self._latency, RESTART_SILENCE))
        self._forget(now)

    def _forget(self, now: float) -> None:
        while self._damaged and self._damaged[0].arrival < now - RESTART_SILENCE:
            self._damaged.popleft()
            self._stats.packets["invalid"] += 1
        for key in [key for key, stranger in self._strangers.items() if stranger.heard < now - STRANGER_SECONDS]:
            stranger = self._strangers.pop(key)
            if (kind := stranger.survey.kind()) in ADVICE:
                self.foreign_kind = self.foreign_kind or kind
            self._discard(stranger, math.inf)

    def _discard(self, stranger: CandidateSource, before: float) -> None:
        own = (stranger.ssrc, stranger.payload_type) == self._key()
        self._stats.packets["late" if own else "invalid"] += stranger.drop(before)
