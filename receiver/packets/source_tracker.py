"""Follows one source on a port that may carry others, and follows it through restarts.

A packet that is no part of the current sequence waits among the candidates. A candidate takes over once its intact
packets look like video and the current source has fallen silent; what it sent meanwhile is then played, not lost.
The current source under a new payload type is such a candidate too, until it is clear that this is not FEC.
"""

from __future__ import annotations

import heapq
import logging
import math
from collections import deque

from receiver.codecs.formats import DEFAULT_FORMAT, FORMATS
from receiver.codecs.payload_kind import ADVICE, classify
from receiver.packets.candidate_source import CandidateSource
from receiver.packets.jitter_buffer import MAX_DROPOUT, MAX_STEP, JitterBuffer
from receiver.packets.packet import Evidence, Packet, bits_apart
from receiver.stats import Reception, Stats
from wire import rtp

log = logging.getLogger(__name__)

MAX_CANDIDATES = 16
MAX_DAMAGED_CANDIDATES = 256
RESTART_SILENCE, RESTART_PICTURES = 0.25, 3  # either shows that the current source has stopped
RIVAL_SILENCE = 2.0  # the same, against a source that has been running beside it
CANDIDATE_SECONDS = 5.0
_FIRST_DYNAMIC_TYPE = 35  # those below are assigned to other codecs (RFC 3551)
_SAME_SSRC_BITS = 6


