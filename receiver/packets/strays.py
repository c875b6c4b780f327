"""Damaged packets whose sequence number is not the one expected, and may itself be what is damaged.

A stray gets a slot that is still empty when its neighbours have come.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from receiver.packets.packet import Packet, are_copies, bits_apart
from wire.rtp import MAX_DROPOUT, MAX_MISORDER, SEQUENCE_MODULUS

MAX_STRAYS = 64
REACH = 4  # how far a stray may lie from where it arrived
_MAX_FLIPPED_BITS = 3


class Stray(NamedTuple):
    packet: Packet
    position: int  # where it belongs, if nothing was lost or reordered just before it


class Strays:
    def __init__(self, index_of: Callable[[int], int], counts: dict[str, int]) -> None:
        self.waiting: deque[Stray] = deque()
        self._index_of = index_of
        self._counts = counts

    def next_position(self, highest: int) -> int:
        return max(highest, self.waiting[-1].position if self.waiting else highest) + 1

    def keep(self, packet: Packet, position: int) -> None:
        if len(self.waiting) == MAX_STRAYS:
            self.drop_oldest()
        self.waiting.append(Stray(packet, position))

    def drop_oldest(self) -> None:
        self.waiting.popleft()
        self._counts["invalid"] += 1

    def take_run_before(self, index: int, highest: int) -> list[Packet]:
        """Damaged packets in a row can vouch for each other: two, or three if one flipped bit could explain both."""
        step = index - highest
        run = 1 if step <= REACH and bits_apart(index, highest + 2) != 1 else 2
        if not run < step <= MAX_DROPOUT or len(self.waiting) < run:
            return []
        if any(self._index_of(self.waiting[-back].packet.seq) != index - back for back in range(1, run + 1)):
            return []
        return [self.waiting.pop().packet for _ in range(run)][::-1]

    def take_for(self, gap: range, held: Mapping[int, Packet], overdue: bool) -> tuple[Packet, int] | None:
        """A stray and its slot in the gap. Those that cannot belong anywhere any more are dropped."""
        while self.waiting and self.waiting[0].position < gap.start - REACH:
            self.drop_oldest()
        for stray in list(self.waiting):
            twin = held.get(self._index_of(stray.packet.seq))
            if twin and are_copies(twin, stray.packet):
                self.waiting.remove(stray)
                self._counts["duplicate"] += 1
            elif (slot := self._slot(stray, gap, bool(held), overdue)) is not None:
                self.waiting.remove(stray)
                return stray.packet, slot
        return None

    def _slot(self, stray: Stray, gap: range, is_closed: bool, overdue: bool) -> int | None:
        """A gap `is_closed` if a packet has come from beyond it."""
        seq = stray.packet.seq
        if (claimed := self._index_of(seq)) in gap:
            return claimed
        # In a gap that its strays fill exactly, their order of arrival says more than their numbers do.
        is_filled = len(gap) <= len(self.waiting)
        if stray.position not in gap or not (overdue or is_filled):
            return None
        slot = stray.position
        if not is_filled:
            slot = min(gap[:MAX_MISORDER], key=lambda index: bits_apart(index % SEQUENCE_MODULUS, seq))
        return slot if is_closed or bits_apart(slot % SEQUENCE_MODULUS, seq) <= _MAX_FLIPPED_BITS else None
