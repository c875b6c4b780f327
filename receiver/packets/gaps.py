"""The packets of one sequence that are missing or came damaged, for as long as a good copy may yet come.

A missing packet is counted only when its fate is known: as `late` if it comes after its turn, and as `lost` once it
has stayed away for a second longer than it was of use. So it is counted once, and no count ever goes down.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from receiver.stats import Stats
from wire import rtp

MAX_PACKETS = 4096  # a second at 40 Mbit/s; the older ones of a longer outage are lost at once
GRACE_SECONDS = 1.0
MISSES_TO_LOSE_HOPE = 3  # gaps in a row that were never filled
_REORDERING_STEPS = 4  # how far a picture's timestamp may lie from its neighbours', beyond a second


class Gap(NamedTuple):
    """Shared by the packets of a run."""

    noticed: float
    timestamp_before: int
    timestamp_after: int  # or that of the damaged packet itself
    is_bounded: bool = False  # both timestamps are from intact packets on either side
    has_damaged_copy: bool = False  # and so it has been counted

    def fits(self, timestamp: int) -> bool:
        """Whether a packet with this timestamp may belong here, rather than to a sender that has restarted."""
        span = abs(rtp.ticks_between(self.timestamp_before, self.timestamp_after))
        if self.is_bounded and not span:
            return timestamp == self.timestamp_after
        return abs(rtp.ticks_between(self.timestamp_after, timestamp)) <= rtp.CLOCK_RATE + _REORDERING_STEPS * span


class Gaps:
    """By unwrapped sequence number."""

    def __init__(self, useful_seconds: float, stats: Stats) -> None:
        self.useful_seconds = useful_seconds  # after a gap is noticed
        self.deadline = math.inf  # when `expire` next has something to do
        self._stats = stats
        self._open: OrderedDict[int, Gap] = OrderedDict()  # oldest first
        self._given_up: set[int] = set()  # those of `_open` whose turn has passed, and that are not yet counted
        self._has_been_filled = False
        self._misses = 0
        self._last_miss = -math.inf

    def get(self, index: int) -> Gap | None:
        return self._open.get(index)

    def open(self, indices: range, gap: Gap) -> None:
        self._open.update(dict.fromkeys(indices[-MAX_PACKETS:], gap))
        while len(self._open) > MAX_PACKETS:
            self._drop_oldest()
        self._update()

    def note_damaged_copy(self, index: int, gap: Gap) -> None:
        """`gap` is used if none is open there."""
        self._given_up.discard(index)
        self.open(range(index, index + 1), self._open.get(index, gap)._replace(has_damaged_copy=True))

    def give_up(self, indices: range) -> None:
        still_open = [index for index in indices[-MAX_PACKETS:] if index in self._open]
        self._given_up.update(still_open)
        self._stats.packets["lost"] += len(indices) - len(still_open)
        self._update()

    def fill(self, index: int, is_useful: bool) -> None:
        if is_useful:
            self._has_been_filled = True
            self._misses = 0
        self.forget(index)

    def forget(self, index: int) -> None:
        self._open.pop(index, None)
        self._given_up.discard(index)
        self._update()

    def expire(self, now: float) -> None:
        while self._open and now >= self.deadline:
            self._drop_oldest()
            self._update()

    def still_useful(self, now: float) -> Iterator[tuple[int, Gap]]:
        """Newest first."""
        for index, gap in reversed(self._open.items()):
            if now - gap.noticed > self.useful_seconds:
                return
            yield index, gap

    def may_all_be_filled(self, now: float, are_asked_for: bool) -> bool:
        """False also for the second after a packet has stayed away for good, since its damage will not heal."""
        if not self._open or now - next(iter(self._open.values())).noticed > self.useful_seconds:
            return False
        return (are_asked_for or self._has_been_filled) and self._misses < MISSES_TO_LOSE_HOPE

    def _drop_oldest(self) -> None:
        index, gap = self._open.popitem(last=False)
        if index in self._given_up:
            self._given_up.remove(index)
            self._stats.packets["lost"] += 1
        if gap.noticed != self._last_miss:
            self._last_miss = gap.noticed
            self._misses += 1

    def _update(self) -> None:
        oldest = next(iter(self._open.values()), None)
        self.deadline = oldest.noticed + self.useful_seconds + GRACE_SECONDS if oldest else math.inf
        self._stats.awaited_packets = len(self._given_up)
