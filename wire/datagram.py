"""A received UDP datagram, and its checksum (RFC 768, RFC 1071)."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

Address = tuple[str, int]

UDP_HEADER_BYTES = 8
UDP_PROTOCOL = 17
MAX_DATAGRAM_BYTES = 65_527
SUM_MODULUS = 0xFFFF
# Below this, one big-integer division is quicker than a call into numpy.
_SHORT_BYTES = 1600
_FEW_PAYLOADS = 4


class Datagram(NamedTuple):
    payload: bytes
    arrival: float  # seconds, on any clock that does not step
    # What `word_sum(payload)` was when it left the sender; None where the UDP checksum is absent or proves nothing.
    sent_sum: int | None = None
    source: Address | None = None
    bad_fcs: bool = False  # the link layer says that the frame was damaged

    @property
    def is_damaged(self) -> bool:
        """By the link layer or the UDP checksum."""
        return self.bad_fcs or (self.sent_sum is not None and self.sent_sum != word_sum(self.payload))


as_datagram = functools.partial(tuple.__new__, Datagram)  # of all its fields, without the constructor's Python call


def word_sum(data: bytes) -> int:
    """The one's complement sum of 16-bit words, as a residue modulo 65535."""
    if len(data) & 1:
        data += b"\0"
    if len(data) < _SHORT_BYTES:
        return int.from_bytes(data) % SUM_MODULUS
    # The sum commutes with a byte swap (RFC 1071, 2B), so native words will do.
    return (int(np.add.reduce(np.frombuffer(data, "<u2"), dtype=np.uint32)) << 8) % SUM_MODULUS


def word_sums(payloads: list[bytes]) -> list[int]:
    """`word_sum` of each, in a quarter of the time if there are a dozen."""
    if len(payloads) < _FEW_PAYLOADS:
        return [word_sum(each) for each in payloads]
    padded = np.array(payloads, f"S{max(map(len, payloads)) // 4 * 4 + 4}")
    sums = np.add.reduce(padded.view("<u4").reshape(len(payloads), -1), axis=1, dtype=np.uint64)
    return [(each << 8) % SUM_MODULUS for each in sums.tolist()]


def udp_checksum(addresses: bytes, source_port: int, target_port: int, payload: bytes) -> int:
    """The checksum field; `addresses` is the packed source address followed by the packed target address."""
    length = UDP_HEADER_BYTES + len(payload)
    headers = int.from_bytes(addresses) + UDP_PROTOCOL + length + source_port + target_port + length
    return SUM_MODULUS - (headers + word_sum(payload)) % SUM_MODULUS


def sent_sum(addresses: bytes, source_port: int, target_port: int, payload_bytes: int, checksum: int) -> int | None:
    """`Datagram.sent_sum`, from a UDP header's checksum field."""
    length = UDP_HEADER_BYTES + payload_bytes
    return sent_sum_in_flow(int.from_bytes(addresses), source_port + target_port, length, checksum)


def sent_sum_in_flow(address_sum: int, port_sum: int, length: int, checksum: int) -> int | None:
    """The same, with what a flow's datagrams share already added up."""
    pseudo = address_sum + UDP_PROTOCOL + length
    # Loopback, veth and a sending host's capture leave only the pseudo-header's sum in the field.
    if checksum == 0 or (checksum - pseudo) % SUM_MODULUS == 0:
        return None
    return -(checksum + pseudo + port_sum + length) % SUM_MODULUS
