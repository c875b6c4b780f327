"""RTP payloads become NAL units (RFC 6184, 5.6 to 5.8; RFC 7798, 4.4), damaged and cut ones included.

Senders' quirks that are put up with: a fragment that both starts and ends; a start or end bit that is never set, or
always; empty fragments and aggregates; nested aggregates; start codes and trailing zeros in any payload.
"""

from __future__ import annotations

import itertools
import re
from dataclasses import replace

from receiver.codecs.coded import Span, Unit
from receiver.codecs.nal.syntax import FORBIDDEN_BIT, FU_END, FU_START, NalSyntax
from receiver.packets.packet import Packet
from wire.annex_b import START_CODE
from wire.copying import copy_of_fields, shallow_copy
from wire.datagram import SUM_MODULUS, word_sum

MAX_NAL_BYTES = 32 << 20  # an uncompressed 4K picture has 12 MB
MAX_DAMAGED_FRAGMENTS = 1024  # in one NAL unit; nothing after so many is of use
_MAX_NESTING = 3
_find_start_code = re.compile(START_CODE).search  # twice as quick as `in`
_LEADING_START_CODE = re.compile(rb"[\0\x20\x40\x60]\0+\x01")  # its first zero may have been given an NRI


def _moved(span: Span, by: int, size: int) -> Span:
    """The span as seen from `by` bytes earlier, cut to `size` bytes."""
    error = span.sum_error
    if error is not None and by & 1:
        error = error * 256 % SUM_MODULUS
    start, end = max(span.start + by, 0), min(span.end + by, size)
    corrections = (tuple(bit + 8 * by for bit in flips if start <= (bit >> 3) + by < end) for flips in span.corrections)
    return Span(start, end, error, tuple(corrections))


def _span(packet: Packet, skipped: int, at: int) -> tuple[Span, ...]:
    """For a packet whose payload, less `skipped` bytes, lands at offset `at`."""
    if not (damage := packet.damage):
        return ()
    error = None if damage.sent_sum is None else (damage.sent_sum - word_sum(packet.data)) % SUM_MODULUS
    start, size = packet.payload_offset + skipped, len(packet.payload) - skipped
    return (_moved(Span(start, start + size, error, damage.corrections), at - start, at + size),)


def _part(unit: Unit, start: int, end: int) -> Unit:
    data = unit.data[start:end]
    last = end >= len(unit.data)
    spans = tuple(_moved(span, -start, len(data)) for span in unit.spans if span.start < end and span.end > start)
    return replace(unit, data=data, spans=spans, marker=False, complete=unit.complete or not last)


def _without_f_bit(data: bytes) -> bytes:
    """libavcodec would skip the unit."""
    return bytes([data[0] & ~FORBIDDEN_BIT]) + data[1:]


