"""The RTP header (RFC 3550, 5.1) and its extension elements (RFC 8285)."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import NamedTuple

from wire.errors import MalformedError

HEADER = struct.Struct("!BBHII")
VERSION_BITS = 0x80
PADDING_BIT = 0x20
EXTENSION_BIT = 0x10
MARKER_BIT = 0x80  # of the second byte
ONE_BYTE_PROFILE = 0xBEDE
TWO_BYTE_PROFILE = 0x1000
RTCP_TYPES = range(192, 224)
CLOCK_RATE = 90_000
FIRST_DYNAMIC_TYPE = 35  # the payload types below are assigned to other codecs (RFC 3551)
SEQUENCE_MODULUS = 1 << 16
TIMESTAMP_MODULUS = 1 << 32
# RFC 3550, A.1: a longer jump in the sequence needs a second packet to confirm it, and a still longer is a restart.
MAX_MISORDER = 100
MAX_DROPOUT = 3000
MAX_RUN = 64  # packets of one picture that are handled together


class RtpPacket(NamedTuple):
    marker: bool
    payload_type: int
    seq: int
    timestamp: int
    ssrc: int
    payload: bytes
    payload_offset: int = HEADER.size


def is_rtcp(data: bytes) -> bool:
    """RFC 5761, 4: on a shared port, RTCP's packet types read as a marker with payload types 64 to 95.

    A sender that does not share the port need avoid only 72 to 76, so with the others RTCP's lengths must add up.
    """
    if not (len(data) >= 4 and data[0] & 0xC0 == VERSION_BITS and data[1] in RTCP_TYPES):
        return False
    return 200 <= data[1] <= 204 or _is_rtcp_throughout(data)


def _is_rtcp_throughout(data: bytes) -> bool:
    """RFC 3550, A.2."""
    at = 0
    while at + 4 <= len(data) and data[at] & 0xC0 == VERSION_BITS:
        at += 4 + 4 * int.from_bytes(data[at + 2 : at + 4])
    return at == len(data)


def extension_offset(data: bytes) -> int:
    """Where the header extension starts, or would start."""
    return HEADER.size + 4 * (data[0] & 0x0F)


def parse(data: bytes) -> RtpPacket:
    if len(data) < HEADER.size or data[0] & 0xC0 != VERSION_BITS:
        raise MalformedError("not an RTP packet")
    first, second, seq, timestamp, ssrc = HEADER.unpack_from(data)
    start, end = HEADER.size + 4 * (first & 0x0F), len(data)
    if first & EXTENSION_BIT:
        start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
    if first & PADDING_BIT:
        end -= data[-1]
    if start > end:
        raise MalformedError(f"RTP packet {seq} of source {ssrc:#010x} is shorter than its header and padding")
    return RtpPacket(second >= MARKER_BIT, second & 0x7F, seq, timestamp, ssrc, data[start:end], start)


def build(marker: bool, payload_type: int, seq: int, timestamp: int, ssrc: int, payload: bytes) -> bytes:
    second = MARKER_BIT | payload_type if marker else payload_type
    return HEADER.pack(VERSION_BITS, second, seq % SEQUENCE_MODULUS, timestamp % TIMESTAMP_MODULUS, ssrc) + payload


def extension_elements(data: bytes) -> Iterator[tuple[int, int, int]]:
    """(id, offset, length) of each element, as far as they are well formed."""
    if len(data) < HEADER.size or not data[0] & EXTENSION_BIT:
        return
    at = extension_offset(data) + 4
    profile = int.from_bytes(data[at - 4 : at - 2])
    end = min(len(data), at + 4 * int.from_bytes(data[at - 2 : at]))
    while at < end:
        if data[at] == 0:  # padding
            at += 1
            continue
        if profile == ONE_BYTE_PROFILE and data[at] >> 4 not in (0, 15):
            element_id, length, at = data[at] >> 4, (data[at] & 0x0F) + 1, at + 1
        elif profile & 0xFFF0 == TWO_BYTE_PROFILE and at + 1 < end:
            element_id, length, at = data[at], data[at + 1], at + 2
        else:
            return
        if at + length <= end:
            yield element_id, at, length
        at += length


def ticks_between(earlier: int, later: int) -> int:
    """`later - earlier` for timestamps."""
    return (later - earlier + 0x8000_0000) % TIMESTAMP_MODULUS - 0x8000_0000


def signed_distance(later: int, earlier: int, modulus: int) -> int:
    """`later - earlier` for counters that wrap."""
    return (later - earlier + modulus // 2) % modulus - modulus // 2
