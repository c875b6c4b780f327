"""AAC in RTP as `MPEG4-GENERIC` (RFC 3640)."""

from __future__ import annotations

from typing import NamedTuple

from wire.bits import BitReader
from wire.errors import MalformedError
from wire.rtp import SEQUENCE_MODULUS, RtpPacket
from wire.sound import aac
from wire.sound.format import MAX_FRAME_BYTES, CodedSound, SoundFormat

MAX_FRAMES = 64  # in a packet, those that interleaving leaves out included


class HeaderLayout(NamedTuple):
    """The bits of an AU header's fields. The defaults are those of the mode AAC-hbr (3.3.6)."""

    size: int = 13
    first_index: int = 3
    index_delta: int = 3


class Depacketizer:
    def __init__(self, format: SoundFormat, layout: HeaderLayout) -> None:
        self._format = format
        self._layout = layout
        self._fragments = b""
        self._next = (0, 0)  # the sequence number and timestamp of the fragment that would continue them

    def frames(self, packet: RtpPacket) -> list[CodedSound]:
        header_bits = int.from_bytes(packet.payload[:2])
        at = 2 + (header_bits + 7) // 8
        headers = self._headers(BitReader(packet.payload[2:at]), header_bits)
        data = packet.payload[at:]
        if len(headers) == 1 and headers[0][1] > len(data):
            data = self._join(packet, data)
        found = []
        for index, size in headers:
            if size > len(data):
                break
            found += self._frame(data[:size], index)
            data = data[size:]
        return found

    def _headers(self, bits: BitReader, length: int) -> list[tuple[int, int]]:
        """Each frame's place and size."""
        layout = self._layout
        headers = [(0, bits.u(layout.size))]
        bits.u(layout.first_index)
        while bits.position + layout.size + layout.index_delta <= length:
            size = bits.u(layout.size)
            headers.append((headers[-1][0] + 1 + bits.u(layout.index_delta), size))
            if headers[-1][0] >= MAX_FRAMES:
                raise MalformedError(f"an AAC packet spans more than {MAX_FRAMES} frames")
        return headers

    def _join(self, packet: RtpPacket, fragment: bytes) -> bytes:
        """Each fragment's header has the size of the whole frame (3.2.3.1)."""
        if (packet.seq, packet.timestamp) != self._next or len(self._fragments) > MAX_FRAME_BYTES:
            self._fragments = b""
        self._fragments += fragment
        self._next = (packet.seq + 1) % SEQUENCE_MODULUS, packet.timestamp
        return self._fragments

    def _frame(self, data: bytes, index: int) -> list[CodedSound]:
        if aac.is_adts(data):  # some cameras leave the header on, and it is likelier right than their SDP
            return [each._replace(offset=each.offset + index * each.samples) for each in aac.adts_frames(data)[0]]
        return [aac.frame(self._format, data, index)]


def payloads(frame: bytes, most_bytes: int) -> list[bytes]:
    """In the mode AAC-hbr."""
    header = (16).to_bytes(2) + (min(len(frame), 0x1FFF) << 3).to_bytes(2)
    room = most_bytes - len(header)
    return [header + frame[at : at + room] for at in range(0, len(frame), room)]
