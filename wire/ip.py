"""UDP and TCP over IPv4 (RFC 791) and IPv6 (RFC 8200), fragments included."""

from __future__ import annotations

import functools
import ipaddress
import struct
from collections.abc import Callable
from dataclasses import dataclass, field

from wire.datagram import (
    SUM_MODULUS,
    UDP_HEADER_BYTES,
    UDP_PROTOCOL,
    Address,
    Datagram,
    sent_sum,
    udp_checksum,
    word_sum,
)

Addressed = tuple[Datagram, Address]  # a datagram and where it was going
Run = tuple[list[Datagram], Address]  # datagrams of one flow in a row; if several, of one SSRC and RTP timestamp
OnTcp = Callable[[bytes, bytes, int, float], None]  # packed addresses, a segment, its size as sent, and its arrival

IPV4_HEADER_BYTES, IPV6_HEADER_BYTES = 20, 40
MAX_IP_PAYLOAD_BYTES = 65_535  # what a 16-bit length can state
MAX_PARTIAL_DATAGRAMS = 64  # each up to 64 KiB
MAX_FRAGMENTS = 256  # 64 KiB over a link with an MTU of 280
FRAGMENT_LIFETIME = 5.0  # seconds; a busy sender reuses its 16-bit ids not long after

_UDP = struct.Struct("!HHHH")
_IPV4 = struct.Struct("!BxHHHxB2x8s")
_IPV6 = struct.Struct("!4xHBx32s")
_IPV6_FRAGMENT = struct.Struct("!BxHI")
_MORE_FRAGMENTS, _FRAGMENT_OFFSET = 0x2000, 0x1FFF
_HOP_BY_HOP, _ROUTING, _FRAGMENT, _DESTINATION_OPTIONS = 0, 43, 44, 60
_HOP_LIMIT = 64
_TCP_PROTOCOL = 6


@functools.lru_cache(maxsize=1024)
def endpoints(addresses: bytes, source_port: int, target_port: int) -> tuple[Address, Address]:
    half = len(addresses) // 2
    source, target = ipaddress.ip_address(addresses[:half]), ipaddress.ip_address(addresses[half:])
    return (str(source), source_port), (str(target), target_port)


@functools.lru_cache(maxsize=1024)
def pack_addresses(source_host: str, target_host: str) -> bytes:
    return ipaddress.ip_address(source_host).packed + ipaddress.ip_address(target_host).packed


def parse_udp(
    addresses: bytes, data: bytes, start: int, end: int, arrival: float, damaged: bool = False
) -> Addressed | None:
    """The datagram in `data[start:end]`. If `data` ends sooner, what there is of it, marked as damaged."""
    first = start + UDP_HEADER_BYTES
    if first > end or first > len(data):
        return None
    source_port, target_port, length, checksum = _UDP.unpack_from(data, start)
    if UDP_HEADER_BYTES <= length < end - start:
        end = start + length
    source, target = endpoints(addresses, source_port, target_port)
    if end > len(data):
        return Datagram(data[first:], arrival, None, source, True), target
    expected = sent_sum(addresses, source_port, target_port, end - first, checksum)
    return Datagram(data[first:end], arrival, expected, source, damaged), target


@dataclass
class _Partial:
    started: float
    pieces: dict[int, bytes] = field(default_factory=dict)  # by offset
    length: int | None = None
    damaged: bool = False

    def whole(self) -> bytes | None:
        if self.length is None:
            return None
        data = bytearray()
        for offset, piece in sorted(self.pieces.items()):
            if offset > len(data):
                return None
            data[offset : offset + len(piece)] = piece
        return bytes(data[: self.length])


