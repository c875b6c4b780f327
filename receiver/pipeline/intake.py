"""The stages before the worker: datagrams and time go in, coded pictures come out. No sockets, no clocks."""

from __future__ import annotations

import math

from receiver.codecs.coded import CodedPicture, Unit
from receiver.codecs.h264.assembler import Assembler
from receiver.codecs.h264.depacketizer import Depacketizer
from receiver.codecs.h264.payloads import INTERLEAVED
from receiver.codecs.payload_kind import ADVICE
from receiver.packets.packet import Packet
from receiver.packets.packet_receiver import PacketReceiver
from receiver.settings import Conceal, PipelineSettings
from receiver.stats import Stats
from wire.datagram import Datagram
from wire.h264.parameter_sets import ParameterSets

IDLE_SECONDS = 0.25  # beyond the latency: silence that ends a live picture whose last packet is not marked


class Intake:
    def __init__(self, settings: PipelineSettings, stats: Stats, live: bool) -> None:
        ordinary = settings.conceal == Conceal.DROP
        self.packets = PacketReceiver(settings, stats, live)
        self._depacketizer = Depacketizer(keep_damaged=not ordinary)
        self.assembler = Assembler(ParameterSets(settings.parameter_sets), eager=live)
        self._stats = stats
        self._idle = settings.latency + IDLE_SECONDS if live else math.inf
        self._progress = 0.0
        self._damaged = 0  # packets not yet counted, and in no picture

    @property
    def deadline(self) -> float:
        """When `advance` next has something to do, if nothing comes."""
        return min(self.packets.deadline, self._progress + self._idle if self.assembler.open_picture else math.inf)

    def push(self, datagram: Datagram) -> list[CodedPicture]:
        self._release(self.packets.push(datagram))
        return self.assembler.take()

    def push_nal(self, nal: bytes) -> list[CodedPicture]:
        self.assembler.push(Unit(nal))
        return self.assembler.take()

    def advance(self, now: float) -> list[CodedPicture]:
        """At `math.inf`, everything that is still held comes out."""
        self._release(self.packets.advance(now))
        if now >= self._progress + self._idle:
            for unit in self._depacketizer.flush():
                self.assembler.push(unit)
            self.assembler.close()
            self._count_hopeless()
        return self.assembler.take()

    def _release(self, packets: list[Packet]) -> None:
        for packet in packets:
            if packet.is_late:
                continue
            self._progress = self.packets.now
            self._damaged += bool(packet.damage)
            for unit in self._depacketizer.push(packet):
                self.assembler.push(unit)
        if self._damaged:
            self._count_hopeless()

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
        return ADVICE.get(self.packets.foreign_kind or "", "no H.264 picture was found")
