"""The packet stages as one: datagrams and time go in, and one source's packets come out in order.

Among them come the late ones, marked `is_late`. Each stands for a packet of the current sequence that was handed on
as lost or damaged before it.
"""

from __future__ import annotations

import itertools
import math
import operator

from receiver.codecs.formats import DEFAULT_FORMAT
from receiver.codecs.payloads import PayloadFormat
from receiver.packets.bare import BareSource
from receiver.packets.header_restorer import WAIT, RtpHeaderRestorer
from receiver.packets.integrity import Integrity
from receiver.packets.latency import Latency
from receiver.packets.link import Link
from receiver.packets.packet import Origin, Packet
from receiver.packets.recovery.router import RecoveryRouter
from receiver.packets.resends import ResendRequests
from receiver.packets.runs import run_after
from receiver.packets.sender_reports import SenderReports
from receiver.packets.source_tracker import SourceTracker
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.stats import Reception, Stats
from wire import fec
from wire.datagram import Datagram
from wire.errors import MalformedError
from wire.rtp import SEQUENCE_MODULUS
from wire.sdp import RecoveryTypes

_CLOCK_STEP_SECONDS = 1.0
_IS_HELD_IN_RUN = operator.attrgetter("is_held_in_run")


class PacketReceiver:
    """It counts every packet but the damaged ones that it hands on, which may yet be repaired."""

    def __init__(self, settings: PipelineSettings, stats: Stats, live: bool) -> None:
        keeps_damaged = settings.conceal != Conceal.DROP
        self.now = -math.inf  # the latest arrival; it never goes back
        self.deadline = math.inf  # when `advance` next has something to do, if nothing comes
        self.reports = SenderReports()
        self._stats = stats
        self._link = Link(
            settings=settings,
            stats=stats,
            latency=Latency(settings.latency, live and settings.learns_latency, stats),
            resends=ResendRequests(stats),
        )
        self._integrity = Integrity(correct=keeps_damaged and settings.repair != Repair.OFF)
        self._sources = SourceTracker(self._link)
        self._recovery = RecoveryRouter(self._sources, settings.recovery_types, stats)
        self._trust_checksum = keeps_damaged and settings.repair == Repair.SEARCH
        self._restorer = self._new_restorer()
        self._bare = BareSource(stats)
        self._clock_offset = 0.0
        self._advanced_to = -math.inf

    def push(self, datagram: Datagram) -> list[Packet]:
        arrival = datagram.arrival + self._clock_offset
        if arrival < self.now - _CLOCK_STEP_SECONDS:  # a capture's clock was set back
            self._clock_offset += self.now - arrival
        released = self.advance(arrival) if self.deadline <= arrival else []
        if arrival > self.now:
            self.now = arrival
        self._stats.received_bytes += len(datagram.payload)
        may_be_bare = self._bare.is_watching or not b"\x80" <= datagram.payload < b"\xc0"  # RTP's version
        if may_be_bare and (bare := self._push_bare(datagram)) is not None:
            return released + bare
        try:
            packet = self._integrity.check(datagram)
        except MalformedError:
            self._stats.packets["invalid"] += 1
            return released
        if (packet is None or packet.damage) and fec.is_repair(datagram.payload):
            self._recovery.push_repair(datagram.payload, self.now)
        elif packet is None:
            self.reports.push(datagram)
            return released
        else:
            packet.arrival = self.now
            may_pass = self._recovery.is_plain and not packet.damage and not self._restorer.waiting
            if not (may_pass and self._sources.pass_through(packet)):
                self._recovery.push(packet)
            else:
                self._restorer.push(packet, released)
                self._stats.packets["repaired" if packet.repaired else "intact"] += 1
                if not self._recovery.note_passed(packet):
                    return released
        return released + self.advance(self.now)

    def with_sums_checked(self, datagrams: list[Datagram]) -> list[Datagram]:
        """Only so can those with a UDP checksum make a run."""
        return self._integrity.without_right_sums(datagrams)

    def push_run(self, datagrams: list[Datagram]) -> tuple[int, list[Packet]]:
        """Takes as many as make a run, which may be none. Returns how many, and the packets that come out."""
        current = self._sources.only_source
        if not current or not self._recovery.is_idle or self._restorer.waiting or self._bare.is_watching:
            return 0, []
        if current.last.marker or datagrams[0].payload[4:8] != current.last.data[4:8]:  # the usual reasons for none
            return 0, []
        until = min(self.deadline, current.run_deadline)
        run = run_after(current.last, self._integrity.unsuspected(datagrams), self._clock_offset, self.now, until)
        if not run or not (count := self._integrity.count_intact(datagrams[: len(run)])):
            return 0, []
        del run[count:]
        self.now = run[-1].arrival
        self._stats.received_bytes += sum([len(each.data) for each in run])
        self._recovery.note_run(run)
        if not current.add_run(run):
            return count, self.advance(self.now) if current.buffer.is_overfull() else []
        self._restorer.note_run(run)
        self._stats.packets["intact"] += count
        return count, run

    def _push_bare(self, datagram: Datagram) -> list[Packet] | None:
        """None if it is RTP's matter."""
        current = self._sources.current
        packets = self._bare.push(datagram._replace(arrival=self.now), current.last.arrival if current else -math.inf)
        if packets and packets[0].restarts:
            packets = self.advance(math.inf) + packets
            self._sources.current = None
            self._advanced_to = self.now
        elif packets is None and (first := self._bare.take_back()):
            self._stats.received_bytes -= len(first.payload) + len(datagram.payload)
            return self.push(first) + self.push(datagram)
        return packets

    def advance(self, now: float) -> list[Packet]:
        """At `math.inf`, everything that is still held comes out."""
        released: list[Packet] = []
        for is_run, packets in itertools.groupby(self._sources.release(now), _IS_HELD_IN_RUN):
            if is_run:
                self._restorer.note_run(run := list(packets))
                released += run
            else:
                for packet in packets:
                    self._restore(packet, released)
        if now >= self._restorer.deadline:
            self._restorer.flush(released)
        self._count(released)
        current = self._sources.current
        self.deadline = min(current.buffer.deadline if current else math.inf, self._restorer.deadline)
        self._advanced_to = now
        return released

    def _restore(self, packet: Packet, released: list[Packet]) -> None:
        if packet.restarts or packet.is_late:
            self._restorer.flush(released)
        if packet.restarts:
            self._restorer = self._new_restorer()
            self._integrity.follow(packet)
        if not packet.is_late:
            self._restorer.push(packet, released)
        elif not (released and released[-1].seq == packet.seq and released[-1].repaired):
            released.append(packet)

    def _count(self, released: list[Packet]) -> None:
        current = self._sources.current
        for packet in released:
            if packet.damage or packet.is_late or packet.origin is Origin.ASSUMED:
                continue
            self._stats.packets["repaired" if packet.repaired else "intact"] += 1
            if packet.repaired and current and packet.ssrc == current.ssrc and current.buffer.has_passed(packet.seq):
                current.buffer.gaps.forget(packet.seq)  # its header held the damage, so no copy is needed

    def _new_restorer(self) -> RtpHeaderRestorer:
        wait = min(WAIT, self._link.settings.latency)
        return RtpHeaderRestorer(self.payloads, self._integrity, self._trust_checksum, wait)

    def describe(self, payload_types: frozenset[int], recovery_types: RecoveryTypes) -> None:
        """What an SDP says, if it is learnt after the start."""
        self._sources.rules.described_types = payload_types
        self._recovery.describe(recovery_types)

    def set_clock_rate(self, rate: int) -> None:
        """The current source's, as the later stages have found it."""
        if self._sources.current:
            self._sources.current.clock_rate = rate

    def limit_repair(self, to_single_flips: bool) -> None:
        self._integrity.thorough = not to_single_flips

    def reception(self) -> Reception | None:
        return self._sources.current.reception() if self._sources.current else None

    def missing(self) -> list[int]:
        """The sequence numbers of which a good copy would still be of use."""
        if not (current := self._sources.current):
            return []
        useful = current.buffer.gaps.still_useful(max(self.now, self._advanced_to))
        return [index % SEQUENCE_MODULUS for index, _ in sorted(useful)]

    def take_resend_requests(self, now: float) -> list[int]:
        """Those of them that it is time to ask for. The caller must do so, since the round trip is timed from now."""
        if not (current := self._sources.current):
            return []
        return [index % SEQUENCE_MODULUS for index in self._link.resends.take_due(current.buffer.gaps, now)]

    @property
    def payloads(self) -> PayloadFormat:
        """The current source's format. It changes only with a packet that `restarts`."""
        return self._sources.current.payloads if self._sources.current else DEFAULT_FORMAT

    @property
    def ssrc(self) -> int | None:
        return self._sources.current.ssrc if self._sources.current else None

    @property
    def bare_kind(self) -> str | None:
        """The wrapping of the current source, if it sends no RTP."""
        return self._bare.kind

    @property
    def latency(self) -> float:
        """How long a gap is waited for at present."""
        return self._link.latency.seconds

    @property
    def expects_healing(self) -> bool:
        """Whether packets are missing, and there is reason to expect all of them within the time to heal."""
        settings = self._link.settings
        if not (current := self._sources.current) or not settings.heal:
            return False
        return current.buffer.gaps.may_all_be_filled(max(self.now, self._advanced_to), settings.retransmission)

    @property
    def is_tagged(self) -> bool:
        return self._integrity.is_tagged

    @property
    def foreign_kind(self) -> str | None:
        """What came instead of video that can be played."""
        return self._sources.foreign_kind
