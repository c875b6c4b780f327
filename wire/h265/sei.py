"""The one SEI message that matters to a receiver: the recovery point (D.2.8, D.3.8)."""

from __future__ import annotations

from typing import NamedTuple

from wire.bits import BitReader, unescape
from wire.errors import InputError
from wire.h265.nal import HEADER_BYTES
from wire.sei import RECOVERY_POINT, find_message


class RecoveryPoint(NamedTuple):
    recovery_poc_cnt: int
    exact_match_flag: bool


def recovery_point(nal: bytes) -> RecoveryPoint | None:
    reader = BitReader(find_message(unescape(nal)[HEADER_BYTES:], RECOVERY_POINT))
    try:
        return RecoveryPoint(reader.se("recovery_poc_cnt"), reader.flag())
    except InputError:
        return None
