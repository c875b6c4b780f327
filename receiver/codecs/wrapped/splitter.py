"""Cuts a byte stream that comes in pieces into NAL units, and learns how its sender ends a picture."""

from __future__ import annotations

import bisect
import copy
from dataclasses import dataclass

from receiver.codecs.coded import Unit
from wire.annex_b import START_CODE

MAX_BYTES = 32 << 20  # that wait to be cut; as for a picture
MAX_PIECES = 1 << 18
_AGREEMENTS = 4
_PROBATION = 300  # pictures


def begins_unit(data: bytes) -> bool:
    return data[:8].lstrip(b"\0").startswith(b"\1") and data.startswith(b"\0\0")


@dataclass(slots=True)
class EndSign:
    """Whether a short piece has always been the last of its unit, as a stuffed packet or a short datagram is."""

    _credit: int = 0

    @property
    def holds(self) -> bool:
        return self._credit >= 0

    @property
    def is_proven(self) -> bool:
        return self._credit >= _AGREEMENTS

    def note(self, was_right: bool) -> None:
        self._credit = self._credit + 1 if was_right else -_PROBATION


class Splitter:
    def __init__(self) -> None:
        self._data = bytearray()
        self._searched = 0  # up to here there is no start code but the first
        # For each piece.
        self._offsets: list[int] = []
        self._positions: list[int] = []
        self._arrivals: list[float] = []

    def copy(self) -> Splitter:
        twin = copy.copy(self)
        twin._data = bytearray(self._data)
        twin._offsets = list(self._offsets)
        twin._positions = list(self._positions)
        twin._arrivals = list(self._arrivals)
        return twin

    def __bool__(self) -> bool:
        return bool(self._data)

    @property
    def is_full(self) -> bool:
        return len(self._data) > MAX_BYTES or len(self._offsets) > MAX_PIECES

    def add(self, data: bytes, position: int, arrival: float) -> None:
        """`position` becomes the units' `first_seq` and `last_seq`."""
        self._offsets.append(len(self._data))
        self._positions.append(position)
        self._arrivals.append(arrival)
        self._data += data

    def take_ended(self) -> list[Unit]:
        """All but the unit that is still open."""
        last = self._data.rfind(START_CODE, max(self._searched - len(START_CODE) + 1, 1))
        self._searched = len(self._data)
        if last < 0:
            return []
        units = self._units(last)
        first = bisect.bisect_right(self._offsets, last) - 1
        del self._data[:last], self._positions[:first], self._arrivals[:first]
        self._offsets = [max(offset - last, 0) for offset in self._offsets[first:]]
        self._searched -= last
        return units

    def take_all(self, *, is_complete: bool) -> list[Unit]:
        """Whatever comes before the first start code is dropped."""
        units = self._units(len(self._data))
        if units and not is_complete and START_CODE not in self._data[-len(START_CODE) :]:
            units[-1].complete = False
        self._data = bytearray()
        self._searched = 0
        self._offsets = []
        self._positions = []
        self._arrivals = []
        return units

    def _units(self, end: int) -> list[Unit]:
        before, *parts = bytes(self._data[:end]).split(START_CODE)
        units = []
        start = len(before) + len(START_CODE)
        for part in parts:
            if data := part.rstrip(b"\0"):
                first = bisect.bisect_right(self._offsets, start) - 1
                last = bisect.bisect_right(self._offsets, start + len(data) - 1) - 1
                first_end = self._offsets[first + 1] if first + 1 < len(self._offsets) else len(self._data)
                is_enclosed = start + len(part) + len(START_CODE) <= first_end
                unit = Unit(
                    data=data,
                    arrival=self._arrivals[first],
                    first_seq=self._positions[first],
                    last_seq=self._positions[last],
                    sure_bytes=len(data) if is_enclosed else min(first_end - start, len(data) - 1),
                )
                units.append(unit)
            start += len(part) + len(START_CODE)
        return units
