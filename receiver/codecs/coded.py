"""Coded video between the depacketizer and the worker."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from receiver.packets.packet import Flips


class Span(NamedTuple):
    """The part of a NAL unit that came in one damaged packet. Offsets are into the NAL unit."""

    start: int  # bytes
    end: int
    sum_error: int | None  # what the flips took from the sum of the NAL unit's 16-bit words, modulo 65535
    corrections: tuple[Flips, ...]  # from the CRC, likeliest first


@dataclass(slots=True)
class Unit:
    """A NAL unit. With no data, it stands for a slice of which only useless fragments came."""

    data: bytes
    timestamp: int | None = None
    arrival: float = 0.0
    marker: bool = False
    lost_before: int = 0  # packets
    restarts: bool = False
    complete: bool = True  # otherwise its tail is missing
    spans: tuple[Span, ...] = ()
    damaged_packets: int = 0  # an aggregate counts for its last unit alone
    repaired: bool = False


class CodedSlice(NamedTuple):
    data: bytes
    first_mb: int  # -1 where the header may be damaged
    after_gap: bool = False
    complete: bool = True
    spans: tuple[Span, ...] = ()
    repaired: bool = False


class Place(NamedTuple):
    """Running counts of pictures. The differences between two pictures' places tell how many were lost in between."""

    at_most: int = 0  # if each lost packet was a picture
    by_clock: int = 0
    untimed: int = 0  # grows where the clock says nothing
    epoch: int = 0  # grows where the clock jumps
    unidentified: int = 0  # pictures of which no header came intact
    identified: int = 0


@dataclass(slots=True)
class CodedPicture:
    """A frame, or a pair of fields."""

    timestamp: int | None
    arrival: float  # of its first packet
    lost_before: int = 0  # packets
    restarts: bool = False
    slices: list[CodedSlice] = field(default_factory=list)  # as they were sent
    second_field: int = 0  # where in `slices` it starts, if there is one
    sei: tuple[bytes, ...] = ()
    parameter_sets: tuple[bytes, ...] = ()  # all that are in force
    flawed: bool = False  # some of it is damaged or may be missing
    open_ended: bool = False  # its last slices may be missing
    damaged_packets: int = 0
    pps_id: int = -1  # of an intact slice, if it has one
    bidirectional: bool = False  # a slice header says that it is a B picture
    place: Place = field(default_factory=Place)

    @property
    def is_identified(self) -> bool:
        """A slice header came intact, and with it the timestamp."""
        return self.pps_id >= 0
