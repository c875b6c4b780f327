"""The stages before the worker: datagrams and time go in, coded pictures come out. No sockets, no clocks."""

from __future__ import annotations

import math

from receiver.codecs.coded import CodedPicture, Unit
from receiver.codecs.h264.assembler import Assembler
from receiver.codecs.h264.depacketizer import Depacketizer
from receiver.codecs.payload_kind import ADVICE, INTERLEAVED
from receiver.packets.header_restorer import RtpHeaderRestorer
from receiver.packets.integrity import Integrity
from receiver.packets.source_tracker import SourceTracker
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.stats import Stats
from wire.datagram import Datagram
from wire.errors import MalformedError
from wire.h264.parameter_sets import ParameterSets

IDLE_SECONDS = 0.25  # beyond the latency: silence that ends a live picture whose last packet is not marked
_CLOCK_STEP_SECONDS = 1.0


class Intake:
    def __init__(self, settings: PipelineSettings, stats: Stats, live: bool) -> None:
        ordinary = settings.conceal == Conceal.DROP
        self.integrity = Integrity(correct=settings.repair != Repair.OFF and not ordinary)
        self.sources = SourceTracker(settings.latency, settings.retransmission, settings.payload_types, stats)
        self._restorer = RtpHeaderRestorer(
            self.integrity, trust_checksum=settings.repair == Repair.SEARCH and not ordinary
        )
        self._depacketizer = Depacketizer(keep_damaged=not ordinary)
        self.assembler = Assembler(ParameterSets(settings.parameter_sets), eager=live)
        self._stats = stats
        self._idle = settings.latency + IDLE_SECONDS if live else math.inf
        self.now, self._clock_offset, self._progress = -math.inf, 0.0, 0.0
        self._timer = math.inf
        self._damaged = 0  # packets not yet counted, and in no picture

    @property
    def deadline(self) -> float:
        """When `advance` next has something to do, if nothing comes."""
        return min(self._timer, self._progress + self._idle if self.assembler.open_picture else math.inf)

    def push(self, datagram: Datagram) -> list[CodedPicture]:
        arrival = datagram.arrival + self._clock_offset
        if arrival < self.now - _CLOCK_STEP_SECONDS:  # a capture's clock was set back
            self._clock_offset += self.now - arrival
        if self._timer <= arrival:
            self._release(arrival)
        self.now = max(self.now, arrival)
        self._stats.received_bytes += len(datagram.payload)
        try:
            if packet := self.integrity.check(datagram):
                packet.arrival = self.now
                self.sources.push(packet)
                self._release(self.now)
        except MalformedError:
            self._stats.packets["invalid"] += 1
        return self.assembler.take()

    def push_nal(self, nal: bytes) -> list[CodedPicture]:
        self.assembler.push(Unit(nal))
        return self.assembler.take()

    def advance(self, now: float) -> list[CodedPicture]:
        """At `math.inf`, everything that is still held comes out."""
        self._release(now)
        if now >= self._progress + self._idle:
            for unit in self._depacketizer.flush():
                self.assembler.push(unit)
            self.assembler.close()
            self._count_hopeless()
        return self.assembler.take()

    def _release(self, now: float) -> None:
        counts, assembler = self._stats.packets, self.assembler
        for packet in self._restorer.push(self.sources.release(now), now):
            self._progress = self.now
            if packet.damage:
                self._damaged += 1
            else:
                counts["repaired" if packet.repaired else "intact"] += 1
            for unit in self._depacketizer.push(packet):
                assembler.push(unit)
        if self._damaged:
            self._count_hopeless()
        self._timer = min(self.sources.deadline, self._restorer.deadline)

    def _count_hopeless(self) -> None:
        """A damaged packet inside a picture may yet be repaired, so it is counted with the picture; any other, now."""
        held = self._depacketizer.damaged_fragments
        self._stats.packets["damaged"] += self._damaged - held - self.assembler.damaged_packets
        self._damaged, self.assembler.damaged_packets = held, 0

    def why_no_picture(self) -> str:
        if self._depacketizer.interleaved_packets:
            return ADVICE[INTERLEAVED]
        if refusal := self.assembler.sets.refusal:
            return str(refusal)
        if self.assembler.partitioned_slices:
            return "the stream uses H.264 data partitioning, which is not supported"
        if self.assembler.unknown_slices:
            return "H.264 slices came, but not their parameter sets (SPS and PPS); give the sender's SDP with --sdp"
        return ADVICE.get(self.sources.foreign_kind or "", "no H.264 picture was found")
