"""Reads a frame whose headers are those of an earlier one, but for lengths and checksums, in a single step."""

from __future__ import annotations

import struct

from wire import ip, rtp
from wire.capture.records import Record
from wire.datagram import UDP_HEADER_BYTES, UDP_PROTOCOL, Datagram, as_datagram, sent_sum_in_flow, word_sum

# The IP header's bytes before its length; the fields from there to the payload; the header bytes that it counts.
_IPV4 = 2, "H2x4s2x12sHH", ip.IPV4_HEADER_BYTES
_IPV6 = 4, "H2s36sHH", 0
_RTP_HEADER_BYTES = rtp.HEADER.size
_RTP_VERSION = rtp.VERSION_BITS >> 6


class Template:
    def __init__(self, link_type: int, frame: bytes, start: int, found: ip.Addressed) -> None:
        """`found` came of the IP packet at `start`, which `suits` it."""
        lead_bytes, fields, self._counted_header = _IPV6 if frame[start] >> 4 == 6 else _IPV4
        headers = struct.Struct(f"!{start + lead_bytes}s{fields}")
        self._link_type = link_type
        self._unpack = headers.unpack_from
        self._size = headers.size
        self._lead, _, self._protocol, self._ends, _, _ = headers.unpack_from(frame)
        self._address_sum = word_sum(self._ends[:-4])
        self._port_sum = word_sum(self._ends[-4:])
        self._source = found[0].source
        self.target = found[1]

    @staticmethod
    def suits(frame: bytes, start: int) -> bool:
        """For a packet that has parsed: whether UDP follows at once, with no options and in no fragments."""
        if frame[start] >> 4 == 6:
            return frame[start + 6] == UDP_PROTOCOL
        is_whole = not int.from_bytes(frame[start + 6 : start + 8]) & 0x3FFF
        return frame[start] == 0x45 and is_whole and frame[start + 9] == UDP_PROTOCOL

    def read(self, record: Record, arrival: float) -> Datagram | None:
        """None if the frame is any other, is damaged or cut short, or does not look like RTP."""
        link_type, _, frame, _, bad_fcs = record
        start = self._size
        room = len(frame) - start
        if room <= _RTP_HEADER_BYTES or link_type != self._link_type or bad_fcs or frame[start] >> 6 != _RTP_VERSION:
            return None
        lead, ip_length, protocol, ends, length, checksum = self._unpack(frame)
        if lead != self._lead or protocol != self._protocol or ends != self._ends:
            return None
        size = length - UDP_HEADER_BYTES
        if ip_length != length + self._counted_header or not _RTP_HEADER_BYTES < size <= room:
            return None
        expected = sent_sum_in_flow(self._address_sum, self._port_sum, length, checksum)
        return as_datagram((frame[start : start + size], arrival, expected, self._source, False))
