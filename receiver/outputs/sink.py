"""What every output has in common. It takes either the shown stream's frames, or the settled stream's access units."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol, TypeVar

from receiver.clock import Stamp
from receiver.codecs.copying import Bitstream
from wire.orientation import UPRIGHT, Orientation

_Item_contra = TypeVar("_Item_contra", contravariant=True)


@dataclass(frozen=True, slots=True, kw_only=True)
class AccessUnit:
    """One coded frame: the sender's own, or a mended one that was encoded again. They come in decoding order."""

    codec: str  # FFmpeg's name
    bitstream: Bitstream
    time: float  # when it is shown, in seconds
    decode_time: float  # grows from one to the next, and is never after `time`
    rate: Fraction
    size: tuple[int, int]  # width and height
    is_keyframe: bool  # an output can begin with it
    is_recovery_point: bool = False  # a player that begins with it has a right picture soon after
    may_be_noise: bool = False  # of a copy: an SDP's stale sets may have damaged it
    time_of_day: float | None = None  # as `Frame.time_of_day`
    rtp_timestamp: int | None = None  # this, or else `index`, finds the shown frame
    index: int = 0
    orientation: Orientation = UPRIGHT
    stamp: Stamp | None = None  # `time` on its sender's clock, by which sound is placed


class Sink(Protocol[_Item_contra]):
    """Blocking, and for one thread at a time. After an error from `write` it tries again with the next item."""

    def write(self, item: _Item_contra, /) -> None: ...

    def close(self) -> None: ...


class CopySink(Sink[AccessUnit], Protocol):
    """It begins at a keyframe, and again at one after any fault."""

    @property
    def wants_keyframe(self) -> bool:
        """It could begin, or begin its next file, if one came. Any thread may ask."""


@dataclass(frozen=True)
class Keep:
    """How much of a stream's segments to keep; 0 is no limit."""

    seconds: float = 0.0
    size: int = 0  # bytes

    @property
    def is_limited(self) -> bool:
        return bool(self.seconds or self.size)


@dataclass(frozen=True)
class OutputSettings:
    overwrite: bool = False
    segment: float = 0.0  # seconds in each file of a recording or of JSON lines; 0 is one file
    keep: Keep = Keep()
    bitrate: int = 0  # bits a second; 0 copies recordings, and encodes the rest at constant quality


class OutputDownError(Exception):
    """The frame was not taken, because the output is waiting to try again after a fault that it has reported."""


class NotBegunError(Exception):
    """The access unit was not taken, because the output is waiting for a keyframe. That is no fault."""
