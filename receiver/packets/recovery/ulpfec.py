"""ULPFEC (RFC 5109): the exclusive or of a few packets, from which any one of them can be rebuilt.

Nothing in it proves that a rebuilt packet is right, and a relay may have changed the packets since the sum was taken.
So sums whose packets have all come are checked, and a flow that fails is not used until it passes again.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from wire import rtp, tag
from wire.errors import MalformedError

MAX_KEPT_PACKETS = 1024
MAX_PACKET_BYTES = 16_384  # above a jumbo frame
MAX_WAITING_SUMS = 128
MAX_FLOWS = 8
MAX_SPAN = 48  # the bits of a long mask
_PASSES_TO_RELAX = 8  # after so many checks in a row, only some sums are checked
_CHECK_EVERY = 16
_PASSES_AFTER_A_FAILURE = 2

_HEADER_BYTES = 10
_EXTENSION_FLAG = 0x80
_LONG_MASK_FLAG = 0x40
_RECOVERED_BITS = 0x3F  # of the first byte: P, X and CC
_FIELD_BYTES = 8  # the first two of the RTP header, its timestamp, and the length of the rest
_TAG_ELEMENT_BYTES = 8


class Sum(NamedTuple):
    seqs: tuple[int, ...]  # in order
    data: bytes  # the fields of `_summand`, then level 0's payload


def parse(payload: bytes) -> Sum | None:
    """Level 0 (section 7). None unless the levels' lengths add up to the payload's."""
    if len(payload) <= _HEADER_BYTES or len(payload) > MAX_PACKET_BYTES or payload[0] & _EXTENSION_FLAG:
        return None
    mask_bytes = 6 if payload[0] & _LONG_MASK_FLAG else 2
    ends = []
    at = _HEADER_BYTES
    while at < len(payload) and (length := int.from_bytes(payload[at : at + 2])):
        at += 2 + mask_bytes + length
        ends.append(at)
    start = _HEADER_BYTES + 2 + mask_bytes
    mask = int.from_bytes(payload[start - mask_bytes : start])
    if at != len(payload) or not mask:
        return None
    base = int.from_bytes(payload[2:4])
    bits = 8 * mask_bytes
    seqs = tuple((base + offset) % rtp.SEQUENCE_MODULUS for offset in range(bits) if mask >> bits - 1 - offset & 1)
    return Sum(seqs, bytes([payload[0] & _RECOVERED_BITS]) + payload[1:2] + payload[4:10] + payload[start : ends[0]])


def _summand(data: bytes) -> bytes:
    length = len(data) - rtp.HEADER.size
    return bytes([data[0] & _RECOVERED_BITS]) + data[1:2] + data[4:8] + length.to_bytes(2) + data[rtp.HEADER.size :]


def _remainder(total: Sum, packets: Iterable[bytes]) -> bytes:
    """The sum without these packets."""
    size = len(total.data)
    rest = int.from_bytes(total.data, "little")
    for data in packets:
        rest ^= int.from_bytes(_summand(data)[:size], "little")
    return rest.to_bytes(size, "little")


def _adds_up(total: Sum, packets: list[bytes]) -> bool:
    """But for the values of header extensions, some of which WebRTC fills in after it has taken the sum."""
    rest = _remainder(total, packets)
    header_bytes = max(rtp.parse(data).payload_offset for data in packets) - rtp.HEADER.size
    return not any(rest[:_FIELD_BYTES]) and not rest[_FIELD_BYTES + header_bytes :].strip(b"\0")


def _rebuild(total: Sum, others: list[bytes], seq: int, ssrc: int) -> bytes | None:
    rest = _remainder(total, others)
    end = _FIELD_BYTES + int.from_bytes(rest[6:8])
    if end > len(rest) or rest[end:].strip(b"\0"):
        return None
    header = bytes([rtp.VERSION_BITS | rest[0], rest[1]]) + seq.to_bytes(2) + rest[2:6] + ssrc.to_bytes(4)
    data = header + rest[_FIELD_BYTES:end]
    try:
        rtp.parse(data)
    except MalformedError:
        return None
    return data


def without_tag(data: bytes, header: bytes) -> bytes:
    """`data` as it was before a relay tagged it. `header` is the packet that came, which may have been RED."""
    start = rtp.extension_offset(header)
    offset = tag.find(header)
    if offset is None or offset > start + 4 + 2:  # `tag.add` puts it first
        return data
    words = int.from_bytes(data[start + 2 : start + 4]) - _TAG_ELEMENT_BYTES // 4
    rest = data[start + 4 + _TAG_ELEMENT_BYTES :]
    if words > 0:
        return data[: start + 2] + words.to_bytes(2) + rest
    return bytes([data[0] & ~rtp.EXTENSION_BIT]) + data[1:start] + rest if words == 0 else data


class _Kept(NamedTuple):
    as_received: bytes
    untagged: bytes


@dataclass(slots=True)
class _Flow:
    passes: int = 0  # in a row; below zero after a failure
    unchecked: int = 0


class UlpfecDecoder:
    """For one sequence of one source. Both methods return the packets that could be rebuilt.

    The caller gives those back to `add_media` if it believes them, and then they may help to rebuild more.
    """

    def __init__(self, ssrc: int) -> None:
        self._ssrc = ssrc
        self._kept: dict[int, _Kept] = {}  # by sequence number
        self._order: deque[int] = deque()
        self._waiting: deque[tuple[Sum, _Flow]] = deque(maxlen=MAX_WAITING_SUMS)  # each lacks two packets or more
        self._flows: dict[Hashable, _Flow] = {}

    def add_media(self, data: bytes, untagged: bytes) -> list[bytes]:
        seq = int.from_bytes(data[2:4])
        if seq in self._kept or len(data) > MAX_PACKET_BYTES:
            return []
        self._kept[seq] = _Kept(data, untagged)
        self._order.append(seq)
        if len(self._order) > MAX_KEPT_PACKETS:
            del self._kept[self._order.popleft()]
        while self._waiting and self._is_stale(self._waiting[0][0], seq):
            self._waiting.popleft()
        rebuilt = []
        for waiting in [each for each in self._waiting if seq in each[0].seqs]:
            self._waiting.remove(waiting)
            rebuilt += self._use(*waiting)
        return rebuilt

    def add_sum(self, total: Sum, flow_key: Hashable) -> list[bytes]:
        if flow_key not in self._flows and len(self._flows) == MAX_FLOWS:
            del self._flows[next(iter(self._flows))]
        return self._use(total, self._flows.setdefault(flow_key, _Flow()))

    @staticmethod
    def _is_stale(total: Sum, seq: int) -> bool:
        """It must be gone before its numbers come round again."""
        return abs(rtp.signed_distance(seq, total.seqs[0], rtp.SEQUENCE_MODULUS)) > 2 * MAX_KEPT_PACKETS

    def _use(self, total: Sum, flow: _Flow) -> list[bytes]:
        missing = [seq for seq in total.seqs if seq not in self._kept]
        if len(missing) > 1:
            self._waiting.append((total, flow))
            return []
        kept = [self._kept[seq] for seq in total.seqs if seq in self._kept]
        as_received = [each.as_received for each in kept]
        untagged = [each.untagged for each in kept]
        if not missing:
            self._check(total, flow, as_received, untagged)
            return []
        if flow.passes < 0:
            return []
        # The sum may have been taken before the packets were tagged, or after. If after, the tag says so.
        if as_received != untagged:
            data = _rebuild(total, as_received, missing[0], self._ssrc)
            if data and tag.find(data) is not None:
                return [data]
        data = _rebuild(total, untagged, missing[0], self._ssrc)
        return [data] if data else []

    @staticmethod
    def _check(total: Sum, flow: _Flow, as_received: list[bytes], untagged: list[bytes]) -> None:
        flow.unchecked += 1
        if flow.passes >= _PASSES_TO_RELAX and flow.unchecked < _CHECK_EVERY:
            return
        flow.unchecked = 0
        if not (_adds_up(total, untagged) or _adds_up(total, as_received)):
            flow.passes = -_PASSES_AFTER_A_FAILURE
        else:
            flow.passes += 1
