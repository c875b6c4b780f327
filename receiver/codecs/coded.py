"""Coded video between the depacketizer and the worker."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from receiver.packets.packet import Flips
from wire.orientation import UPRIGHT, Orientation
from wire.rtp import CLOCK_RATE


class Span(NamedTuple):
    """The part of a NAL unit that came in one damaged packet. Offsets are into the NAL unit."""

    start: int  # bytes
    end: int
    sum_error: int | None  # what the flips took from the sum of the NAL unit's 16-bit words, modulo 65535
    corrections: tuple[Flips, ...]  # from the CRC, likeliest first


class Carriage(NamedTuple):
    """What MPEG-TS or bare UDP says of a picture. There, packets are transport packets or datagrams."""

    needs_proof: bool = False  # bytes may be missing anywhere, and only decoding can tell
    packets: int = 0  # that it came in, if its `first_seq` and `last_seq` are only positions
    lost_in_all: int = 0  # packets, from the stream's start to this picture's end
    decode_time: float | None = None  # seconds; a transport stream's arrivals are too uneven to check timestamps by
    is_guessed: bool = False  # its timestamp
    # The time leaves room for these before it, though no loss was counted.
    suspected_pictures: int = 0
    suspected_packets: int = 0
    missing_by_arrival: int | None = None  # pictures, roughly, where there are no timestamps
    is_regular: bool = False  # the sender has left no such room before
    others_lost: bool = False  # another PID has shown a loss since the picture before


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
    first_seq: int = 0  # of its packets, unwrapped
    last_seq: int = 0
    carriage: Carriage | None = None
    sure_bytes: int = 0  # with a `carriage`: those in its first packet, and all only if the next unit starts there


class CodedSlice(NamedTuple):
    data: bytes
    first_mb: int  # in H.265, slice_segment_address; -1 where the header may be damaged
    after_gap: bool = False
    complete: bool = True
    spans: tuple[Span, ...] = ()
    repaired: bool = False
    sure_bytes: int = 0  # see `Unit`


class Loss(NamedTuple):
    """What was lost just before a picture, in decoding order. `receiver/timing/losses.py` decides it."""

    at_most: int = 0  # pictures, if each lost packet was one
    pictures: int = 0  # the likeliest number
    took_references: bool = False  # for all that is known, reference pictures were among them
    references: int = 0  # the likeliest number of those
    may_hide_keyframe: bool = False  # it cannot be ruled out that a keyframe was among them
    took_keyframe: bool = False  # that is the likeliest
    left_fragments: bool = False  # some packets of them came, but none that is of use
    restarts: bool = False  # the sender began anew, so nothing says how much is missing

    @property
    def is_brief(self) -> bool:
        """The pictures on its two sides probably move alike."""
        return self.pictures <= 2 and not self.restarts

    def and_then(self, later: Loss) -> Loss:
        """This loss, the picture after it, and the loss before the next picture, as one loss."""
        return Loss(
            at_most=self.at_most + 1 + later.at_most,
            pictures=self.pictures + 1 + later.pictures,
            took_references=self.took_references or later.took_references,
            references=self.references + later.references,
            may_hide_keyframe=self.may_hide_keyframe or later.may_hide_keyframe,
            took_keyframe=self.took_keyframe or later.took_keyframe,
            left_fragments=self.left_fragments or later.left_fragments,
            restarts=self.restarts or later.restarts,
        )


NO_LOSS = Loss()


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
    follows_end_of_sequence: bool = False  # an H.265 CRA picture then starts afresh, as if it were the first
    parameter_sets: tuple[bytes, ...] = ()  # all that are in force
    flawed: bool = False  # some of it is damaged or may be missing
    open_ended: bool = False  # its last slices may be missing
    damaged_packets: int = 0
    pps_id: int = -1  # of an intact slice, if it has one
    bidirectional: bool = False  # a slice header says that it may be shown before pictures that were sent earlier
    received_sets: tuple[bytes, ...] = ()  # parameter sets that came with it, so no newer ones can have been lost
    has_own_sets: bool = False  # they came in the stream, and not just in an SDP
    timestamps_hold: bool = True  # this sender's timestamps have agreed with its slice headers
    first_seq: int = 0  # of its slices' packets, unwrapped
    last_seq: int = 0
    orientation: Orientation = UPRIGHT
    clock_rate: int = CLOCK_RATE  # of its timestamp, as far as was known when it came
    carriage: Carriage | None = None
    needs_proof: bool = False  # by the `carriage` of any of its slices

    def copy(self) -> CodedPicture:
        return _from_fields(_BEFORE_SLICES(self), self.slices, _AFTER_SLICES(self))

    def __reduce__(self) -> tuple[object, ...]:
        """As plain tuples, its slices reach the worker without a call for each."""
        return _from_fields, (_BEFORE_SLICES(self), list(map(tuple, self.slices)), _AFTER_SLICES(self))

    @property
    def size(self) -> int:
        """Bytes of its slices."""
        return sum(map(len, map(_DATA, self.slices)))

    @property
    def packets(self) -> int:
        return self.carriage.packets if self.carriage and self.carriage.packets else self.last_seq - self.first_seq + 1

    def seconds_after(self, earlier: CodedPicture) -> float:
        """From that one's arrival to its own."""
        if self.carriage and earlier.carriage:
            start, end = earlier.carriage.decode_time, self.carriage.decode_time
            if start is not None and end is not None:
                return end - start
        return self.arrival - earlier.arrival

    @property
    def is_identified(self) -> bool:
        """A slice header came intact, and with it the timestamp."""
        return self.pps_id >= 0

    @property
    def has_start(self) -> bool:
        """No slice before its first was lost."""
        return bool(self.slices) and (self.slices[0].first_mb == 0 or not self.slices[0].after_gap)

    @property
    def is_whole(self) -> bool:
        """Every byte of it is here, as it was sent."""
        if not self.flawed:
            return True
        if self.open_ended or not self.has_start or any(each.after_gap for each in self.slices[1:]):
            return False
        return all(each.complete and not each.spans for each in self.slices)

    def lead_slices(self) -> Iterator[bytes]:
        """Those whose headers speak for the picture: the intact ones or, failing them, the first."""
        if self.is_identified:
            return (each.data for each in self.slices if each.first_mb >= 0)
        return (each.data for each in self.slices[:1])


_DATA = operator.attrgetter("data")
_NAMES = [each.name for each in fields(CodedPicture)]
_BEFORE_SLICES = operator.attrgetter(*_NAMES[: _NAMES.index("slices")])
_AFTER_SLICES = operator.attrgetter(*_NAMES[_NAMES.index("slices") + 1 :])
_as_slice = functools.partial(tuple.__new__, CodedSlice)


def _from_fields(before: tuple[Any, ...], slices: Iterable[tuple[Any, ...]], after: tuple[Any, ...]) -> CodedPicture:
    values: tuple[Any, ...] = (*before, list(map(_as_slice, slices)), *after)
    return CodedPicture(*values)
