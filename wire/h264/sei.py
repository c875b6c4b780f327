"""The one SEI message that matters to a receiver: the recovery point (D.1.8, D.2.8)."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

from wire.bits import BitReader
from wire.errors import InputError
from wire.h264.nal import unescape

_RECOVERY_POINT = 6  # payloadType


class RecoveryPoint(NamedTuple):
    recovery_frame_cnt: int
    exact_match_flag: bool


def _extended_byte(data: bytes, at: int) -> tuple[int, int]:
    """payloadType or payloadSize (7.3.2.3.1), and the offset after it."""
    start = at
    while data[at] == 0xFF:
        at += 1
    return 255 * (at - start) + data[at], at + 1


def recovery_point(nal: bytes) -> RecoveryPoint | None:
    data = unescape(nal)
    at = 1
    with contextlib.suppress(IndexError, InputError):
        while True:
            payload_type, at = _extended_byte(data, at)
            size, at = _extended_byte(data, at)
            if payload_type == _RECOVERY_POINT:
                reader = BitReader(data[at : at + size])
                return RecoveryPoint(reader.ue("recovery_frame_cnt"), reader.flag())
            at += size
    return None
