"""UDP tunnels that captures are often taken in: GTP-U in a mobile network, and TZSP from a MikroTik router."""

from __future__ import annotations

from wire.capture import links

MAX_DEPTH = 3  # tunnels within tunnels

_G_PDU = 0xFF
_GTP_HEADER_BYTES = 8
_GTP_OPTIONAL_FLAGS = 0x07
_GTP_EXTENSION_FLAG = 0x04
_TZSP_LINKS = {1: links.ETHERNET, 18: links.WIFI, 126: links.RADIOTAP}
_TZSP_PADDING = 0
_TZSP_END = 1
# Of GTP version 1, and of TZSP. Either may be on any port, and neither is RTP's, MPEG-TS's or a start code's.
FIRST_BYTES = frozenset({*range(0x30, 0x38), 1})


def inner_frame(payload: bytes) -> tuple[int, bytes] | None:
    """The link type and the frame that a datagram carries, if it is a tunnel's."""
    return _tzsp(payload) if payload[0] == 1 else _gtp_u(payload)


def _gtp_u(payload: bytes) -> tuple[int, bytes] | None:
    """3GPP TS 29.281, 5.1 and 5.2."""
    if len(payload) < 12 or payload[1] != _G_PDU:
        return None
    at = _GTP_HEADER_BYTES + (4 if payload[0] & _GTP_OPTIONAL_FLAGS else 0)
    while payload[0] & _GTP_EXTENSION_FLAG and at < len(payload) and payload[at - 1]:
        if not payload[at]:
            return None
        at += 4 * payload[at]
    if at >= len(payload) or payload[at] >> 4 not in (4, 6):
        return None
    # The lengths must agree, since a piece of a byte stream may begin alike.
    inner = payload[at:]
    inner_bytes = int.from_bytes(inner[2:4]) if inner[0] >> 4 == 4 else 40 + int.from_bytes(inner[4:6])
    return (links.RAW_IP, inner) if at + inner_bytes == _GTP_HEADER_BYTES + int.from_bytes(payload[2:4]) else None


def _tzsp(payload: bytes) -> tuple[int, bytes] | None:
    """A version, a type (received or to be sent), the link's protocol, and then tagged fields."""
    if len(payload) < 5 or payload[1] > 1 or (link_type := _TZSP_LINKS.get(int.from_bytes(payload[2:4]))) is None:
        return None
    at = 4
    while at + 1 < len(payload):
        if payload[at] == _TZSP_END:
            return link_type, payload[at + 1 :]
        at += 1 if payload[at] == _TZSP_PADDING else 2 + payload[at + 1]
    return None
