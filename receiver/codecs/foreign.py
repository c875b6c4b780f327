"""Recognises the RTP payloads of codecs that cannot be played, so that they can be named.

Each reader says whether a payload starts a frame of its codec, may be another part of one, or cannot be. A keyframe's
constant bytes are proof. Without one, a few starts are, if hardly any payload has spoken against the codec.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from enum import Enum, auto

STATIC_TYPES = {26: "JPEG", 31: "H.261", 32: "MPEG-1 or MPEG-2 video", 34: "H.263"}  # RFC 3551, 6
MAX_PAYLOADS = 256  # after so many, the counts start again
_LEAST_STARTS = 4
_MISFIT_SHARE = 0.05


class Fit(Enum):
    NONE = auto()
    PART = auto()
    START = auto()
    PROOF = auto()


def _vp8(payload: bytes) -> Fit:
    """RFC 7741, 4.2 and 4.3."""
    first = payload[0]
    at = 1
    if first & 0x80:
        more = payload[1]
        if more & 0x0F:
            return Fit.NONE
        at = 2 + (1 + (payload[2] >> 7) if more & 0x80 else 0) + bool(more & 0x40) + bool(more & 0x30)
    if first & 0x48:
        return Fit.NONE
    if first & 0x17 != 0x10:
        return Fit.PART
    tag = payload[at]
    if not tag & 1:
        return Fit.PROOF if payload.startswith(b"\x9d\x01\x2a", at + 3) else Fit.NONE
    return Fit.START if not tag & 0x08 and payload[at + 2] < 0x20 else Fit.NONE


def _vp9(payload: bytes) -> Fit:
    """RFC 9628, 4.2, and the uncompressed header of the VP9 specification, 6.2."""
    first = payload[0]
    if not first & 0x08:
        return Fit.PART
    at = 1 + (1 + (payload[1] >> 7) if first & 0x80 else 0)
    if first & 0x20:
        at += 1 if first & 0x10 else 2
    if first & 0x50 == 0x50:  # up to three references, each of which says whether another follows
        at += next(count for count in (1, 2, 3) if count == 3 or not payload[at + count - 1] & 1)
    if first & 0x02:  # the scalability structure comes first
        return Fit.PROOF if b"\x49\x83\x42" in payload[at : at + 128] else Fit.PART
    header = payload[at]
    if header >> 6 != 2:
        return Fit.NONE
    if header & 0x30 == 0x30 or header & 0x08:  # profile 3, or a frame that is shown again
        return Fit.PART
    if header & 0x04:
        return Fit.START
    return Fit.PROOF if payload.startswith(b"\x49\x83\x42", at + 1) else Fit.NONE


def _av1(payload: bytes) -> Fit:
    """The RTP payload format for AV1, 4.4, and the OBU header of the AV1 specification, 5.3.2."""
    first = payload[0]
    if first & 0x07 or first & 0x88 == 0x88:
        return Fit.NONE
    if first & 0x80:
        return Fit.PART
    at = 1 if first & 0x30 == 0x10 else 2 + (payload[1] >> 7)  # only a lone element has no length before it
    header = payload[at]
    if header & 0x81 or header >> 3 not in (1, 2, 3, 4, 5, 6):
        return Fit.NONE
    return Fit.START


def _mpeg_4(payload: bytes) -> Fit:
    """RFC 6416, 5.2."""
    return Fit.START if payload.startswith((b"\0\0\1\xb6", b"\0\0\1\xb0", b"\0\0\1\xb3")) else Fit.PART


_READERS: dict[str, Callable[[bytes], Fit]] = {"VP8": _vp8, "VP9": _vp9, "AV1": _av1, "MPEG-4 Visual": _mpeg_4}
NAMES = (*_READERS, *STATIC_TYPES.values())


class ForeignSurvey:
    def __init__(self) -> None:
        self.name: str | None = None
        self._fits: dict[str, Counter[Fit]] = {}
        self._payloads = 0

    def add(self, payload: bytes) -> None:
        if self._payloads % MAX_PAYLOADS == 0:
            self._fits = {name: Counter() for name in _READERS}
        self._payloads += 1
        for name, fits in list(self._fits.items()):
            try:
                fits[_READERS[name](payload)] += 1
            except IndexError:
                fits[Fit.NONE] += 1
            if fits[Fit.NONE] > _MISFIT_SHARE * fits.total():
                self.name = None if self.name == name else self.name
            elif fits[Fit.PROOF] or (fits[Fit.START] >= _LEAST_STARTS and not self.name):
                self.name = name
            if fits[Fit.NONE] > _LEAST_STARTS + _MISFIT_SHARE * fits.total():
                del self._fits[name]