class Depacketizer:
    def __init__(self, syntax: NalSyntax, keep_damaged: bool) -> None:
        self.interleaved_packets = 0
        self._syntax = syntax
        self._keep_damaged = keep_damaged
        self._open: Unit | None = None  # a fragmented one
        self._fragments = bytearray()
        self._lost = 0
        self._restarts = False
        self._in_orphan = False
        self._ended = False  # the open unit's latest fragment had the end bit
        self._units: list[Unit] = []
        self._forget_habits()

    def _forget_habits(self) -> None:
        self._ever_set = self._ever_clear = 0  # FU header bits; one means something only once it has been seen to vary
        self._sends_start_codes = False

    def copy(self) -> Depacketizer:
        twin = shallow_copy(self)
        twin._open = self._open and copy_of_fields(self._open)
        twin._fragments = bytearray(self._fragments)
        twin._units = []
        return twin

    def push(self, packet: Packet) -> list[Unit]:
        payload = packet.payload
        unusable = packet.damage is not None and not (self._keep_damaged and payload)
        if packet.lost_before or packet.restarts or unusable:
            self._close(complete=self._ended)
            self._lost += packet.lost_before + unusable
            if packet.restarts:
                self._restarts = True
                self._forget_habits()
        if payload and not unusable:
            syntax = self._syntax
            nal_type = syntax.type_of(payload)
            if nal_type in syntax.wrapper_types and not packet.damage:
                payload = syntax.unwrap(payload)
                nal_type = syntax.type_of(payload)
            if nal_type == syntax.fragment_type:
                self._add_fragment(packet, payload)
            elif nal_type in syntax.suspect_types and syntax.is_interleaved(payload):
                self.interleaved_packets += 1
                self._in_orphan = True
            else:
                if self._open:
                    self._close(complete=True)
                self._in_orphan = False
                if payload[0] & FORBIDDEN_BIT:
                    self._add_blamed(packet, payload)
                else:
                    self._emit(self._unit(packet, payload, _span(packet, 0, 0) if packet.damage else ()))
        units, self._units = self._units, []
        return units

    def add_middle_fragments(self, run: list[Packet]) -> int:
        """As many as neither start nor end a unit. Returns how many."""
        unit, syntax = self._open, self._syntax
        if not unit or self._ended or unit.spans or len(self._fragments) > MAX_NAL_BYTES // 2:
            return 0
        skipped = syntax.header_bytes + 1
        header = run[0].payload[:skipped]
        if len(header) < skipped or syntax.type_of(header) != syntax.fragment_type or header[-1] & (FU_START | FU_END):
            return 0
        middle = list(itertools.takewhile(lambda each: each.payload.startswith(header), run))
        self._ever_set |= header[-1]
        self._ever_clear |= ~header[-1]
        self._fragments += b"".join([each.payload[skipped:] for each in middle])
        unit.marker = middle[-1].marker
        unit.last_seq = middle[-1].seq
        return len(middle)

    def whole_units(self, run: list[Packet]) -> list[Packet]:
        """As many as need no depacketizing, if they are slices. `push` would change nothing here for them."""
        if self._open or self._lost or self._restarts or self._in_orphan:
            return []
        for at, each in enumerate(run):
            if _find_start_code(each.payload):
                return run[:at]
        return run

    def flush(self) -> list[Unit]:
        self._close(complete=self._ended or bool(self._open and self._open.marker))
        units, self._units = self._units, []
        return units

    def _unit(self, packet: Packet, data: bytes, spans: tuple[Span, ...]) -> Unit:
        unit = Unit(
            data=data,
            timestamp=packet.timestamp,
            arrival=packet.arrival,
            marker=packet.marker,
            lost_before=self._lost,
            restarts=self._restarts,
            spans=spans,
            damaged_packets=len(spans),
            repaired=packet.repaired,
            first_seq=packet.seq,
            last_seq=packet.seq,
        )
        self._lost = 0
        self._restarts = False
        return unit

    def _add_blamed(self, packet: Packet, payload: bytes) -> None:
        """An aggregate has the F bit if any of its units has (RFC 6184, 5.7), and then the others are sound."""
        first = len(self._units)
        self._emit(self._unit(packet, _without_f_bit(payload), _span(packet, 0, 0)))
        if any(unit.data[0] & FORBIDDEN_BIT for unit in self._units[first:]):
            for unit in self._units[first:]:
                unit.spans = unit.spans if unit.data[0] & FORBIDDEN_BIT else ()
                unit.data = _without_f_bit(unit.data)

    def _starts_unit(self, packet: Packet, flags: int) -> bool:
        unit = self._open
        nal_type = flags & self._syntax.type_mask
        if not unit:
            unmarked = not self._ever_set & FU_START and self._restarts and nal_type in self._syntax.opening_types
            return bool(flags & FU_START or unmarked or not (self._lost or self._restarts or self._in_orphan))
        if not flags & FU_START:
            return self._ended and not self._ever_set & FU_START
        alike = nal_type == self._syntax.type_of(self._fragments) and packet.timestamp == unit.timestamp
        return bool(self._ever_clear & FU_START or self._ended or not alike)

    def _hides_boundary(self, unit: Unit, packet: Packet) -> bool:
        """An intact fragment of another picture follows damaged ones, so those held an end and a start."""
        follows_damage = unit.spans[-1].end == len(self._fragments) and unit.spans[0].start > self._syntax.header_bytes
        return follows_damage and not packet.damage and packet.timestamp != unit.timestamp

    def _add_fragment(self, packet: Packet, payload: bytes) -> None:
        syntax = self._syntax
        skipped = syntax.header_bytes + 1
        if len(payload) < skipped:
            return
        flags = payload[skipped - 1]
        self._ever_set |= flags
        self._ever_clear |= ~flags
        if self._starts_unit(packet, flags):
            self._close(complete=True)
            self._open = self._unit(packet, b"", ())
            self._in_orphan = False
            self._fragments = bytearray(syntax.with_type(payload, flags & syntax.type_mask))
        elif self._open and self._open.spans and self._hides_boundary(self._open, packet):
            self._close(complete=False)
            self._lost += 1
        if not (unit := self._open):
            self._in_orphan = not flags & FU_END
            if flags & syntax.type_mask in syntax.slice_types or self._sends_start_codes:
                self._units.append(self._unit(packet, b"", ()))
            return
        if packet.damage:
            unit.spans += _span(packet, skipped, len(self._fragments))
            unit.damaged_packets += 1
        unit.marker = packet.marker
        unit.repaired |= packet.repaired
        unit.last_seq = packet.seq
        self._fragments += payload[skipped:]
        self._ended = bool(flags & FU_END)
        if self._ended and (self._ever_clear & FU_END or packet.marker):
            self._close(complete=True)
        elif len(self._fragments) > MAX_NAL_BYTES or unit.damaged_packets >= MAX_DAMAGED_FRAGMENTS:
            self._close(complete=False)
            self._in_orphan = True

    def _close(self, complete: bool) -> None:
        if unit := self._open:
            unit.data = bytes(self._fragments)
            unit.complete = complete
            self._open = None
            self._ended = False
            self._emit(unit)

    def _emit(self, unit: Unit) -> None:
        if self._syntax.type_of(unit.data) != self._syntax.aggregate_type and not self._has_start_codes(unit):
            self._units.append(unit)
            return
        parts = self._unwrapped(unit, _MAX_NESTING)
        if not parts:
            self._lost += unit.lost_before
            self._restarts |= unit.restarts
            return
        for part in parts[1:]:
            part.lost_before = 0
            part.restarts = False
        parts[-1].marker = unit.marker
        for part in parts[:-1]:
            part.damaged_packets = 0
        self._units += parts

    def _unwrapped(self, unit: Unit, depth: int) -> list[Unit]:
        if self._syntax.type_of(unit.data) == self._syntax.aggregate_type:
            parts = self._aggregated(unit)
        elif self._has_start_codes(unit):
            parts = _split(unit)
        else:
            return [unit]
        return [piece for part in parts for piece in self._unwrapped(part, depth - 1)] if depth else []

    def _has_start_codes(self, unit: Unit) -> bool:
        """In a damaged unit, one is more likely made by a flip, unless this sender is known for them."""
        found = _find_start_code(unit.data) is not None
        if found and not unit.spans and (nal_type := self._syntax.type_of(unit.data)) != self._syntax.aggregate_type:
            if nal_type in self._syntax.reserved_types and not _LEADING_START_CODE.match(unit.data):
                return False  # to be ignored (RFC 6184, 5.4), and its bytes need not be escaped
            self._sends_start_codes = True
        return found and self._sends_start_codes

    def _aggregated(self, unit: Unit) -> list[Unit]:
        parts = []
        at = self._syntax.header_bytes
        while at + 2 < len(unit.data):
            start, at = at + 2, at + 2 + int.from_bytes(unit.data[at : at + 2])
            if at > start:
                parts.append(_part(unit, start, at))
        if parts and at > len(unit.data) and not unit.spans:
            parts[-1].complete = False
        return parts


def _split(unit: Unit) -> list[Unit]:
    parts, start = [], 0
    for piece in unit.data.split(START_CODE):
        if size := len(piece.rstrip(b"\0")):
            parts.append(_part(unit, start, start + size))
        start += len(piece) + len(START_CODE)
    if parts:
        parts[-1].complete = unit.complete
    return parts
