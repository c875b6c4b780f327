"""Rewrites a damaged packet's RTP header and payload header from its neighbours and the sender's habits.

Each field gets the value of least cost. Costs are in flipped bits: the distance from what arrived, plus a price for
contradicting a neighbour or for being something that this sender has never done.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from receiver.codecs.payloads import PayloadFormat
from receiver.packets.integrity import Integrity
from receiver.packets.packet import Evidence, Packet, bits_apart
from wire import rtp
from wire.datagram import word_sum
from wire.errors import MalformedError

WAIT = 0.01  # seconds for the next packet; those of one picture come closer together
MAX_HABITS = 32
MAX_STEP_SECONDS = 2
_STEPS_TO_LEARN = 4
_LEAST_GRID = 90  # ticks; steps with no larger common divisor come from a real clock
# Prices, in flipped bits.
_UNSEEN = 1.5
_OFF_THE_GRID = 5.0
_CONTRADICTION = 6.0
_WILD_TIMESTAMP = 16.0

Habit = TypeVar("Habit")


class _Layout(NamedTuple):
    first_byte: int
    extension_header: bytes
    payload_offset: int


def _remember(habits: dict[Habit, None], habit: Habit) -> None:
    habits[habit] = None
    if len(habits) > MAX_HABITS:
        del habits[next(iter(habits))]


class RtpHeaderRestorer:
    """For one sequence of one sender, whose habits end with it."""

    def __init__(self, payloads: PayloadFormat, integrity: Integrity, trust_checksum: bool, wait: float) -> None:
        self._payloads = payloads
        self._integrity = integrity
        self._trust_checksum = trust_checksum
        self._wait = wait
        self._layouts: dict[_Layout, None] = {}
        self._headers: dict[bytes, None] = {}
        self._steps: dict[int, None] = {}
        self._steps_seen = 0
        self._markers_hold = True
        self._intact: Packet | None = None
        self._previous: Packet | None = None
        self.waiting: Packet | None = None

    @property
    def deadline(self) -> float:
        return self.waiting.arrival + self._wait if self.waiting else math.inf

    def push(self, packet: Packet, restored: list[Packet]) -> None:
        """Adds to `restored` the packets that need wait no longer."""
        if not packet.damage:
            self._learn(packet)
        if self.waiting:
            restored.append(self._restore(self.waiting, packet))
        if packet.damage and not packet.payload:
            self.waiting = packet
        else:
            restored.append(packet)
            self._previous = packet

    def note_run(self, run: list[Packet]) -> None:
        """In place of `push`, while none is waiting. All that a run can teach is its payload headers."""
        size = len(self._payloads.header(run[0].payload))
        for header in dict.fromkeys([each.payload[:size] for each in run]):
            if header not in self._headers:
                _remember(self._headers, header)
        self._intact = self._previous = run[-1]

    def flush(self, restored: list[Packet]) -> None:
        """Does without the packet that follows."""
        if self.waiting:
            restored.append(self._restore(self.waiting, None))

    def _learn(self, packet: Packet) -> None:
        if not packet.payload:
            return
        data = packet.data
        last = self._intact
        if not last or data[0] != last.data[0] or packet.payload_offset != last.payload_offset:
            start = rtp.extension_offset(data)
            extension_header = data[start : start + 4] if data[0] & rtp.EXTENSION_BIT else b""
            _remember(self._layouts, _Layout(data[0], extension_header, packet.payload_offset))
        if (header := self._payloads.header(packet.payload)) not in self._headers:
            _remember(self._headers, header)
        if last and last.seq + 1 == packet.seq:
            step = (packet.timestamp - last.timestamp) % rtp.TIMESTAMP_MODULUS
            if step:
                _remember(self._steps, step)
                self._steps_seen += 1
            if last.marker != bool(step):
                self._markers_hold = False
        self._intact = packet

    def _restore(self, packet: Packet, following: Packet | None) -> Packet:
        previous = self._previous
        before = previous if previous and not packet.lost_before else None
        after = following if following and not following.lost_before else None
        data = bytearray(packet.data)
        layout = min(self._layouts, key=lambda each: _layout_cost(each, packet.data), default=_Layout(0x80, b"", 12))
        start = layout.payload_offset
        end = len(data) - (data[-1] if layout.first_byte & rtp.PADDING_BIT else 0)
        header = b""
        if end - start >= 2:
            header = self._likeliest_header(packet.data[start:end], before, after, start)
            data[start : start + len(header)] = header
            at = rtp.extension_offset(bytes([layout.first_byte]))
            data[at : at + len(layout.extension_header)] = layout.extension_header
        packet.timestamp = self._likeliest_timestamp(packet, header, previous, following)
        if self._markers_hold and self._payloads.stays_open(header):
            packet.marker = False
        elif self._markers_hold and after and (not after.damage or after.timestamp == packet.timestamp):
            packet.marker = after.timestamp != packet.timestamp
        sent_type = packet.payload_type
        if self._intact:
            packet.ssrc = self._intact.ssrc
            packet.payload_type = self._intact.payload_type
            sent_type = self._intact.data[1] & 0x7F  # RED's, if the video is wrapped in it
        data[:12] = rtp.build(packet.marker, sent_type, packet.seq, packet.timestamp, packet.ssrc, b"")
        data[0] = layout.first_byte
        self._settle(packet, bytes(data), start)
        packet.payload = packet.data[start:end] if header else b""
        packet.payload_offset = start
        self._previous = packet
        self.waiting = None
        return packet

    def _settle(self, packet: Packet, data: bytes, start: int) -> None:
        """The header may have held all the damage, or enough of it that the CRC can now do the rest."""
        evidence = packet.damage or Evidence()
        mended = self._integrity.corrected(data, evidence) if data != packet.data else None
        if self._trust_checksum and evidence.tag_offset is None and word_sum(data) == evidence.sent_sum:
            mended = data
        sent = _as_sent(mended, packet, start) if mended else None
        packet.data = mended if mended and sent else data
        if sent:
            packet.marker = sent.marker
            packet.timestamp = sent.timestamp
            packet.damage = None
            packet.repaired = True

    def _likeliest_header(self, payload: bytes, before: Packet | None, after: Packet | None, start: int) -> bytes:
        payloads = self._payloads
        header_before = payloads.header(before.payload) if before and before.payload else b""
        claimed_after = after.payload if after else b""
        if after and after.damage and not claimed_after:
            claimed_after = after.data[start:]
        header_after = payloads.header(claimed_after) if claimed_after else b""
        own = payloads.claimed_header(payload)
        options = dict.fromkeys(self._headers, 0.0)

        def cost(header: bytes) -> float:
            total = options[header] + bits_apart(int.from_bytes(header), int.from_bytes(payload[: len(header)]))
            total += payloads.header_penalty(header)
            if payloads.is_too_long(header, len(payload)):
                total += _CONTRADICTION
            if before and header_before:
                total += payloads.misfit(header_before, header) * (
                    _CONTRADICTION / 2 if before.damage else _CONTRADICTION
                )
            if after and header_after:
                total += payloads.misfit(header, header_after) * (
                    _CONTRADICTION / 4 if after.damage else _CONTRADICTION
                )
            return total

        if own in options and cost(own) <= 1:  # any other is at least a flip away
            return own
        for guess in payloads.header_guesses(own, (header_before, header_after)):
            options.setdefault(guess, _UNSEEN)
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
        self, packet: Packet, header: bytes, previous: Packet | None, following: Packet | None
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
                if self._payloads.continues(header) and not same:
                    total += _CONTRADICTION
                if self._markers_hold and same == previous.marker:
                    total += _CONTRADICTION / 3 if previous.damage else _CONTRADICTION
            if following and not following.damage and timestamp != following.timestamp:
                if previous and previous.timestamp == following.timestamp:
                    total += 4 * _CONTRADICTION
                if not following.lost_before and self._payloads.stays_open(header):
                    total += _CONTRADICTION
                if not following.lost_before and self._markers_hold and not packet.marker:
                    total += 1
            return total

        return min(options, key=cost)


def _as_sent(mended: bytes, packet: Packet, payload_offset: int) -> rtp.RtpPacket | None:
    """None if the CRC has undone a wrong guess: the packet belongs in another slot, or is FEC and not video."""
    try:
        sent = rtp.parse(mended)
    except MalformedError:
        return None
    is_bare = (sent.payload_offset, sent.payload_type) == (payload_offset, packet.payload_type)
    is_in_red = (sent.payload_offset + 1, sent.payload[:1]) == (payload_offset, bytes([packet.payload_type]))
    is_in_place = (sent.ssrc, sent.seq) == (packet.ssrc, packet.seq % rtp.SEQUENCE_MODULUS)
    return sent if is_in_place and (is_bare or is_in_red) else None


def _layout_cost(layout: _Layout, data: bytes) -> float:
    cost = bits_apart(layout.first_byte, data[0])
    if layout.extension_header:
        start = rtp.extension_offset(bytes([layout.first_byte]))
        return cost + bits_apart(int.from_bytes(layout.extension_header), int.from_bytes(data[start : start + 4]))
    return cost + 3  # as for the payload header: more bytes that fit are more evidence
