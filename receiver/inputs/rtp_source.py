"""One SSRC on one flow of a capture, and what its packets show it to be."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING

from receiver.codecs.foreign import STATIC_TYPES
from receiver.codecs.formats import DEFAULT_FORMAT, FORMATS
from receiver.codecs.payload_kind import PayloadSurvey, classify, sequence_started
from receiver.codecs.wrapped.payloads import MPEG_TS
from receiver.packets.recovery import red, rtx, ulpfec
from wire import rtp
from wire.datagram import Address
from wire.errors import MalformedError
from wire.mpegts.demultiplexer import Demultiplexer
from wire.sdp import VideoDescription

if TYPE_CHECKING:
    from receiver.inputs.finder import VideoStream

NO_TYPE = -1
MAX_SURVEYED_PACKETS = 400  # after so many, a source is judged anew only if it seems to have changed
_MIN_ADJACENT = 3
_MIN_ADJACENT_SHARE = 0.3
_SEEN_BITS = 8192  # sequence numbers are noted modulo this
_MAX_COMPARED = 16  # videos that a source may serve


class RtpSource:
    def __init__(
        self, sender: Address | None, target: Address, ssrc: bytes, time: float, description: VideoDescription
    ) -> None:
        self.sender = sender
        self.target = target
        self.ssrc = ssrc
        self.first_time = time
        self.last_time = time
        self.last_data = b""
        self.packets = 0
        self.stream: VideoStream | None = None
        self.served: RtpSource | None = None  # the video for which this is RTX or ULPFEC
        self.pending = False  # waits to be judged
        self.payload_type = NO_TYPE
        self.red_types: set[int] = set()
        self.kind: str | None = None
        self.refusal: str | None = None  # why its MPEG-TS cannot be played
        self._transport: Demultiplexer | None = None
        self.rivals: dict[int, int] = {}  # by id, the packets of each source to the same address at our start
        self.head_starts: dict[int, float] = {}  # by id, how long each source to the same host had run by then
        self._first_timestamp: int | None = None
        self._description = description
        self._red = red.RedRecogniser(description.recovery_types.red, description.payload_types)
        self._service = rtx.Record()
        self._surveys: defaultdict[int, PayloadSurvey] = defaultdict(PayloadSurvey)
        self._seen = 0  # a bit for each sequence number
        self._distinct = 0
        self._adjacent = 0

    @property
    def is_rtp(self) -> bool:
        return self._adjacent >= max(_MIN_ADJACENT, _MIN_ADJACENT_SHARE * self._distinct)

    @property
    def is_video(self) -> bool:
        return self.kind in FORMATS

    @property
    def seconds(self) -> float:
        """How long it has run by its own timestamps, since some captures' times are not real."""
        if self._first_timestamp is None:
            return 0.0
        return rtp.ticks_between(self._first_timestamp, int.from_bytes(self.last_data[4:8])) / rtp.CLOCK_RATE

    def __str__(self) -> str:
        return f"SSRC 0x{self.ssrc.hex()}, payload type {self.payload_type}"

    def survey(self, data: bytes, neighbours: Callable[[RtpSource], list[RtpSource]]) -> bool:
        """Whether there is reason to judge the source anew. A source that sent something else may turn to video."""
        try:
            packet = rtp.parse(data)
        except MalformedError:
            return False
        if self._first_timestamp is None:
            self._first_timestamp = packet.timestamp
        is_young = self.packets <= MAX_SURVEYED_PACKETS
        if (is_young or not self.is_rtp) and not self._seen & (bit := 1 << packet.seq % _SEEN_BITS):
            self._adjacent += (self._seen & (bit << 1 | bit >> 1)).bit_count()
            self._seen |= bit
            self._distinct += 1
        if not packet.payload:
            return is_young
        if is_young or self.served:
            self._note_service(packet, neighbours(self)[:_MAX_COMPARED])
        if self.served:
            return is_young
        payload_type, payload = self._unwrapped(packet)
        survey = self._surveys[payload_type]
        has_changed = survey.add(payload)
        if classify(payload) == MPEG_TS:
            self._note_transport(payload)
        return has_changed or survey.payloads <= MAX_SURVEYED_PACKETS or sequence_started(payload) is not None

    def _note_transport(self, data: bytes) -> None:
        self._transport = self._transport or Demultiplexer()
        self._transport.push(data)

    def _judge_transport(self) -> None:
        """A radio channel or MPEG-2 beside the video is no rival to it."""
        programs = self._transport.programs if self._transport and self.kind == MPEG_TS else None
        if programs and programs.is_complete and not programs.chosen:
            self.refusal = programs.why_no_video()
            self.kind = None

    def _unwrapped(self, packet: rtp.RtpPacket) -> red.Block:
        if self._red.observe(packet) and (blocks := red.parse(packet.payload)):
            self.red_types.add(packet.payload_type)
            self._surveys.pop(packet.payload_type, None)
            return blocks[-1]
        return red.Block(packet.payload_type, packet.payload)

    def _note_service(self, packet: rtp.RtpPacket, neighbours: list[RtpSource]) -> None:
        videos = [each for each in neighbours if not each.served and each.is_served_by(packet)]
        self._service.add(bool(videos))
        if not self._service.is_rtx:
            self.served = None
        elif videos and self.served not in videos:
            self.served = min(videos, key=lambda each: (each.target != self.target, each.sender != self.sender))

    def is_served_by(self, packet: rtp.RtpPacket) -> bool:
        """Whether the packet may be RTX or ULPFEC for this source's latest packets."""
        if len(self.last_data) < rtp.HEADER.size:
            return False
        _, second, seq, timestamp, _ = rtp.HEADER.unpack_from(self.last_data)
        if packet.payload_type == second & 0x7F:
            return False
        if total := ulpfec.parse(packet.payload):
            return abs(rtp.signed_distance(total.seqs[0], seq, rtp.SEQUENCE_MODULUS)) < ulpfec.MAX_KEPT_PACKETS
        return rtx.is_plausible(packet, seq, timestamp, FORMATS.get(self.kind or "", DEFAULT_FORMAT))

    def judge(self) -> None:
        """Another payload type may ride beside the video, such as forward error correction."""
        self.pending = False
        resent_types = dict(self._description.recovery_types.rtx)
        by_share = sorted(self._surveys.items(), key=lambda item: item[1].payloads)
        for payload_type, survey in by_share:
            is_minor = 4 * survey.payloads < by_share[-1][1].payloads
            if self.kind in FORMATS or (is_minor and not survey.has_sequence_start) or payload_type in resent_types:
                continue
            self.payload_type = payload_type
            self.kind = survey.kind()
            if refused := survey.refused_kind(payload_type):
                self.kind = refused
            if payload_type in self._description.payload_types:
                self.kind = self.kind or DEFAULT_FORMAT.name
            elif payload_type < rtp.FIRST_DYNAMIC_TYPE and self.kind not in (*FORMATS, *STATIC_TYPES.values()):
                self.kind = None
            if self.kind in FORMATS and not survey.has_video:
                self.kind = None
        if self.served:
            self.kind = None
        self._judge_transport()
