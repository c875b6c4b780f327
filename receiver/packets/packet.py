"""An RTP packet on its way through the receiver, with what is known of its damage."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

Flips = tuple[int, ...]  # bit offsets, most significant bit first
Fingerprint = tuple[int, bytes]


class Origin(Enum):
    SENT = "sent"  # in the source's own stream, for the first time or again
    RTX = "rtx"  # resent in a stream of its own (RFC 4588)
    BARE = "bare"  # a datagram with no RTP header, numbered as it came
    FEC = "fec"  # rebuilt from repair packets
    ASSUMED = "assumed"  # empty, in place of a lost packet that held no video


@dataclass(slots=True)
class Evidence:
    """Why a packet counts as damaged, and what could put it right."""

    sent_sum: int | None = None  # set only if the UDP checksum disagrees with the packet
    tag_offset: int | None = None
    corrections: tuple[Flips, ...] = ()  # each satisfies the CRC but may be false; likeliest first


@dataclass(slots=True)
class Packet:
    """While `damage` is set, the header's fields are claims, and `payload` is empty until they are restored."""

    data: bytes
    arrival: float
    marker: bool
    payload_type: int
    seq: int
    timestamp: int
    ssrc: int
    payload: bytes
    payload_offset: int
    damage: Evidence | None = None
    repaired: bool = False
    lost_before: int = 0
    restarts: bool = False  # the first of a new source or sequence
    is_late: bool = False  # its turn has passed: it fills a gap, or replaces a damaged packet, that was handed on
    origin: Origin = Origin.SENT
    is_held_in_run: bool = False  # it came in a run, which had to wait

    @property
    def is_original(self) -> bool:
        return self.origin is Origin.SENT

    def fingerprint(self) -> Fingerprint:
        """Equal for copies of a packet, even if the sender has padded one or given it other extensions."""
        return self.timestamp, (self.payload or self.data)[-8:]


def are_copies(first: Packet, second: Packet) -> bool:
    """Copies of one packet differ in few bits, however damaged; other packets differ in half."""
    if len(first.data) != len(second.data):
        return False
    return bits_apart(int.from_bytes(first.data[12:]), int.from_bytes(second.data[12:])) < (len(first.data) - 12) // 2


def flipped(data: bytes, flips: Flips) -> bytes:
    mended = bytearray(data)
    for bit in flips:
        mended[bit >> 3] ^= 0x80 >> (bit & 7)
    return bytes(mended)


def bits_apart(first: int, second: int) -> int:
    return (first ^ second).bit_count()
