"""The Transport header of a reply to SETUP (RFC 2326, 12.39). What cannot be read counts as not said."""

from __future__ import annotations

import re
from dataclasses import dataclass

from wire.rtsp import messages


@dataclass(frozen=True)
class Transport:
    is_interleaved: bool
    is_srtp: bool
    channels: tuple[int, int] | None
    server_ports: tuple[int, int] | None
    source: str
    ssrcs: frozenset[int]  # what its `ssrc` may mean


def _pair(text: str, lowest: int, highest: int) -> tuple[int, int] | None:
    if not (match := re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", text)):
        return None
    pair = int(match[1]), int(match[2] or int(match[1]) + 1)
    return pair if lowest <= min(pair) and max(pair) <= highest else None


def _ssrcs(text: str) -> frozenset[int]:
    """It should be eight hexadecimal digits. Cameras also write 0x before them, or decimal, or 0 for none."""
    readings = set()
    if digits := re.fullmatch(r"(?:0x)?([0-9a-f]{1,8})", text, re.IGNORECASE):
        readings.add(int(digits[1], 16))
    if re.fullmatch(r"-?[0-9]{1,10}", text):
        readings.add(int(text) % 2**32)
    return frozenset(readings - {0})


def read(header: str) -> Transport:
    found = messages.parameters(header.replace(",", ";"))  # a Victure PC730 puts a comma before its ssrc
    protocol = next(iter(found))
    return Transport(
        is_interleaved="interleaved" in found or protocol.endswith("/tcp"),
        is_srtp="savp" in protocol,
        channels=_pair(found.get("interleaved", ""), 0, 0xFF),
        server_ports=_pair(found.get("server_port", ""), 1, 0xFFFF),
        source=found.get("source", ""),
        ssrcs=_ssrcs(found.get("ssrc", "")),
    )
