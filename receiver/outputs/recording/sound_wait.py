"""Holds the first pictures of a file for a moment, while sound that bears on that file is still on its way.

A file's header needs the sound's format, and the file before it needs the sound up to its end.
"""

from __future__ import annotations

from receiver.outputs.sink import AccessUnit

MAX_END_SECONDS = 1.0  # of pictures, for the sound at a file's end
MAX_IDLE_SECONDS = 2.0  # live, with no further picture
MAX_UNITS = 600
MAX_BYTES = 32 << 20


class SoundWait:
    def __init__(self) -> None:
        self.units: list[AccessUnit] = []
        self._bytes = 0

    def add(self, unit: AccessUnit) -> None:
        self.units.append(unit)
        self._bytes += sum(map(len, unit.bitstream.nals))

    def is_within(self, seconds: float) -> bool:
        is_full = len(self.units) >= MAX_UNITS or self._bytes >= MAX_BYTES
        return not is_full and self.units[-1].time - self.units[0].time < seconds

    def take(self) -> list[AccessUnit]:
        units, self.units = self.units, []
        self._bytes = 0
        return units