class SourceTracker:
    def __init__(self, latency: float, wait_at_damage: bool, payload_types: frozenset[int], stats: Stats) -> None:
        self.payload_types = payload_types
        self.payloads = DEFAULT_FORMAT  # the current source's
        self.foreign_kind: str | None = None  # what came instead of video that can be played
        self._latency, self._wait_at_damage, self._stats = latency, wait_at_damage, stats
        self._buffer: JitterBuffer | None = None
        self._ssrc = self._payload_type = -1
        self._former: tuple[int, JitterBuffer, float] | None = None  # SSRC, buffer and end, before a restart
        self._rewound_to = -1  # the sequence number that would confirm a step back
        self._last: Packet | None = None  # the current source's latest intact packet
        self._candidates: dict[tuple[int, int], CandidateSource] = {}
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
        elif (self._candidates or self._damaged) and buffer.highest > highest:
            self._take_in_forerunners(packet, buffer)
            self._outlast_candidates(packet.arrival)

    def _take_in_forerunners(self, packet: Packet, buffer: JitterBuffer) -> None:
        """Packets that seemed too far ahead are vouched for by the one before them."""
        if (own := self._candidates.get(self._key())) and len(own.packets) < MAX_STEP:
            for ahead in sorted(own.packets, key=lambda each: buffer.index(each.seq)):
                if buffer.index(ahead.seq) == buffer.highest + 1 and ahead.timestamp == packet.timestamp:
                    self._add(own.take(ahead), buffer)
        for candidate in self._candidates.values():
            if candidate.is_retyped and candidate.ssrc == self._ssrc:
                for overtaken in [each for each in candidate.packets if buffer.awaits(each)]:
                    self._add(candidate.take(overtaken), buffer)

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
            if packet.payload_type in self.payload_types or self.payloads.starts_sequence(packet.payload):
                self._payload_type = packet.payload_type
            elif abs(buffer.index(packet.seq) - buffer.highest) < MAX_STEP and not buffer.contradicts(packet):
                if may_wait and self._may_be_retyped(packet, buffer):
                    return False
                packet.payload = b""  # such as FEC: it only takes up a sequence number
            else:
                return False
        if not buffer.add(packet, confirmed):
            return False
        if packet.payload and self.payloads.is_flagged(packet.payload):
            packet.damage = Evidence()
        if last := self._last:  # RFC 3550, A.8
            sent_apart = rtp.signed_distance(packet.timestamp, last.timestamp, rtp.TIMESTAMP_MODULUS) / rtp.CLOCK_RATE
            deviation = abs(packet.arrival - last.arrival - sent_apart)
            if deviation < CANDIDATE_SECONDS:
                self._stats.jitter += (deviation - self._stats.jitter) / 16
        self._last = packet
        return True

    def _may_be_retyped(self, packet: Packet, buffer: JitterBuffer) -> bool:
        """A source may change its payload type at any packet, but not to one that its SDP lacks (RFC 3550, 5.1)."""
        if self.payload_types or buffer.index(packet.seq) <= buffer.highest:
            return False
        waiting = self._candidates.get((packet.ssrc, packet.payload_type))
        return bool(waiting and waiting.packets) or classify(packet.payload) in FORMATS

    def _keep_damaged(self, packet: Packet) -> None:
        if len(self._damaged) == MAX_DAMAGED_CANDIDATES:
            self._damaged.popleft()
            self._stats.packets["invalid"] += 1
        self._damaged.append(packet)

    def _meet(self, packet: Packet, is_rewind: bool = False) -> None:
        key = packet.ssrc, packet.payload_type
        if key not in self._candidates:
            self._forget(packet.arrival)
            if len(self._candidates) == MAX_CANDIDATES:
                least = min(self._candidates, key=lambda other: self._candidates[other].survey.payloads)
                self._discard(self._candidates.pop(least), math.inf)
            self._candidates[key] = CandidateSource(packet)
        candidate = self._candidates[key]
        self._stats.packets["invalid"] += candidate.add(packet)
        candidate.is_rewind = is_rewind
        candidate.is_retyped = packet.ssrc == self._ssrc and packet.payload_type != self._payload_type
        kind = candidate.survey.kind()
        if kind in ADVICE and candidate.is_clear() and not self._buffer and kind != self.foreign_kind:
            self.foreign_kind = kind
            log.warning("source %#010x, payload type %d: %s", *key, ADVICE[kind])
        if self._may_take_over(candidate, packet.arrival):
            while self._adopt_any(packet.arrival, candidate):
                pass

    def _is_wanted(self, candidate: CandidateSource, now: float) -> bool:
        payload_type, kind = candidate.payload_type, candidate.survey.kind()
        expected = payload_type in self.payload_types or (candidate.ssrc, payload_type) == self._key()
        if not candidate.packets or (kind not in FORMATS and (kind or not expected)):
            return False
        if self._last and payload_type != self._payload_type and not expected:
            return candidate.survey.has_sequence_start or self._has_changed_type(candidate, now)
        if self.payload_types and payload_type not in self.payload_types and not candidate.survey.has_sequence_start:
            return False
        if payload_type < _FIRST_DYNAMIC_TYPE and payload_type != self._payload_type and not expected:
            return candidate.survey.has_sequence_start
        return candidate.survey.has_sequence_start or (
            candidate.survey.has_video and (candidate.is_clear() or now == math.inf)
        )

    def _has_changed_type(self, candidate: CandidateSource, now: float) -> bool:
        """FEC may look like video, but does not go on for pictures in a row with no video between."""
        last = candidate.packets[-1]
        lasted = candidate.pictures >= RESTART_PICTURES or (now == math.inf and not self._goes_on(last))
        return lasted and candidate.survey.has_video and not self.payload_types and self._follows_outage(last)

    def _goes_on(self, packet: Packet) -> bool:
        """Whether it is of the current source's last picture."""
        return self._last is not None and packet.timestamp == self._last.timestamp

    def _may_take_over(self, candidate: CandidateSource, now: float) -> bool:
        if candidate.is_rewind:
            return True
        if not self._is_wanted(candidate, now):
            return False
        if not self._last:
            return True
        if candidate.is_rival:
            return candidate.packets[-1].arrival - self._last.arrival > RIVAL_SILENCE
        if len(candidate.packets) < 2 and not candidate.survey.has_sequence_start:
            return now == math.inf and candidate.last_arrival >= self._last.arrival and candidate.pictures > 0
        silent = now - self._last.arrival > RESTART_SILENCE or candidate.pictures >= RESTART_PICTURES
        return silent or self._follows_outage(candidate.packets[0])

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
        """Adopts the earliest candidate that may take over, or that `successor` has already outlived."""
        for key, candidate in self._candidates.items():
            outlived = successor and not candidate.is_rival and self._last and candidate.ended_before(successor)
            if self._may_take_over(candidate, math.inf if outlived else now):
                del self._candidates[key]
                self._adopt(candidate)
                return candidate is not successor
        return False

    def _adopt(self, candidate: CandidateSource) -> None:
        first = candidate.packets[0]
        if first.ssrc != self._ssrc:
            self._stats.jitter = 0.0  # no statistics carry over (RFC 3550, 6.4.1)
        if self._buffer and self._is_renamed(first, self._buffer):
            self._former = self._ssrc, self._buffer, candidate.last_arrival
            self._buffer.first, self._buffer.lost = self._buffer.highest + 1, 0
            log.info("the sender has changed its SSRC; now following source %#010x", first.ssrc)
        elif not self._buffer or not self._follows_outage(first):
            if self._buffer:
                self._former = self._ssrc, self._buffer, candidate.last_arrival
                self._buffer.release(math.inf, self._released)
                log.info("the sender has restarted; now following source %#010x", first.ssrc)
            self.payloads = candidate.survey.format() or self.payloads
            settled = self.payloads.starts_sequence(first.payload)
            self._buffer = JitterBuffer(first, self._latency, self._wait_at_damage, self._stats, settled)
            self._last = None
        self._ssrc, self._payload_type = first.ssrc, first.payload_type
        damaged, self._damaged = self._damaged, deque()
        self._add(first, self._buffer, confirmed=True)
        # Such as FEC, under another payload type but in the same sequence.
        beside = [self._candidates.pop(key).packets for key in list(self._candidates) if key[0] == first.ssrc]
        for packet in heapq.merge(damaged, list(candidate.packets)[1:], *beside, key=lambda each: each.arrival):
            if packet.damage and not self._resembles(packet, self._buffer):
                self._damaged.append(packet)
            elif not (self._buffer.add(packet) if packet.damage else self._add(packet, self._buffer, may_wait=False)):
                self._stats.packets["invalid"] += 1

    def _outlast_candidates(self, now: float) -> None:
        for candidate in self._candidates.values():
            candidate.interrupt()
            self._discard(candidate, now - max(self._latency, RESTART_SILENCE))
        self._forget(now)

    def _forget(self, now: float) -> None:
        while self._damaged and self._damaged[0].arrival < now - RESTART_SILENCE:
            self._damaged.popleft()
            self._stats.packets["invalid"] += 1
        for key in [
            key for key, candidate in self._candidates.items() if candidate.last_arrival < now - CANDIDATE_SECONDS
        ]:
            candidate = self._candidates.pop(key)
            if (kind := candidate.survey.kind()) in ADVICE:
                self.foreign_kind = self.foreign_kind or kind
            self._discard(candidate, math.inf)

    def _discard(self, candidate: CandidateSource, before: float) -> None:
        own = (candidate.ssrc, candidate.payload_type) == self._key()
        self._stats.packets["late" if own else "invalid"] += len(candidate.take_before(before))
