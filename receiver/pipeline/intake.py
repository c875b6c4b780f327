"""The stages before the worker: datagrams and time go in, and pictures come out in decoding order."""

from __future__ import annotations

import math
from collections import deque

from receiver.codecs.coded import CodedPicture
from receiver.codecs.known import CODECS
from receiver.codecs.payload_kind import ADVICE
from receiver.packets.packet import Packet
from receiver.packets.packet_receiver import PacketReceiver
from receiver.settings import Conceal, PipelineSettings
from receiver.stats import Stats
from receiver.timing.account import Account
from receiver.timing.picture import Picture
from wire.datagram import Datagram
from wire.errors import UnsupportedError
from wire.sdp import RecoveryTypes

IDLE_SECONDS = 0.25  # beyond the latency: silence that ends a live picture whose last packet is not marked
MAX_UNCOUNTED = 4096  # damaged packets that wait for the end of their picture


class Intake:
    def __init__(self, settings: PipelineSettings, stats: Stats, live: bool) -> None:
        codec = CODECS[0]
        self.packets = PacketReceiver(settings, stats, live)
        self._assembler = codec.assembler(keeps_damaged=settings.conceal != Conceal.DROP, is_live=live)
        self._assembler.describe(settings.parameter_sets)
        self._account = Account(codec.header_reader())
        self._stats = stats
        self._idle = settings.latency + IDLE_SECONDS if live else math.inf
        self._progress = 0.0  # when a packet was last handed on
        self._uncounted: deque[int] = deque()  # sequence numbers of damaged packets, which may yet be repaired

    @property
    def deadline(self) -> float:
        """When `advance` next has something to do, if nothing comes."""
        if self._assembler.has_open_picture:
            return min(self.packets.deadline, self._progress + self._idle)
        return self.packets.deadline

    @property
    def refusal(self) -> UnsupportedError | None:
        """Why pictures were not decoded."""
        return self._account.refusal

    @property
    def useless_pictures(self) -> int:
        """Since the last one that came out."""
        return self._account.useless_pictures

    @property
    def arriving_keyframe(self) -> CodedPicture | None:
        """Only with the tag: decoded in parts, a picture does not show all the damage that weaker checks miss."""
        return self._assembler.open_keyframe if self.packets.is_tagged else None

    def describe(
        self, payload_types: frozenset[int], parameter_sets: tuple[bytes, ...], recovery_types: RecoveryTypes
    ) -> None:
        self.packets.describe(payload_types, recovery_types)
        self._assembler.describe(parameter_sets)

    def push(self, datagram: Datagram) -> list[Picture]:
        return self._assemble(self.packets.push(datagram))

    def push_nal(self, nal: bytes) -> list[Picture]:
        self._assembler.push_nal(nal)
        return self._take()

    def advance(self, now: float) -> list[Picture]:
        """At `math.inf`, everything that is still held comes out."""
        pictures = self._assemble(self.packets.advance(now))
        if now >= self._progress + self._idle:
            self._assembler.close()
            pictures += self._take()
            self._count_as_damaged()
        return pictures

    def _assemble(self, packets: list[Packet]) -> list[Picture]:
        pictures = []
        for packet in packets:
            if packet.is_late:
                continue
            self._progress = self.packets.now
            if packet.restarts or len(self._uncounted) >= MAX_UNCOUNTED:
                self._count_as_damaged()
            if packet.damage:
                self._uncounted.append(packet.seq)
            self._assembler.push(packet)
            pictures += self._take()
        return pictures

    def _take(self) -> list[Picture]:
        pictures = []
        for coded in self._assembler.take():
            if picture := self._account.enter(coded):
                pictures.append(picture)
                while self._uncounted and self._uncounted[0] <= coded.last_seq:
                    self._uncounted.popleft()
                    picture.damaged_packets += 1
            if coded.timestamp is not None:
                self._stats.stages["buffer"].observe(max(self.packets.now - coded.arrival, 0.0))
        return pictures

    def _count_as_damaged(self) -> None:
        self._stats.packets["damaged"] += len(self._uncounted)
        self._uncounted.clear()

    def why_no_picture(self) -> str:
        advice = ADVICE.get(self.packets.foreign_kind or "", "no H.264 picture was found")
        return self._assembler.why_no_picture() or advice
