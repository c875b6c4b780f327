"""The stages before the worker: datagrams and time go in, and pictures come out in decoding order."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator

from receiver.clock import SenderTime
from receiver.codecs.coded import CodedPicture
from receiver.codecs.formats import FORMAT_NAMES
from receiver.codecs.payload_kind import ADVICE
from receiver.codecs.wrapped.payloads import MPEG_TS
from receiver.packets.packet import Origin, Packet
from receiver.packets.packet_receiver import PacketReceiver
from receiver.pipeline import journaling
from receiver.pipeline.healing import Healer, Update
from receiver.pipeline.picture_stage import PictureStage
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from receiver.timing.picture import Picture
from receiver.timing.picture_clock import PictureClock
from wire.datagram import Datagram
from wire.errors import UnsupportedError
from wire.mpegts.audio import AudioDemultiplexer, AudioPes
from wire.mpegts.framing import USUAL_PACKETS
from wire.orientation import OrientationExtension
from wire.rtp import MAX_RUN
from wire.sdp import RecoveryTypes

log = logging.getLogger(__name__)

PICTURES_TO_TELL_RATE = 20  # the first guesses at a clock's rate may not last
IDLE_SECONDS = 0.25  # beyond the latency: silence that ends a live picture whose last packet is not marked
GATHERING_SECONDS = 0.003  # late packets come in runs, and are played together
MAX_UNCOUNTED = 4096  # damaged packets that wait for the end of their picture


class Intake:
    def __init__(self, settings: PipelineSettings, stats: Stats, live: bool) -> None:
        self.packets = PacketReceiver(settings, stats, live)
        self.update: Update | None = None  # all that came of the last call, of which it returned the new pictures
        self.clock = PictureClock()
        self.on_transport_audio: Callable[[AudioPes], None] | None = None  # see `Taps`
        self._program = settings.program
        self._audio: AudioDemultiplexer | None = None
        self._clock_rate = 0
        self._pictures_at_rate = 0
        self._is_bare = False
        self._counted_lost = 0  # of a bare source's packets
        self._healer = Healer(PictureStage(settings, live), settings.heal)
        self._stats = stats
        self._live = live
        self._idle = settings.latency + IDLE_SECONDS if live else math.inf
        self._progress = 0.0  # when a packet was last handed on
        self._heal_at = math.inf  # late packets are played then, or with the next picture
        self._has_healed = False  # since the last new picture
        self._uncounted: deque[int] = deque()  # sequence numbers of damaged packets, which may yet be repaired

    @property
    def deadline(self) -> float:
        """When `advance` next has something to do, if nothing comes."""
        deadline = min(self.packets.deadline, self._heal_at, self._healer.deadline)
        if self._healer.stage.has_open_picture:
            return min(deadline, self._progress + self._idle)
        return deadline

    @property
    def refusal(self) -> UnsupportedError | None:
        """Why pictures were not decoded."""
        return self._healer.stage.account.refusal

    @property
    def useless_pictures(self) -> int:
        """Since the last one that came out."""
        return self._healer.stage.account.useless_pictures

    @property
    def first_unsettled(self) -> float:
        """The number of the first picture that may yet change."""
        return self._healer.first_unsettled

    @property
    def expects_healing(self) -> bool:
        return self._healer.has_late_packets or self.packets.expects_healing

    @property
    def arriving_keyframe(self) -> CodedPicture | None:
        """Only with the tag: decoded in parts, a picture does not show all the damage that weaker checks miss."""
        return self._healer.stage.assembler.open_keyframe if self.packets.is_tagged else None

    def describe(
        self, payload_types: frozenset[int], parameter_sets: tuple[bytes, ...], recovery_types: RecoveryTypes
    ) -> None:
        self.packets.describe(payload_types, recovery_types)
        self._healer.describe(parameter_sets)

    def describe_clock(self, rate: int) -> None:
        self._healer.stage.account.state_clock_rate(rate)

    def describe_orientation(self, extensions: tuple[OrientationExtension, ...]) -> None:
        self._healer.describe_orientation(extensions)

    def push(self, datagram: Datagram) -> list[Picture]:
        packets = self.packets.push(datagram)
        if self._stats.journal:
            self._stats.journal.note_datagram(datagram, self.packets.now)
        self._assemble(packets)
        return self._take(self.packets.now)

    def push_all(self, datagrams: list[Datagram]) -> Iterator[list[Picture]]:
        """Takes a run or else a single one at each step, and gives what `push` would. A report hears of each singly."""
        if not self._stats.journal:
            datagrams = self.packets.with_sums_checked(datagrams)
        at = 0
        while at < len(datagrams):
            may_run = at + 1 < len(datagrams) and not self._stats.journal
            count, packets = self.packets.push_run(datagrams[at : at + MAX_RUN]) if may_run else (0, [])
            if count:
                self._assemble(packets)
                yield self._take(self.packets.now)
            else:
                yield self.push(datagrams[at])
            at += count or 1

    def push_nal(self, nal: bytes) -> list[Picture]:
        self._healer.add(self._healer.stage.push_nal(nal))
        return self._take(0.0)

    def advance(self, now: float) -> list[Picture]:
        """At `math.inf`, everything that is still held comes out."""
        self._assemble(self.packets.advance(now))
        if now < self._progress + self._idle:
            return self._take(now)
        if self._healer.stage.has_open_picture or now == math.inf:
            self._healer.close(now)
        pictures = self._take(now)
        self._count_as_damaged()
        if now == math.inf and (held := self.clock.settle([], is_end=True)):
            self.update = self.update or Update()
            self.update.settled += held
        return pictures

    def _assemble(self, packets: list[Packet]) -> None:
        if self._stats.journal:
            journaling.note_packets(self._stats.journal, packets)
        at = 0
        while at < len(packets):
            if at + 1 < len(packets) and (count := self._healer.push_run(packets, at)):
                self._progress = self.packets.now
                at += count
            else:
                self._push_packet(packets[at])
                at += 1

    def _push_packet(self, packet: Packet) -> None:
        if packet.is_late:
            self._push_late(packet)
            return
        self._progress = self.packets.now
        if packet.restarts:
            self._restart(packet)
        if self._audio:
            self._push_audio(self._audio, packet)
        if packet.damage:
            if len(self._uncounted) >= MAX_UNCOUNTED:
                self._count_as_damaged()
            self._uncounted.append(packet.seq)
        self._healer.push(packet)

    def _push_late(self, packet: Packet) -> None:
        """A live worker is idle between pictures, which is the time to heal in; but once for each picture at most."""
        self._healer.push_late(packet)
        if self._live and not self._has_healed and self._healer.has_late_packets:
            self._heal_at = min(self._heal_at, self.packets.now + GATHERING_SECONDS)

    def _restart(self, first: Packet) -> None:
        self._count_as_damaged()
        self._is_bare = first.origin is Origin.BARE
        self._counted_lost = 0
        kind = (self._is_bare and self.packets.bare_kind) or self.packets.payloads.name
        self._healer.restart(kind, is_rtp=not self._is_bare)
        self._audio = AudioDemultiplexer(self._program) if kind == MPEG_TS and self.on_transport_audio else None

    def _push_audio(self, audio: AudioDemultiplexer, packet: Packet) -> None:
        """Apart from the video, which healing may play more than once."""
        if self.on_transport_audio and not packet.damage:
            for each in audio.push(packet.payload, packet.arrival, packet.lost_before):
                self.on_transport_audio(each)

    def _take(self, now: float) -> list[Picture]:
        healer = self._healer
        if not healer.is_idle:
            if healer.has_late_packets and (healer.has_new_pictures or now >= self._heal_at):
                healer.heal()
                self._has_healed = True
            healer.expire(now)
            if not healer.has_late_packets:
                self._heal_at = math.inf
        self.update = healer.take()
        if not self.update:
            return []
        for picture in self.update.revised:
            self.clock.revise(picture)
        for picture in self.update.new:
            report = self.packets.reports.of(self.packets.ssrc)
            self.clock.add(picture, report)
            self._follow_clock_rate(picture, report)
            self._count(picture)
            self._has_healed = False
        self.update.settled = self.clock.settle(self.update.settled)
        return self.update.new

    def _follow_clock_rate(self, picture: Picture, report: SenderTime | None) -> None:
        account = self._healer.stage.account
        if report and not picture.coded.carriage:
            account.clock_rate.follow(report)
        rate = picture.coded.clock_rate
        self.packets.set_clock_rate(rate)
        self._pictures_at_rate = self._pictures_at_rate + 1 if rate == self._clock_rate else 1
        self._clock_rate = rate
        if self._pictures_at_rate == PICTURES_TO_TELL_RATE and rate != account.stated_clock_rate:
            log.warning(
                "the sender's RTP clock runs at %d Hz, not %d; frames are timed by that",
                rate,
                account.stated_clock_rate,
            )

    def _count(self, picture: Picture) -> None:
        coded = picture.coded
        while self._uncounted and self._uncounted[0] <= coded.last_seq:
            self._uncounted.popleft()
            picture.damaged_packets += 1
        if self._is_bare and coded.carriage and (lost := coded.carriage.lost_in_all - self._counted_lost) > 0:
            self._counted_lost += lost
            self._stats.packets["lost"] += math.ceil(lost / USUAL_PACKETS) if coded.carriage.packets else lost
        if coded.timestamp is not None:
            self._stats.stages["buffer"].observe(max(self.packets.now - coded.arrival, 0.0))

    def _count_as_damaged(self) -> None:
        self._stats.packets["damaged"] += len(self._uncounted)
        self._uncounted.clear()

    def why_no_picture(self) -> str:
        return self._healer.stage.why_no_picture() or self.what_came_instead or f"no {FORMAT_NAMES} picture was found"

    @property
    def what_came_instead(self) -> str | None:
        """While only a source that cannot be played is heard."""
        return ADVICE.get(self.packets.foreign_kind or "")
