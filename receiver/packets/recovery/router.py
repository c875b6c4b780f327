"""Stands before the source tracker: takes RED off, turns RTX back, and gives FEC what it needs.

Rules:
- Only intact packets, or surely repaired ones, go into a sum. A damaged one is missing, and its copy replaces it.
- A packet that was resent or rebuilt joins the current sequence only where its number and timestamp fit.
- A stream without FEC pays only for keeping its latest packets, in case a first repair packet needs them.
"""

from __future__ import annotations

import contextlib
import math
from collections import deque

from receiver.packets.current_source import CurrentSource
from receiver.packets.packet import Origin, Packet, bits_apart
from receiver.packets.recovery import red, rtx, ulpfec
from receiver.packets.recovery.ulpfec_flows import UlpfecFlows, find_sum
from receiver.packets.source_tracker import SourceTracker
from receiver.stats import Stats
from wire import fec, rtp, tag
from wire.errors import MalformedError
from wire.sdp import RecoveryTypes

MAX_RECENT_PACKETS = 512  # the longest window of our own repair packets
REPAIR_TIMEOUT = 10.0  # seconds without a repair packet, after which the decoder is put away


def _parsed(data: bytes, arrival: float, origin: Origin) -> Packet:
    return Packet(data, arrival, *rtp.parse(data), origin=origin)


def _take_off_red(packet: Packet) -> list[red.Block]:
    """Returns the blocks before the primary one. A malformed packet is left as it is."""
    if not (blocks := red.parse(packet.payload)):
        return []
    primary = blocks.pop()
    packet.payload_offset += len(packet.payload) - len(primary.payload)
    packet.payload_type, packet.payload = primary
    return blocks


