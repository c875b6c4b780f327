"""Supplemental enhancement information, whose messages H.264 (7.3.2.3) and H.265 (7.3.5) frame alike."""

from __future__ import annotations

import contextlib

RECOVERY_POINT = 6  # payloadType


def _extended_byte(data: bytes, at: int) -> tuple[int, int]:
    """payloadType or payloadSize, and the offset after it."""
    start = at
    while data[at] == 0xFF:
        at += 1
    return 255 * (at - start) + data[at], at + 1


def find_message(rbsp: bytes, payload_type: int) -> bytes:
    """The payload of the first message of that type, or no bytes. `rbsp` lacks the NAL unit header."""
    at = 0
    with contextlib.suppress(IndexError):
        while True:
            found, at = _extended_byte(rbsp, at)
            size, at = _extended_byte(rbsp, at)
            if found == payload_type:
                return rbsp[at : at + size]
            at += size
    return b""
