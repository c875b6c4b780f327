"""Follows one source on a port that may carry others, and follows it through restarts.

A packet that is no part of the current sequence waits with its candidate source. When a candidate takes over, what it
sent meanwhile is played, not lost.
"""

from __future__ import annotations

import heapq
import logging
import math
from collections import deque
from typing import NamedTuple

from receiver.codecs.formats import DEFAULT_FORMAT, FORMATS
from receiver.codecs.payload_kind import ADVICE, SRTP, changes_format, classify
from receiver.packets.candidate_source import CandidateSource
from receiver.packets.current_source import CurrentSource
from receiver.packets.jitter_buffer import JitterBuffer
from receiver.packets.link import Link
from receiver.packets.packet import Packet
from receiver.packets.takeover import RESTART_SILENCE, RIVAL_SILENCE, TakeoverRules
from wire import rtp

log = logging.getLogger(__name__)

MAX_CANDIDATES = 16
MAX_DAMAGED = 256  # damaged packets that resemble no source yet
CANDIDATE_SECONDS = 5.0  # of silence, after which a candidate is forgotten


class _FormerSource(NamedTuple):
    ssrc: int
    buffer: JitterBuffer
    ended: float


class SourceTracker:
    def __init__(self, link: Link) -> None:
        self.rules = TakeoverRules(link.settings.payload_types, is_hurried=link.settings.latency == 0)
        self.current: CurrentSource | None = None
        self.foreign_kind: str | None = None  # what came instead of video that can be played
        self._link = link
        self._counts = link.stats.packets
        self._former: _FormerSource | None = None
        self._rewound_to: int | None = None  # the sequence number that would confirm a step back
        self._candidates: dict[tuple[int, int], CandidateSource] = {}  # by SSRC and payload type
        self._damaged: deque[Packet] = deque()
        self._released: list[Packet] = []

    @property
    def only_source(self) -> CurrentSource | None:
        """The current one, unless packets wait that may be another's."""
        return None if self._candidates or self._damaged else self.current

    def pass_through(self, packet: Packet) -> bool:
        """For an intact packet: True if it is the next of the only source. It is then released."""
        current = self.only_source
        if current is None or changes_format(packet.payload, current.payloads):
            return False
        return current.pass_through(packet)

    def push(self, packet: Packet) -> None:
        current = self.current
        if packet.damage:
            self._push_damaged(packet)
        elif current and packet.ssrc == current.ssrc:
            self._push_own(packet, current)
        elif not self._is_straggler(packet):
            self._add_candidate(packet)

    def push_recovered(self, packet: Packet) -> bool:
        """A resent or rebuilt packet joins the current sequence or none. It never starts one."""
        return self.current is not None and self._add(packet, self.current, may_wait=False)

    def withdraw(self, ssrc: int, payload_type: int) -> list[Packet]:
        """Takes back the packets of a candidate that has proved to be something else."""
        candidate = self._candidates.pop((ssrc, payload_type), None)
        return list(candidate.packets) if candidate else []

    def release(self, now: float) -> list[Packet]:
        """The packets whose turn has come, and the late ones. At `math.inf`, all of them."""
        if now == math.inf:
            while self._adopt_any(now):
                pass
            self._forget(now)
        released = self._released
        self._released = []
        if self.current:
            self.current.buffer.release(now, released)
        return released

    def _push_damaged(self, packet: Packet) -> None:
        if self.current and self.current.resembles(packet):
            self.current.buffer.add(packet)
            return
        if len(self._damaged) == MAX_DAMAGED:
            self._damaged.popleft()
            self._counts["invalid"] += 1
        self._damaged.append(packet)

    def _push_own(self, packet: Packet, current: CurrentSource) -> None:
        buffer = current.buffer
        highest = buffer.highest
        has_current_type = packet.payload_type == current.payload_type
        confirms_rewind = has_current_type and packet.seq == self._rewound_to
        self._rewound_to = None
        if self._former and (confirms_rewind or current.step(packet) != 1) and self._is_straggler(packet):
            return
        if confirms_rewind:
            self._add_candidate(packet, is_rewind=True)
        elif changes_format(packet.payload, current.payloads) and 0 < current.step(packet) < rtp.MAX_MISORDER:
            self._change_format(packet)
        elif not self._add(packet, current):
            if has_current_type and buffer.contradicts(packet):
                self._rewound_to = (packet.seq + 1) % rtp.SEQUENCE_MODULUS
            self._add_candidate(packet)
        elif (self._candidates or self._damaged) and buffer.highest > highest:
            self._take_in_forerunners(packet, current)
            self._outlast_candidates(packet.arrival)

    def _change_format(self, packet: Packet) -> None:
        """A source may change its codec and go on counting. That starts a new sequence all the same."""
        if stale := self._candidates.pop((packet.ssrc, packet.payload_type), None):
            self._discard(stale, math.inf)
        self._add_candidate(packet, is_rewind=True)

    def _take_in_forerunners(self, packet: Packet, current: CurrentSource) -> None:
        """Packets that seemed too far ahead are vouched for by their neighbours, once those have come."""
        own = self._candidates.get((current.ssrc, current.payload_type))
        if own and len(own.packets) < rtp.MAX_MISORDER:
            for ahead in sorted(own.packets, key=current.step):
                # An earlier timestamp is a B picture's, or that of a packet whose number was damaged unnoticed.
                is_later = 0 <= rtp.ticks_between(packet.timestamp, ahead.timestamp) <= rtp.CLOCK_RATE
                if (current.step(ahead) == 1 and is_later) or (
                    current.step(ahead) < 0 and current.buffer.awaits(ahead)
                ):
                    self._add(own.take(ahead), current)
        for candidate in self._candidates.values():
            if candidate.is_retyped and candidate.ssrc == current.ssrc:
                for overtaken in [each for each in candidate.packets if current.buffer.awaits(each)]:
                    self._add(candidate.take(overtaken), current)

    def _is_straggler(self, packet: Packet) -> bool:
        """Packets from before a restart may come after it."""
        if self._former and packet.arrival > self._former.ended + RESTART_SILENCE:
            self._former = None
        return self._former is not None and packet.ssrc == self._former.ssrc and self._former.buffer.add_past(packet)

    def _add(self, packet: Packet, current: CurrentSource, confirmed: bool = False, may_wait: bool = True) -> bool:
        if packet.payload_type != current.payload_type:
            if packet.payload_type in self.rules.described_types or current.payloads.starts_sequence(packet.payload):
                current.payload_type = packet.payload_type
            elif not current.shares_sequence_with(packet) or (may_wait and self._may_be_retyped(packet, current)):
                return False
            else:
                packet.payload = b""  # such as FEC: it only takes up a sequence number
        return current.add(packet, confirmed)

    def _may_be_retyped(self, packet: Packet, current: CurrentSource) -> bool:
        """A source may change its payload type at any packet, but not to one that its SDP lacks (RFC 3550, 5.1)."""
        if self.rules.described_types or current.step(packet) <= 0 or not packet.payload:
            return False
        waiting = self._candidates.get((packet.ssrc, packet.payload_type))
        return bool(waiting and waiting.packets) or classify(packet.payload) in FORMATS

    def _add_candidate(self, packet: Packet, is_rewind: bool = False) -> None:
        key = packet.ssrc, packet.payload_type
        if key not in self._candidates:
            self._forget(packet.arrival)
            if len(self._candidates) == MAX_CANDIDATES:
                least = min(self._candidates, key=lambda other: self._candidates[other].survey.payloads)
                self._discard(self._candidates.pop(least), math.inf)
            self._candidates[key] = CandidateSource(packet)
        candidate = self._candidates[key]
        current = self.current
        self._counts["invalid"] += candidate.add(packet)
        candidate.is_rewind = is_rewind
        if current:
            candidate.is_retyped = packet.ssrc == current.ssrc and packet.payload_type != current.payload_type
        if not current or packet.arrival > current.last.arrival + RIVAL_SILENCE:
            self._name_refused(candidate)
        if self.rules.allow(candidate, current, packet.arrival):
            while self._adopt_any(packet.arrival, candidate):
                pass

    def _name_refused(self, candidate: CandidateSource) -> None:
        """Sound looks as random as SRTP, so that is not said beside video, or in place of a codec's name."""
        kind = candidate.survey.refused_kind(candidate.payload_type)
        if not kind or kind == self.foreign_kind or not candidate.is_clear():
            return
        if kind != SRTP or not (self.current or self.foreign_kind):
            self.foreign_kind = kind
            log.warning("source %#010x, payload type %d: %s", candidate.ssrc, candidate.payload_type, ADVICE[kind])

    def _adopt_any(self, now: float, successor: CandidateSource | None = None) -> bool:
        """Adopts the earliest candidate that may take over, or that `successor` has already outlived."""
        for key, candidate in self._candidates.items():
            is_outlived = successor and self.current and not candidate.is_rival and candidate.ended_before(successor)
            if self.rules.allow(candidate, self.current, math.inf if is_outlived else now):
                del self._candidates[key]
                self._adopt(candidate)
                return candidate is not successor
        return False

    def _adopt(self, candidate: CandidateSource) -> None:
        first, *rest = candidate.packets
        current = self.current = self._source_for(candidate)
        current.payload_type = first.payload_type
        self._rewound_to = None
        damaged = self._damaged
        self._damaged = deque()
        self._add(first, current, confirmed=True)
        # Such as FEC, under another payload type but in the same sequence.
        beside = [self._candidates.pop(key).packets for key in list(self._candidates) if key[0] == first.ssrc]
        for packet in heapq.merge(damaged, rest, *beside, key=lambda each: each.arrival):
            if packet.damage:
                self._push_damaged(packet)
            elif not self._add(packet, current, may_wait=False):
                self._counts["invalid"] += 1

    def _source_for(self, candidate: CandidateSource) -> CurrentSource:
        """The current source, if the candidate only continues it."""
        first = candidate.packets[0]
        old = self.current
        payloads = candidate.survey.format() or (old.payloads if old else DEFAULT_FORMAT)
        self.foreign_kind = None
        if old is None:
            return CurrentSource(first, payloads, self._link)
        if payloads is old.payloads and old.step_across_outage(first):
            return old
        if first.ssrc != old.ssrc:
            self._link.stats.jitter = 0.0  # no statistics carry over (RFC 3550, 6.4.1)
        self._former = _FormerSource(old.ssrc, old.buffer, candidate.last_arrival)
        if payloads is old.payloads and old.is_renamed_by(first):
            log.info("the sender has changed its SSRC; now following source %#010x", first.ssrc)
            old.rename(first.ssrc)
            return old
        log.info("the sender has restarted; now following source %#010x", first.ssrc)
        old.buffer.release(math.inf, self._released)
        self._link.resends.restart()
        return CurrentSource(first, payloads, self._link)

    def _outlast_candidates(self, now: float) -> None:
        self.foreign_kind = None
        for candidate in self._candidates.values():
            candidate.interrupt()
            self._discard(candidate, now - max(self._link.settings.latency, RESTART_SILENCE))
        self._forget(now)

    def _forget(self, now: float) -> None:
        while self._damaged and self._damaged[0].arrival < now - RESTART_SILENCE:
            self._damaged.popleft()
            self._counts["invalid"] += 1
        for key in [key for key, each in self._candidates.items() if each.last_arrival < now - CANDIDATE_SECONDS]:
            candidate = self._candidates.pop(key)
            if not self.current:
                self.foreign_kind = self.foreign_kind or candidate.survey.refused_kind(candidate.payload_type)
            self._discard(candidate, math.inf)

    def _discard(self, candidate: CandidateSource, before: float) -> None:
        current = self.current
        for packet in candidate.take_before(before):
            if current and (packet.ssrc, packet.payload_type) == (current.ssrc, current.payload_type):
                current.buffer.count_stale(packet)
            else:
                self._counts["invalid"] += 1
