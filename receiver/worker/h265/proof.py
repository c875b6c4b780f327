"""Finds the slice segments that lack bytes in the middle, where nothing numbered the packets.

libavcodec decodes such a segment without complaint, as nonsense. But nonsense seldom ends where the bytes do. So a
segment holds if it covers its part of the picture, what follows its end makes no difference, and its last bytes do.
"""

from __future__ import annotations

from dataclasses import replace

from receiver.worker.h265.segments import HIGH_PADDING, Arrived
from receiver.worker.h265.survey import Surveyor

_LAST_BYTES = 16  # fewer may code only choices that give the same pixels
_CABAC_ZERO_WORD = b"\0\0\3"
_ALTERED = bytes((byte ^ 0x5A) | 0x10 for byte in range(256))  # never part of a start code


def _with_other_end(data: bytes) -> bytes:
    end = len(data)
    while data.endswith(_CABAC_ZERO_WORD, 0, end):
        end -= len(_CABAC_ZERO_WORD)
    start = max(end - _LAST_BYTES, 0)
    return data[:start] + data[start:end].translate(_ALTERED)


def checked(segments: list[Arrived], surveyor: Surveyor) -> list[Arrived]:
    """Those that do not hold come back as damaged from the end of their first packet on."""
    doubted = [each.is_whole and each.sure_bytes < len(each.data) for each in segments]
    if not any(doubted):
        return segments
    open_ended = [replace(each, is_whole=False) for each in segments]
    altered = [replace(each, data=_with_other_end(each.data)) for each in open_ended]
    reads_on, needs_end = surveyor.differences(
        [each.sound() for each in open_ended],
        [each.sound(HIGH_PADDING) for each in open_ended],
        [each.sound() for each in altered],
        starts=[each.start for each in segments],
    )
    return [
        replace(each, is_whole=False, sound_bytes=each.sure_bytes)
        if doubted[at] and (reads_on[at] or not (needs_end[at] or len(each.data) <= 2 * _LAST_BYTES))
        else each
        for at, each in enumerate(segments)
    ]