class RecoveryRouter:
    def __init__(self, sources: SourceTracker, types: RecoveryTypes, stats: Stats) -> None:
        self.is_plain = False  # the current source's packets are known to need no unwrapping
        self._sources = sources
        self._stats = stats
        self._recent: deque[tuple[bytes, float]] = deque(maxlen=MAX_RECENT_PACKETS)
        self._rebuilt: deque[Packet] = deque()
        self._decoder: fec.Decoder | None = None
        self._last_repair = -math.inf
        # These are the current source's, and end with it.
        self._followed: tuple[CurrentSource, int] | None = None  # with its SSRC, which may change
        self._rtx = rtx.RtxRecogniser()
        self._ulpfec: UlpfecFlows | None = None
        self._red_type: int | None = None
        self.describe(types)

    def describe(self, types: RecoveryTypes) -> None:
        self._types = types
        self._resent_types = dict(types.rtx)
        self._red = red.RedRecogniser(types.red, self._sources.rules.described_types)
        self.is_plain = False

    def push(self, packet: Packet) -> None:
        if packet.damage:
            self._push_damaged(packet)
        else:
            self._keep(packet)
            self._route(packet)
        self._route_rebuilt()

    def note_passed(self, packet: Packet) -> bool:
        """For a plain packet that needed no routing. True if the source tracker has been given others for it."""
        self._keep(packet)
        if self._ulpfec:
            self._queue(self._ulpfec.add_media(packet), packet.arrival)
        if not self._rebuilt:
            return False
        self._route_rebuilt()
        return True

    @property
    def is_idle(self) -> bool:
        """The current source's packets need no unwrapping, and no decoder of repair packets wants them."""
        return self.is_plain and self._decoder is None and self._ulpfec is None

    def note_run(self, run: list[Packet]) -> None:
        """While it is idle."""
        self._recent.extend([(each.data, each.arrival) for each in run if len(each.data) <= ulpfec.MAX_PACKET_BYTES])

    def push_repair(self, data: bytes, now: float) -> None:
        """One of our own repair packets."""
        self._stats.recovery["repair"] += 1
        self._last_repair = now
        if self._decoder is None:
            self._decoder = fec.Decoder()
            for media, arrival in self._recent:
                self._decoder.add_media(media, arrival)
        self._queue(self._decoder.add_repair(data, now), now, is_checked=True)
        self._route_rebuilt()

    def _keep(self, packet: Packet) -> None:
        if len(packet.data) <= ulpfec.MAX_PACKET_BYTES:
            self._recent.append((packet.data, packet.arrival))
        if self._decoder is None:
            return
        if packet.arrival > self._last_repair + REPAIR_TIMEOUT:
            self._decoder = None
        else:
            self._queue(self._decoder.add_media(packet.data, packet.arrival), packet.arrival, is_checked=True)

    def _queue(self, rebuilt: list[bytes], now: float, is_checked: bool = False) -> None:
        current = self._sources.current
        for data in rebuilt:
            packet = _parsed(data, now, Origin.FEC)
            if is_checked or (current and packet.payload_type in (current.payload_type, self._red_type)):
                self._rebuilt.append(packet)

    def _route_rebuilt(self) -> None:
        while True:
            self._follow(self._sources.current)
            if not self._rebuilt:
                return
            self._route(self._rebuilt.popleft())

    def _follow(self, current: CurrentSource | None) -> None:
        if current is None:
            return
        self.is_plain = self._red.is_plain(current.ssrc, current.payload_type)
        if self._followed == (current, current.ssrc):
            return
        self._followed = current, current.ssrc
        self._rtx = rtx.RtxRecogniser()
        self._ulpfec = None
        self._red_type = None
        # FEC may have come while the source was only a candidate.
        for packet in self._recent_packets(current):
            if packet.ssrc == current.ssrc and packet.data[1] & 0x7F != packet.payload_type:
                self._red_type = packet.data[1] & 0x7F
            if not current.is_source_of(packet) and (total := find_sum(packet.payload, packet.timestamp, current)):
                self._queue(self._ulpfec_of(current).add_sum(total, packet), current.last.arrival)

    def _recent_packets(self, current: CurrentSource) -> list[Packet]:
        """Those since it began, without their RED."""
        packets = [_parsed(data, time, Origin.SENT) for data, time in self._recent if time >= current.first_arrival]
        for packet in packets:
            if self._red.is_red(packet.ssrc, packet.payload_type):
                _take_off_red(packet)
        return packets

    def _ulpfec_of(self, current: CurrentSource) -> UlpfecFlows:
        if self._ulpfec is None:
            self._ulpfec = UlpfecFlows(current)
            for packet in filter(current.is_source_of, self._recent_packets(current)):
                self._ulpfec.add_media(packet)
        return self._ulpfec

    def _route(self, packet: Packet) -> None:
        current = self._sources.current
        if packet.origin is not Origin.RTX and self._is_rtx(packet, current):
            self._route_rtx(packet, current)
            return
        if self._red.observe(packet):
            self._unwrap(packet)
            current = self._sources.current
        is_video = packet.payload_type in self._sources.rules.described_types
        if current and not is_video and not current.is_source_of(packet):
            total = find_sum(packet.payload, packet.timestamp, current)
            if total and self._take_sum(total, packet, current):
                return
        self._deliver(packet, current)

    def _unwrap(self, packet: Packet) -> None:
        for earlier in self._sources.withdraw(packet.ssrc, packet.payload_type):
            _take_off_red(earlier)
            self._deliver(earlier, self._sources.current)
        current = self._sources.current
        if current and packet.ssrc == current.ssrc:
            self._red_type = packet.payload_type
        # A redundant copy of video is of no use, since RED does not say which packet it is.
        for block in _take_off_red(packet):
            is_other = current and block.payload_type != current.payload_type
            if current and is_other and (total := find_sum(block.payload, packet.timestamp, current)):
                self._queue(self._ulpfec_of(current).add_sum(total, packet), packet.arrival)

    def _take_sum(self, total: ulpfec.Sum, packet: Packet, current: CurrentSource) -> bool:
        """False if the packet must still take its place in the video's sequence."""
        flows = self._ulpfec_of(current)
        self._stats.recovery["repair"] += 1
        self._queue(flows.add_sum(total, packet), packet.arrival)
        if not flows.shares_sequence(total, packet):
            return True
        packet.payload = b""
        for index, timestamp in flows.lost_fec(total, packet):
            current.assume_no_video(index, timestamp, packet)
        return False

    def _deliver(self, packet: Packet, current: CurrentSource | None) -> None:
        if packet.is_original or not current or packet.ssrc != current.ssrc:
            self._sources.push(packet)
        elif not (current.has_room_for(packet) and self._sources.push_recovered(packet)):
            if packet.origin is Origin.RTX:
                self._stats.packets["invalid"] += 1
            return
        if self._ulpfec and current and current.is_source_of(packet) and self._is_as_first_sent(packet, current):
            self._queue(self._ulpfec.add_media(packet), packet.arrival)

    @staticmethod
    def _is_as_first_sent(packet: Packet, current: CurrentSource) -> bool:
        """RTX may have other header extensions than the original had, and drops its padding."""
        if packet.origin is not Origin.RTX:
            return True
        return packet.data[0] == current.last.data[0] and not packet.data[0] & rtp.EXTENSION_BIT

    def _is_rtx(self, packet: Packet, current: CurrentSource | None) -> bool:
        payload_type = packet.payload_type
        if payload_type in self._resent_types:
            return True
        if current is None or payload_type in (current.payload_type, self._red_type):
            return False
        if payload_type in self._sources.rules.described_types or payload_type in self._types.red | self._types.ulpfec:
            return False
        if packet.ssrc == current.ssrc and current.shares_sequence_with(packet):
            return False
        if find_sum(packet.payload, packet.timestamp, current):
            return False
        return self._rtx.observe(packet, current.buffer.highest, current.last.timestamp, current.payloads)

    def _route_rtx(self, packet: Packet, current: CurrentSource | None) -> None:
        if current and len(packet.payload) >= 2:
            self._route(self._original_of(packet, current))
        elif packet.payload:
            self._stats.packets["invalid"] += 1

    def _original_of(self, packet: Packet, current: CurrentSource) -> Packet:
        payload_type = self._resent_type(packet, current)
        data = rtx.original_data(packet.data, packet.payload, current.ssrc, payload_type)
        original = _parsed(data, packet.arrival, Origin.RTX)
        original.repaired = packet.repaired
        return original

    def _resent_type(self, packet: Packet, current: CurrentSource) -> int:
        """One RTX type may be used for everything in the sequence, FEC included."""
        payload_type = self._resent_types.get(packet.payload_type, self._red_type or current.payload_type)
        if payload_type != current.payload_type or not find_sum(packet.payload[2:], packet.timestamp, current):
            return payload_type
        shared_type = self._ulpfec.shared_type if self._ulpfec else None
        return packet.payload_type if shared_type is None else shared_type  # any but the video's will do

    def _push_damaged(self, packet: Packet) -> None:
        current = self._sources.current
        if current and (original := self._behind_a_stale_tag(packet, current)):
            self._route(original)
        elif not (current and self._is_damaged_fec(packet, current)):
            self._sources.push(packet)

    def _behind_a_stale_tag(self, packet: Packet, current: CurrentSource) -> Packet | None:
        """RTX copies the original's header extensions, and so a tag that holds only for the original."""
        if not packet.damage or packet.damage.tag_offset is None or packet.ssrc == current.ssrc:
            return None
        with contextlib.suppress(MalformedError):
            resent = _parsed(packet.data, packet.arrival, Origin.SENT)
            if len(resent.payload) > 2 and tag.find((original := self._original_of(resent, current)).data) is not None:
                return original
        return None

    def _is_damaged_fec(self, packet: Packet, current: CurrentSource) -> bool:
        """It is better counted as lost than restored as video."""
        if not self._ulpfec or self._ulpfec.shared_type is None or packet.ssrc != current.ssrc:
            return False
        claimed = packet.payload_type
        if claimed == self._red_type:
            with contextlib.suppress(MalformedError, IndexError):
                claimed = rtp.parse(packet.data).payload[0]
        return claimed == self._ulpfec.shared_type and bits_apart(claimed, current.payload_type) > 1
