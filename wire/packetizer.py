"""NAL units into RTP packets: single units, aggregates and fragments, in decoding order (RFC 6184, RFC 7798)."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

from wire import codecs, rtp, tag
from wire.errors import InputError
from wire.h264 import nal as h264
from wire.h265 import nal as h265

# With IPv6 and UDP headers this fits the least MTU that IPv6 allows (1280), and so nearly every tunnel.
DEFAULT_PACKET_BYTES = 1200
MIN_PACKET_BYTES = 64
MAX_PACKET_BYTES = 65_507  # the most that UDP over IPv4 carries
DEFAULT_PAYLOAD_TYPE = 96


class _PayloadFormat(NamedTuple):
    header_bytes: int
    type_of: Callable[[bytes], int]
    carried_types: Collection[int]  # a receiver would read the others as the payload format's own
    parameter_sets: Collection[int]
    fragment_header: Callable[[bytes], bytes]
    aggregate_header: Callable[[list[bytes]], bytes]


def _h264_aggregate_header(nals: list[bytes]) -> bytes:
    """RFC 6184, 5.7.1."""
    forbidden = max(nal[0] & h264.FORBIDDEN_BIT for nal in nals)
    return bytes([forbidden | max(nal[0] & h264.REF_IDC_MASK for nal in nals) | h264.STAP_A])


def _h265_aggregate_header(nals: list[bytes]) -> bytes:
    """RFC 7798, 4.4.2."""
    forbidden = max(nal[0] & h265.FORBIDDEN_BIT for nal in nals)
    layer = min(map(h265.layer_id, nals))
    temporal_id = min(map(h265.temporal_id, nals))
    return (forbidden << 8 | h265.AGGREGATION << 9 | layer << 3 | temporal_id + 1).to_bytes(2)


_FORMATS = {
    codecs.H264: _PayloadFormat(
        header_bytes=1,
        type_of=h264.nal_type,
        carried_types=range(1, h264.STAP_A),
        parameter_sets=(h264.SPS, h264.PPS),
        fragment_header=lambda nal: bytes([nal[0] & ~h264.TYPE_MASK | h264.FU_A]),
        aggregate_header=_h264_aggregate_header,
    ),
    codecs.H265: _PayloadFormat(
        header_bytes=h265.HEADER_BYTES,
        type_of=h265.nal_type,
        carried_types=range(h265.AGGREGATION),
        parameter_sets=h265.PARAMETER_SET_TYPES,
        fragment_header=lambda nal: bytes([nal[0] & ~h265.TYPE_MASK | h265.FRAGMENT << 1, nal[1]]),
        aggregate_header=_h265_aggregate_header,
    ),
}


def _fragments(nal: bytes, room: int, format: _PayloadFormat) -> Iterator[bytes]:
    """RFC 6184, 5.8 and RFC 7798, 4.4.3."""
    header = format.fragment_header(nal)
    step = room - len(header) - 1
    for start in range(len(header), len(nal), step):
        flags = format.type_of(nal)
        if start == len(header):
            flags |= h264.FU_START
        if start + step >= len(nal):
            flags |= h264.FU_END
        yield header + bytes([flags]) + nal[start : start + step]


def payloads(nals: Iterable[bytes], room: int, aggregate_all: bool = False, codec: str = codecs.H264) -> list[bytes]:
    """One picture's RTP payloads, each of at most `room` bytes.

    Only parameter sets share a packet unless `aggregate_all`, so that one lost packet costs one slice.
    """
    format = _FORMATS[codec]
    groups: list[list[bytes]] = []
    free = 0  # bytes that the last group can still take
    for nal in nals:
        if (nal_type := format.type_of(nal)) not in format.carried_types:
            continue
        shares = aggregate_all or nal_type in format.parameter_sets
        if not shares or 2 + len(nal) > free:
            groups.append([])
            free = room - format.header_bytes if shares else 0
        groups[-1].append(nal)
        free -= 2 + len(nal)

    result: list[bytes] = []
    for group in groups:
        if len(group) > 1:
            result.append(format.aggregate_header(group) + b"".join(len(nal).to_bytes(2) + nal for nal in group))
        elif len(group[0]) > room:
            result += _fragments(group[0], room, format)
        else:
            result += group
    return result


class Packetizer:
    """One RTP source. The SSRC and first sequence number are random unless given (RFC 3550, 5.1)."""

    def __init__(
        self,
        *,
        packet_size: int = DEFAULT_PACKET_BYTES,
        tagged: bool = True,
        payload_type: int = DEFAULT_PAYLOAD_TYPE,
        ssrc: int | None = None,
        seq: int | None = None,
        aggregate_all: bool = False,
    ) -> None:
        if not MIN_PACKET_BYTES <= packet_size <= MAX_PACKET_BYTES:
            raise InputError(f"the packet size must be {MIN_PACKET_BYTES} to {MAX_PACKET_BYTES}, not {packet_size}")
        if not (35 <= payload_type <= 63 or 96 <= payload_type <= 127):  # RFC 3551, 6; RFC 5761, 4
            raise InputError(f"the payload type must be 96 to 127 or 35 to 63, not {payload_type}")
        self.tagged = tagged
        self.payload_type = payload_type
        self.ssrc = secrets.randbits(32) if ssrc is None else ssrc
        self.seq = secrets.randbits(16) if seq is None else seq  # of the next packet
        # The largest NAL unit that travels whole: x264's slice-max-size for one slice a packet.
        self.room = packet_size - rtp.HEADER.size - tag.OVERHEAD_BYTES * tagged
        self.packet_count = 0
        self.octet_count = 0  # payload only, as a sender report counts them
        self._aggregate_all = aggregate_all

    def packets(self, nals: Iterable[bytes], timestamp: int, codec: str = codecs.H264) -> list[bytes]:
        """The packets of one access unit, whose NAL units have no start codes; the last carries the marker."""
        parts = payloads(nals, self.room, self._aggregate_all, codec)
        packets = [
            rtp.build(index == len(parts) - 1, self.payload_type, self.seq + index, timestamp, self.ssrc, part)
            for index, part in enumerate(parts)
        ]
        self.seq = (self.seq + len(parts)) % rtp.SEQUENCE_MODULUS
        self.packet_count += len(parts)
        self.octet_count += sum(map(len, parts))
        return [tag.add(packet) for packet in packets] if self.tagged else packets
