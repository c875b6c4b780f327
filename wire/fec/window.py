"""The encoder's latest packets, kept as the rows of one array so that coding them costs no Python for each."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from wire import rtp
from wire.fec import gf256
from wire.fec.packet import MAX_SPAN

WINDOW_SECONDS = 1.0
_ZERO_ROW = MAX_SPAN  # stands for a packet that is not covered

Indexes = NDArray[np.int64]  # sequence numbers, unwrapped


class Window:
    """A packet's slot is its index modulo `MAX_SPAN`."""

    def __init__(self) -> None:
        self._rows = np.zeros((MAX_SPAN + 1, 0), np.uint8)
        self._indexes = np.zeros(MAX_SPAN, np.int64)
        self._lengths = np.zeros(MAX_SPAN, np.int64)
        self._times = np.full(MAX_SPAN, -np.inf)
        self._tagged = np.zeros(MAX_SPAN, bool)
        self._latest_index = 0
        self._latest_time = 0.0

    def add(self, seq: int, symbol: bytes, now: float, tagged: bool) -> bool:
        """False for a duplicate."""
        step = rtp.signed_distance(seq, self._latest_index, rtp.SEQUENCE_MODULUS)
        index = self._latest_index + step
        slot = index % MAX_SPAN
        if len(symbol) > self._rows.shape[1]:
            self._rows = gf256.widened(self._rows, len(symbol))
        row = symbol.ljust(self._rows.shape[1], b"\0")
        is_taken = self._indexes[slot] == index and now - self._times[slot] <= WINDOW_SECONDS
        if is_taken and self._rows[slot].tobytes() == row:
            return False
        if is_taken or abs(step) >= MAX_SPAN or now < self._latest_time - WINDOW_SECONDS:
            self._times[:] = -np.inf  # the sender has restarted, or a capture's clock was set back
        self._rows[slot] = np.frombuffer(row, np.uint8)
        self._indexes[slot] = index
        self._lengths[slot] = len(symbol)
        self._times[slot] = now
        self._tagged[slot] = tagged
        self._latest_index = index
        self._latest_time = now
        return True

    def longest_within(self, seconds: float) -> int:
        """Counting back from the latest packet."""
        return int(self._lengths[self._times >= self._latest_time - seconds].max())

    def no_longer_than(self, length: float) -> Indexes:
        """Rising."""
        is_fresh = self._times >= self._latest_time - WINDOW_SECONDS
        return np.sort(self._indexes[is_fresh & (self._lengths <= length)])

    def longest(self, indexes: Indexes) -> int:
        return int(self._lengths[indexes % MAX_SPAN].max())

    def all_tagged(self, indexes: Indexes) -> bool:
        return bool(self._tagged[indexes % MAX_SPAN].all())

    def rows(self, indexes: Indexes) -> gf256.Bytes:
        """One for each index from the first to the last; zeros for those that are not named."""
        slots = np.full(indexes[-1] - indexes[0] + 1, _ZERO_ROW)
        slots[indexes - indexes[0]] = indexes % MAX_SPAN
        return self._rows.take(slots, axis=0)
