"""Rewrites a damaged packet's RTP header and payload header from its neighbours and the sender's habits.

Each field gets the value of least cost. Costs are in flipped bits: the distance from what arrived, plus a price for
contradicting a neighbour or for being something that this sender has never done.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from receiver.packets.integrity import Integrity
from receiver.packets.packet import Evidence, Packet, bits_apart
from wire import rtp
from wire.datagram import word_sum
from wire.h264 import nal

WAIT = 0.01  # seconds for the next packet; those of one picture come closer together
MAX_HABITS = 32
MAX_STEP_SECONDS = 2
_UNSEEN, _CONTRADICTION, _OFF_THE_GRID, _WILD_TIMESTAMP = 1.5, 6.0, 5.0, 16.0
_SHORT_TYPES, _SHORT_BYTES = (nal.SPS, nal.PPS, nal.AUD), 160
_PLAUSIBLE_TYPES = (nal.SLICE, nal.IDR, nal.SEI, nal.FILLER, nal.STAP_A, *_SHORT_TYPES)
_STEPS_TO_LEARN = 4
_LEAST_GRID = 90  # ticks; steps with no larger common divisor come from a real clock


Habit = TypeVar("Habit")


class _Layout(NamedTuple):
    first_byte: int
    extension_header: bytes
    payload_offset: int


def _lead(payload: bytes) -> bytes:
    return payload[: 2 if payload[0] & nal.TYPE_MASK == nal.FU_A else 1]


def _continues(lead: bytes) -> bool:
    return len(lead) == 2 and not lead[1] & nal.FU_START


def _stays_open(lead: bytes) -> bool:
    return len(lead) == 2 and not lead[1] & nal.FU_END


def _remember(habits: dict[Habit, None], habit: Habit) -> None:
    habits[habit] = None
    if len(habits) > MAX_HABITS:
        del habits[next(iter(habits))]


class RtpHeaderRestorer:
    def __init__(self, integrity: Integrity, trust_checksum: bool) -> None:
        self._integrity, self._trust_checksum = integrity, trust_checksum
        self._layouts: dict[_Layout, None] = {}
        self._leads: dict[bytes, None] = {}
        self._steps: dict[int, None] = {}
        self._steps_seen = 0
        self._markers_hold = True
        self._intact: Packet | None = None
        self._previous: Packet | None = None
        self._waiting: Packet | None = None

    @property
    def deadline(self) -> float:
        return self._waiting.arrival + WAIT if self._waiting else math.inf

    def push(self, packets: list[Packet], now: float) -> list[Packet]:
        restored = []
        for packet in packets:
            if not packet.damage:
                self._learn(packet)
            if self._waiting:
                restored.append(self._restore(self._waiting, None if packet.restarts else packet))
            if packet.damage and not packet.payload:
                self._waiting = packet
            else:
                restored.append(packet)
                self._previous = packet
        if self._waiting and now >= self.deadline:
            restored.append(self._restore(self._waiting, None))
        return restored

    def _learn(self, packet: Packet) -> None:
        if not packet.payload:
            return
        data, last = packet.data, self._intact
        if not last or data[0] != last.data[0] or packet.payload_offset != last.payload_offset:
            start = rtp.extension_offset(data)
            extension_header = data[start : start + 4] if data[0] & rtp.EXTENSION_BIT else b""
            _remember(self._layouts, _Layout(data[0], extension_header, packet.payload_offset))
        if (lead := _lead(packet.payload)) not in self._leads:
            _remember(self._leads, lead)
        if last and last.seq + 1 == packet.seq:
            step = (packet.timestamp - last.timestamp) % rtp.TIMESTAMP_MODULUS
            if step:
                _remember(self._steps, step)
                self._steps_seen += 1
            if last.marker != bool(step):
                self._markers_hold = False
        self._intact = packet

    def _restore(self, packet: Packet, following: Packet | None) -> Packet:
        previous = None if packet.restarts else self._previous
        before = previous if previous and not packet.lost_before else None
        after = following if following and not following.lost_before else None
        data = bytearray(packet.data)
        layout = min(self._layouts, key=lambda each: _layout_cost(each, packet.data), default=_Layout(0x80, b"", 12))
        start, end = layout.payload_offset, len(data) - (data[-1] if layout.first_byte & rtp.PADDING_BIT else 0)
        lead = b""
        if end - start >= 2:
            lead = self._likeliest_lead(packet.data[start:end], before, after, start)
            data[start : start + len(lead)] = lead
            at = start - 4 - 4 * int.from_bytes(layout.extension_header[2:])
            data[at : at + len(layout.extension_header)] = layout.extension_header
        packet.timestamp = self._likeliest_timestamp(packet, lead, previous, following)
        if self._markers_hold and _stays_open(lead):
            packet.marker = False
        elif self._markers_hold and after and (not after.damage or after.timestamp == packet.timestamp):
            packet.marker = after.timestamp != packet.timestamp
        if self._intact:
            packet.ssrc, packet.payload_type = self._intact.ssrc, self._intact.payload_type
        data[:12] = rtp.build(packet.marker, packet.payload_type, packet.seq, packet.timestamp, packet.ssrc, b"")
        data[0] = layout.first_byte
        self._settle(packet, bytes(data))
        packet.payload, packet.payload_offset = packet.data[start:end] if lead else b"", start
        self._previous, self._waiting = packet, None
        return packet

    def _settle(self, packet: Packet, data: bytes) -> None:
        """The header may have held all the damage, or enough of it that the CRC can now do the rest."""
        evidence = packet.damage or Evidence()
        mended = self._integrity.corrected(data, evidence) if data != packet.data else None
        if self._trust_checksum and evidence.tag_offset is None and word_sum(data) == evidence.sent_sum:
            mended = data
        packet.data = mended or data
        if mended:
            packet.damage, packet.repaired = None, True

    def _likeliest_lead(self, payload: bytes, before: Packet | None, after: Packet | None, start: int) -> bytes:
        lead_before = _lead(before.payload) if before and before.payload else b""
        claimed_after = (after.payload or after.data[start:] if after.damage else after.payload) if after else b""
        lead_after = _lead(claimed_after) if claimed_after else b""
        options = dict.fromkeys(self._leads, 0.0)
        own = _lead(bytes([payload[0] & ~nal.FORBIDDEN_BIT, payload[1] & ~0x20]))
        if own[-1] & nal.TYPE_MASK in _PLAUSIBLE_TYPES:
            options.setdefault(own, _UNSEEN)
        for neighbour in (lead_before, lead_after):
            for flags in (0, nal.FU_START, nal.FU_END) if len(neighbour) == 2 else ():
                options.setdefault(bytes([neighbour[0] & 0x7F, neighbour[1] & nal.TYPE_MASK | flags]), _UNSEEN)

        def cost(lead: bytes) -> float:
            total = options[lead] + bits_apart(int.from_bytes(lead), int.from_bytes(payload[: len(lead)]))
            if len(lead) == 1:
                total += 1  # a second byte that fits is evidence too
                total += _CONTRADICTION * (lead[0] & nal.TYPE_MASK in _SHORT_TYPES and len(payload) > _SHORT_BYTES)
            if before and lead_before:
                total += _misfit(lead_before, lead) * (_CONTRADICTION / 2 if before.damage else _CONTRADICTION)
            if after and lead_after:
                total += _misfit(lead, lead_after) * (_CONTRADICTION / 4 if after.damage else _CONTRADICTION)
            return total

        return min(options, key=cost, default=own)

    def _timestamp_options(self, packet: Packet, previous: Packet | None) -> Iterable[int]:
        if previous:
            yield previous.timestamp
            for step in self._steps:
                for pictures in range(1, min(packet.lost_before, 8) + 2):
                    yield (previous.timestamp + pictures * step) % rtp.TIMESTAMP_MODULUS

    def _strangeness(self, timestamp: int, previous: Packet | None) -> float:
        elapsed = rtp.signed_distance(timestamp, previous.timestamp, rtp.TIMESTAMP_MODULUS) if previous else 0
        if abs(elapsed) > MAX_STEP_SECONDS * rtp.CLOCK_RATE:
            return _WILD_TIMESTAMP
        grid = math.gcd(*(rtp.signed_distance(step, 0, rtp.TIMESTAMP_MODULUS) for step in self._steps))
        if grid < _LEAST_GRID:
            return 0.9
        return 0.5 if elapsed % grid == 0 else _OFF_THE_GRID if self._steps_seen > _STEPS_TO_LEARN else 0.9

    def _likeliest_timestamp(
        self, packet: Packet, lead: bytes, previous: Packet | None, following: Packet | None
    ) -> int:
        options = dict.fromkeys(self._timestamp_options(packet, previous), 0.0)
        if following:
            agreed = following.damage and following.timestamp in options  # two guesses that meet are no guess
            options[following.timestamp] = -0.5 if agreed else 2.0 if following.damage else 0.0
        own = self._strangeness(packet.timestamp, previous)
        options[packet.timestamp] = min(own, options.get(packet.timestamp, own))

        def cost(timestamp: int) -> float:
            flips = bits_apart(timestamp, packet.timestamp)
            total = options[timestamp] + min(flips, 1.5 + flips / 4)  # many flips are one burst
            if previous and not packet.lost_before:
                same = timestamp == previous.timestamp
                total += _CONTRADICTION * (_continues(lead) and not same)
                if self._markers_hold and same == previous.marker:
                    total += _CONTRADICTION / 3 if previous.damage else _CONTRADICTION
            if following and not following.damage and timestamp != following.timestamp:
                total += 4 * _CONTRADICTION * bool(previous and previous.timestamp == following.timestamp)
                if not following.lost_before:
                    total += _CONTRADICTION * _stays_open(lead) + (self._markers_hold and not packet.marker)
            return total

        return min(options, key=cost)


def _misfit(first: bytes, second: bytes) -> float:
    """How badly two leads in a row fit: a fragment that does not end must be continued, by one of its own kind."""
    if _stays_open(first) != _continues(second):
        return 1.0
    return 0.5 * (_continues(second) and (first[0], first[1] & nal.TYPE_MASK) != (second[0], second[1] & nal.TYPE_MASK))


def _layout_cost(layout: _Layout, data: bytes) -> float:
    cost = bits_apart(layout.first_byte, data[0])
    if layout.extension_header:
        start = rtp.extension_offset(bytes([layout.first_byte]))
        return cost + bits_apart(int.from_bytes(layout.extension_header), int.from_bytes(data[start : start + 4]))
    return cost + 3  # as for the lead: more bytes that fit are more evidence