class IpParser:
    """Takes IP packets in the order they came, and gives the UDP datagrams among them."""

    def __init__(self, on_tcp: OnTcp | None = None) -> None:
        self._on_tcp = on_tcp
        self._protocols = (UDP_PROTOCOL, _TCP_PROTOCOL) if on_tcp else (UDP_PROTOCOL,)
        self._partials: dict[tuple[bytes, int, int], _Partial] = {}

    def _body(
        self, protocol: int, addresses: bytes, data: bytes, start: int, end: int, arrival: float, damaged: bool
    ) -> Addressed | None:
        if protocol == UDP_PROTOCOL:
            return parse_udp(addresses, data, start, end, arrival, damaged)
        if self._on_tcp and not damaged:
            self._on_tcp(addresses, data[start:end], end - start, arrival)
        return None

    def parse(self, data: bytes, start: int, arrival: float, damaged: bool = False) -> Addressed | None:
        if len(data) < start + IPV4_HEADER_BYTES:
            return None
        first, length, identity, fragment, protocol, addresses = _IPV4.unpack_from(data, start)
        if first >> 4 == 6:
            return self._parse_ipv6(data, start, arrival, damaged)
        if protocol not in self._protocols or not 0x45 <= first <= 0x4F:
            return None
        # A capture on the sending host has a length of zero where the network card does the segmenting.
        body, end = start + 4 * (first & 0x0F), start + length if length else len(data)
        if not fragment & (_MORE_FRAGMENTS | _FRAGMENT_OFFSET):
            return self._body(protocol, addresses, data, body, end, arrival, damaged)
        if end > len(data):
            return None
        offset, last = 8 * (fragment & _FRAGMENT_OFFSET), not fragment & _MORE_FRAGMENTS
        return self._reassemble((addresses, identity, protocol), offset, last, data[body:end], arrival, damaged)

    def _parse_ipv6(self, data: bytes, start: int, arrival: float, damaged: bool) -> Addressed | None:
        at = start + IPV6_HEADER_BYTES
        if len(data) < at:
            return None
        length, following, addresses = _IPV6.unpack_from(data, start)
        end = at + length
        while following in (_HOP_BY_HOP, _ROUTING, _DESTINATION_OPTIONS) and at + 2 <= len(data):
            following, at = data[at], at + 8 * (data[at + 1] + 1)
        if following in self._protocols:
            return self._body(following, addresses, data, at, end, arrival, damaged)
        if following != _FRAGMENT or not at + _IPV6_FRAGMENT.size <= end <= len(data):
            return None
        following, fragment, identity = _IPV6_FRAGMENT.unpack_from(data, at)
        if following not in self._protocols:
            return None
        piece = data[at + _IPV6_FRAGMENT.size : end]
        key = addresses, identity, following
        return self._reassemble(key, fragment & ~7, not fragment & 1, piece, arrival, damaged)

    def _reassemble(
        self, key: tuple[bytes, int, int], offset: int, last: bool, piece: bytes, arrival: float, damaged: bool
    ) -> Addressed | None:
        partial = self._partials.get(key)
        if partial is None or arrival - partial.started > FRAGMENT_LIFETIME:
            if len(self._partials) >= MAX_PARTIAL_DATAGRAMS:
                del self._partials[next(iter(self._partials))]
            partial = self._partials[key] = _Partial(arrival)
        held = sum(map(len, partial.pieces.values()))
        if max(offset, held) + len(piece) > MAX_IP_PAYLOAD_BYTES or len(partial.pieces) >= MAX_FRAGMENTS:
            return None
        partial.pieces[offset] = piece
        partial.damaged |= damaged
        if last:
            partial.length = offset + len(piece)
        if (data := partial.whole()) is None:
            return None
        del self._partials[key]
        return self._body(key[2], key[0], data, 0, len(data), arrival, partial.damaged)


def build_udp(payload: bytes, source: Address, target: Address, payload_sum: int | None) -> bytes:
    """A UDP header and `payload`. The checksum is that of a payload whose `word_sum` was `payload_sum`, so damage done
    since then shows; None leaves it out."""
    checksum = 0
    if payload_sum is not None:
        blank = udp_checksum(pack_addresses(source[0], target[0]), source[1], target[1], bytes(len(payload)))
        checksum = (blank - payload_sum) % SUM_MODULUS or SUM_MODULUS
    return _UDP.pack(source[1], target[1], UDP_HEADER_BYTES + len(payload), checksum) + payload


def build(payload: bytes, source: Address, target: Address, payload_sum: int | None) -> bytes:
    """`build_udp`, inside an IP packet of the addresses' version."""
    segment = build_udp(payload, source, target, payload_sum)
    addresses = pack_addresses(source[0], target[0])
    if len(addresses) == 32:
        return struct.pack("!IHBB", 6 << 28, len(segment), UDP_PROTOCOL, _HOP_LIMIT) + addresses + segment
    head = struct.pack("!BxH4xBB", 0x45, IPV4_HEADER_BYTES + len(segment), _HOP_LIMIT, UDP_PROTOCOL)
    return head + (-word_sum(head + addresses) % SUM_MODULUS).to_bytes(2) + addresses + segment
