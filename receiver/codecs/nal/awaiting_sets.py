"""Slices that came before their parameter sets, and are kept in case those follow."""

from __future__ import annotations

import copy
from collections import deque

from receiver.codecs.coded import Unit

MAX_BYTES = 16 << 20
MAX_UNITS = 16_384
MAX_LIVE_SECONDS = 0.2


class AwaitingSets:
    def __init__(self, is_live: bool) -> None:
        self._is_live = is_live
        self._units: deque[Unit] = deque()
        self._bytes = 0

    def __bool__(self) -> bool:
        return bool(self._units)

    def copy(self) -> AwaitingSets:
        twin = AwaitingSets(self._is_live)
        twin._units.extend(map(copy.copy, self._units))
        twin._bytes = self._bytes
        return twin

    def add(self, unit: Unit) -> None:
        """Beyond a bound all are dropped, since they are of use only from the first on."""
        self._units.append(unit)
        self._bytes += len(unit.data)
        is_stale = self._is_live and unit.arrival - self._units[0].arrival > MAX_LIVE_SECONDS
        if is_stale or self._bytes > MAX_BYTES or len(self._units) > MAX_UNITS:
            self.take()

    def take(self) -> deque[Unit]:
        units, self._units = self._units, deque()
        self._bytes = 0
        return units
