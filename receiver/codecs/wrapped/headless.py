"""The NAL units after a gap in a transport stream, which wait for the next PES header to say whose they are."""

from __future__ import annotations

import copy

from receiver.codecs.coded import Unit

MAX_UNITS = 4096
MAX_BYTES = 32 << 20


class HeadlessUnits:
    def __init__(self) -> None:
        self._units: list[Unit] = []
        self._bytes = 0
        self._last_run = 0  # where in them the latest gap lies
        self._dropped = 0  # packets that were lost before the dropped units, and one for each of those

    def copy(self) -> HeadlessUnits:
        twin = copy.copy(self)
        twin._units = list(map(copy.copy, self._units))
        return twin

    def add(self, units: list[Unit]) -> None:
        self._units += units
        self._bytes += sum(len(unit.data) for unit in units)
        if len(self._units) > MAX_UNITS or self._bytes > MAX_BYTES:
            self.drop_all()

    def note_gap(self) -> None:
        self._last_run = len(self._units)

    def drop_all(self) -> None:
        self.note_gap()
        self.drop_all_but_last_run()
        self._bytes = 0

    def drop_all_but_last_run(self) -> None:
        self._dropped += sum(1 + unit.lost_before for unit in self._units[: self._last_run])
        del self._units[: self._last_run]
        self._last_run = 0

    def take(self) -> tuple[list[Unit], int]:
        """The units, and the lost packets that none of them is left to tell of."""
        units = self._units
        lost = self._dropped
        self._units = []
        self._bytes = 0
        self._last_run = 0
        self._dropped = 0
        if not units:
            return [], lost
        units[0].lost_before += lost
        return units, 0
