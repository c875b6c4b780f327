"""The one SEI message that matters to a receiver: the recovery point (D.1.8, D.2.8)."""

from __future__ import annotations

from typing import NamedTuple

from wire.bits import BitReader, unescape
from wire.errors import InputError
from wire.sei import RECOVERY_POINT, find_message


class RecoveryPoint(NamedTuple):
    recovery_frame_cnt: int
    exact_match_flag: bool


def recovery_point(nal: bytes) -> RecoveryPoint | None:
    reader = BitReader(find_message(unescape(nal)[1:], RECOVERY_POINT))
    try:
        return RecoveryPoint(reader.ue("recovery_frame_cnt"), reader.flag())
    except InputError:
        return None
