"""The integrity tag: a CRC-32C of the whole RTP packet, in a four-byte RFC 8285 extension element.

The CRC is taken with the element's own four bytes zeroed, and is stored big-endian. A receiver knows the element by
its CRC being right, so it needs no agreement on the id.
"""

from __future__ import annotations

import struct

import google_crc32c

from wire import rtp
from wire.errors import UnsupportedError

URI = "urn:x-rtpmend:crc32c"
DEFAULT_ID = 14
CRC_BYTES = 4
OVERHEAD_BYTES = 12  # the extension's header, the element's header, the CRC and padding
_ZEROS = bytes(CRC_BYTES)
_FIRST_BYTE = bytes([rtp.VERSION_BITS | rtp.EXTENSION_BIT])
_LEAD = struct.pack("!HHB", rtp.ONE_BYTE_PROFILE, 2, DEFAULT_ID << 4 | CRC_BYTES - 1)
_PADDING = bytes(3)


def syndrome(data: bytes, offset: int) -> int:
    """Zero if the packet is as it was tagged; otherwise a function of the flipped bits alone."""
    end = offset + CRC_BYTES
    return int(google_crc32c.value(data[:offset] + _ZEROS + data[end:])) ^ int.from_bytes(data[offset:end])


def find(data: bytes) -> int | None:
    """The offset of a CRC that is right."""
    for _, offset, length in rtp.extension_elements(data):
        if length == CRC_BYTES and not syndrome(data, offset):
            return offset
    return None


def add(data: bytes) -> bytes:
    """The packet with a tag as its first extension element."""
    if len(data) >= rtp.HEADER.size and data[0] == rtp.VERSION_BITS:  # nearly every packet: no CSRC or extension
        head = _FIRST_BYTE + data[1 : rtp.HEADER.size] + _LEAD
        tail = _PADDING + data[rtp.HEADER.size :]
        return head + int(google_crc32c.value(head + _ZEROS + tail)).to_bytes(CRC_BYTES) + tail
    payload_offset = rtp.parse(data).payload_offset
    start = rtp.extension_offset(data)
    profile = int.from_bytes(data[start : start + 2]) if data[0] & rtp.EXTENSION_BIT else rtp.ONE_BYTE_PROFILE
    taken = {element_id for element_id, _, _ in rtp.extension_elements(data)}
    element_id = max(set(range(1, DEFAULT_ID + 1)) - taken, default=None)
    if element_id is None or (profile != rtp.ONE_BYTE_PROFILE and profile & 0xFFF0 != rtp.TWO_BYTE_PROFILE):
        raise UnsupportedError("the packet's header extension has no room for the tag")
    lead = bytes([element_id << 4 | CRC_BYTES - 1] if profile == rtp.ONE_BYTE_PROFILE else [element_id, CRC_BYTES])
    elements = lead.ljust(8, b"\0") + data[start + 4 : payload_offset]
    header = bytes([data[0] | rtp.EXTENSION_BIT]) + data[1:start] + struct.pack("!HH", profile, len(elements) // 4)
    blank = header + elements + data[payload_offset:]
    offset = len(header) + len(lead)
    return blank[:offset] + syndrome(blank, offset).to_bytes(CRC_BYTES) + blank[offset + CRC_BYTES :]
