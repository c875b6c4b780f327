"""The packet stages as one: datagrams and time go in, and one source's packets come out in order."""

from __future__ import annotations

import math

from receiver.codecs.payloads import PayloadFormat
from receiver.packets.header_restorer import WAIT, RtpHeaderRestorer
from receiver.packets.integrity import Integrity
from receiver.packets.packet import Packet
from receiver.packets.source_tracker import SourceTracker
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.stats import Reception, Stats
from wire.datagram import Datagram
from wire.errors import MalformedError

_CLOCK_STEP_SECONDS = 1.0


class PacketReceiver:
    """It counts every packet but the damaged ones that it hands on, which may yet be repaired."""

    def __init__(self, settings: PipelineSettings, stats: Stats, live: bool) -> None:
        keeps_damaged = settings.conceal != Conceal.DROP
        self.now = -math.inf  # the latest arrival; it never goes back
        self.deadline = math.inf  # when `advance` next has something to do, if nothing comes
        self._stats = stats
        self._integrity = Integrity(correct=keeps_damaged and settings.repair != Repair.OFF)
        self._sources = SourceTracker(settings.latency, settings.retransmission, settings.payload_types, stats)
        self._trust_checksum = keeps_damaged and settings.repair == Repair.SEARCH
        self._restorer_wait = min(WAIT, settings.latency)
        self._restorer = self._new_restorer()
        self._clock_offset = 0.0

    def push(self, datagram: Datagram) -> list[Packet]:
        arrival = datagram.arrival + self._clock_offset
        if arrival < self.now - _CLOCK_STEP_SECONDS:  # a capture's clock was set back
            self._clock_offset += self.now - arrival
        released = self.advance(arrival) if self.deadline <= arrival else []
        self.now = max(self.now, arrival)
        self._stats.received_bytes += len(datagram.payload)
        try:
            if packet := self._integrity.check(datagram):
                packet.arrival = self.now
                self._sources.push(packet)
                released += self.advance(self.now)
        except MalformedError:
            self._stats.packets["invalid"] += 1
        return released

    def advance(self, now: float) -> list[Packet]:
        """At `math.inf`, everything that is still held comes out."""
        released: list[Packet] = []
        for packet in self._sources.release(now):
            if packet.restarts:
                self._restorer.flush(released)
                self._restorer = self._new_restorer()
                self._integrity.follow(packet)
            self._restorer.push(packet, released)
        if now >= self._restorer.deadline:
            self._restorer.flush(released)
        for packet in released:
            if not packet.damage:
                self._stats.packets["repaired" if packet.repaired else "intact"] += 1
        self.deadline = min(self._sources.deadline, self._restorer.deadline)
        return released

    def _new_restorer(self) -> RtpHeaderRestorer:
        return RtpHeaderRestorer(self.payloads, self._integrity, self._trust_checksum, self._restorer_wait)

    @property
    def payloads(self) -> PayloadFormat:
        """The current source's format. It changes only with a packet that `restarts`."""
        return self._sources.payloads

    def describe(self, payload_types: frozenset[int]) -> None:
        """What an SDP says, if it is learnt after the start."""
        self._sources.payload_types = payload_types

    def limit_repair(self, to_single_flips: bool) -> None:
        self._integrity.thorough = not to_single_flips

    def reception(self) -> Reception | None:
        return self._sources.reception()

    def missing(self) -> list[int]:
        """The sequence numbers that are worth asking for."""
        return self._sources.missing()

    @property
    def is_tagged(self) -> bool:
        return self._integrity.is_tagged

    @property
    def foreign_kind(self) -> str | None:
        """What came instead of video that can be played."""
        return self._sources.foreign_kind
