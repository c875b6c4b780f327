"""Counts the frames that are missing between one picture and the next in display order.

There are three witnesses. frame_num, as the worker reads it, is the best where both headers are intact and nothing is
reordered. A regular clock comes next, and the picture order count last. None may claim more than the link has lost.

A damaged timestamp is wrong by as much on one side as on the other, so the clock's claims are kept as a balance: a
frame too many is paid back by leaving one out, and later frames are in their places again.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from receiver.codecs.coded import CodedPicture, Place
from receiver.sandbox.messages import Trait
from receiver.timing.cadence import Cadence, elapsed_ticks

_LOSS_MEMORY = 32  # pictures within which a lost one would have been shown
_PROBATION = 150  # pictures for which an irregular step is held against the clock
_USUAL_ORDER_STEP = 2


@dataclass(slots=True)
class Entry:
    """A decoded picture, and what the worker said of it."""

    picture: CodedPicture
    order: int
    traits: int
    missing: int  # before it in decoding order


class Gaps:
    def __init__(self, cadence: Cadence) -> None:
        self.may_be_lost = 0  # pictures, if each packet that was lately lost or damaged held one
        self._cadence = cadence
        self._place: Place | None = None
        self._since_loss = self._irregular = self._latest_order = 0
        self.is_reordered = False
        self._order_step = _USUAL_ORDER_STEP
        self._balance = 0  # frames owed
        self._remainder = 0.0  # by which a damaged timestamp lay off the grid
        self._unidentified: deque[int] = deque(maxlen=3)  # the running count, before each of the last pictures shown
        self._doubtful = 0  # frames lately shown that may never have been sent

    @property
    def clock_orders(self) -> bool:
        """Whether timestamps tell the display order better than order counts, which a loss can upset."""
        return bool(self.may_be_lost and self._cadence.went_back and not self._irregular)

    def note(self, entry: Entry) -> None:
        """In decoding order."""
        place, before = entry.picture.place, self._place
        at_most = place.at_most - before.at_most - 1 if before else 0
        undecoded = place.identified - before.identified - entry.picture.is_identified if before else 0
        self._place, entry.missing = place, min(max(entry.missing, undecoded), at_most)
        self.is_reordered |= bool(entry.traits & Trait.BIDIRECTIONAL and entry.picture.is_identified)
        if not (entry.picture.is_identified or self.is_reordered or self._cadence.went_back):
            entry.order = (
                self._latest_order
            )  # what a damaged header says of it is likelier wrong than a first B picture
        self._latest_order = entry.order
        if at_most or entry.picture.damaged_packets:
            self._since_loss = 0
            self.may_be_lost += at_most + entry.picture.damaged_packets
        elif (since := self._since_loss + 1) <= _LOSS_MEMORY:
            self._since_loss = since
        else:
            self.may_be_lost = self._balance = self._doubtful = 0

    def between(self, shown: Entry, entry: Entry) -> int:
        """In display order. -1 means that `entry` is one too many."""
        ticks, step = elapsed_ticks(shown.picture, entry.picture), self._cadence.step
        steps = None if ticks is None or not step else ticks / step
        self._unidentified.append(shown.picture.place.unidentified - (not shown.picture.is_identified))
        if not self.may_be_lost and not self._doubtful:
            self._learn(shown, entry, steps)
            return 0
        self._balance += self._claim(shown, entry, None if self._irregular else steps)
        missing = min(max(self._balance, -bool(self._doubtful or not entry.picture.is_identified)), self.may_be_lost)
        self._balance -= missing
        self.may_be_lost -= missing
        self._doubtful += missing + (not entry.picture.is_identified)
        if entry.picture.is_identified:
            self._balance = min(max(self._balance, -self._doubtful), 0)
        return missing

    def _learn(self, shown: Entry, entry: Entry, steps: float | None) -> None:
        is_odd = steps is not None and not 0.5 < steps < 1.5
        self._irregular = _PROBATION if is_odd else max(self._irregular - 1, 0)
        if entry.order > shown.order and not entry.traits & Trait.RESETS_ORDER:
            self._order_step = entry.order - shown.order

    def _claim(self, shown: Entry, entry: Entry, steps: float | None) -> int:
        # Beside pictures with no intact header, even one that seems intact may hold damage that the checksum missed.
        identified = entry.picture.place.unidentified == self._unidentified[0]
        went_back = self._cadence.went_back
        if entry.picture.timestamp is None:  # a file that says nothing of loss, and whose order counts may skip
            return entry.missing
        if steps is not None and (went_back or not (identified or self.is_reordered)):
            steps += self._remainder
            self._remainder = 0.0 if entry.picture.is_identified else steps - round(steps)
            return round(steps) - 1
        if self.is_reordered and (went_back or (steps is None and not self._irregular)):
            if entry.traits & Trait.RESETS_ORDER or not (shown.picture.is_identified and entry.picture.is_identified):
                return 0
            return max(round((entry.order - shown.order) / self._order_step) - 1, 0)
        return entry.missing
