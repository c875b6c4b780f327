"""Finds the places, in display order, of the pictures that `losses.py` says may have been lost.

Where nothing is reordered and the headers are intact, its count stands as it is. Otherwise a regular clock shows the
empty places, and failing that the picture order count. Neither may claim more than the link has lost.

A damaged timestamp is wrong by as much on one side as on the other, so the clock's claims are kept as a balance: a
frame too many is paid back by leaving one out, and later frames are in their places again.
"""

from __future__ import annotations

from collections import deque

from receiver.timing.cadence import Cadence
from receiver.timing.decoded import Decoded
from receiver.timing.habits import PROBATION
from receiver.timing.picture import Picture, elapsed_ticks

_LOSS_MEMORY = 32  # pictures within which a lost one would have been shown
_USUAL_ORDER_STEP = 2


class Gaps:
    def __init__(self) -> None:
        self.may_be_lost = 0  # pictures, if each packet that was lately lost or damaged held one
        self._since_loss = 0  # pictures
        self._order_is_upset = False  # by a recent loss, so that order counts on its two sides do not compare
        self._latest: Picture | None = None  # in decoding order
        self._latest_order = 0
        self._reset_at = 0  # the number of the latest picture that reset the order count
        self._balance = 0  # frames owed
        self._remainder = 0.0  # by which a damaged timestamp lay off the grid
        self._unidentified = 0
        self._unidentified_before: deque[int] = deque(maxlen=3)  # each of the last pictures shown
        self._doubtful = 0  # frames lately shown that may never have been sent
        self._forget_habits()

    def _forget_habits(self) -> None:
        self.is_reordered = False
        self._went_back = False  # see `Cadence.went_back`
        self._irregular_clock = 0  # pictures for which that is still held against the sender
        self._irregular_order = 0
        self._order_step = 0

    @property
    def clock_orders(self) -> bool:
        """Whether timestamps tell the display order better than order counts, which a loss can upset."""
        return bool(self.may_be_lost and self._went_back and not self._irregular_clock)

    @property
    def is_stamped_as_decoded(self) -> bool:
        return self.is_reordered and not self._went_back

    def note(self, entry: Decoded) -> None:
        """In decoding order."""
        if entry.loss.restarts:
            self._forget_habits()
        self._latest = entry.picture
        if entry.resets_order:
            self._reset_at = entry.picture.number
        self._went_back = entry.picture.cadence.went_back
        self.is_reordered |= entry.is_bidirectional and entry.is_identified
        if not entry.is_identified or entry.loss.left_fragments:
            self._unidentified += 1
        entry.unidentified = self._unidentified
        if not (entry.is_identified or self.is_reordered or self._went_back):
            # What a damaged header says of it is likelier wrong than a first B picture.
            entry.order = self._latest_order
        self._latest_order = entry.order
        self._order_is_upset |= entry.loss.may_hide_keyframe or self._may_have_wrapped(entry)
        self._since_loss += 1
        if harmed := entry.loss.at_most + entry.picture.coded.damaged_packets:
            self._since_loss = 0
            self.may_be_lost += harmed
        elif self._since_loss > _LOSS_MEMORY:
            self.may_be_lost = self._balance = self._doubtful = 0
            self._order_is_upset = False

    def _may_have_wrapped(self, entry: Decoded) -> bool:
        """A step of half its period or more leaves the order count's direction in doubt (H.264, 8.2.1.1)."""
        header = entry.picture.header
        if not entry.loss.pictures or not header or not header.order_period:
            return False
        return 2 * (entry.loss.pictures + 1) * self._order_step >= header.order_period

    def cadence_for(self, entry: Decoded) -> Cadence:
        """The newest of its sender's, since healing leaves earlier pictures with one that learns no more."""
        is_current = self._latest is not None and self._latest.sender == entry.picture.sender
        return self._latest.cadence if self._latest and is_current else entry.picture.cadence

    def between(self, shown: Decoded, entry: Decoded) -> int:
        """How many frames are missing, in display order. -1 means that `entry` is one too many."""
        ticks = elapsed_ticks(shown.picture, entry.picture)
        step = self.cadence_for(entry).step
        steps = None if ticks is None or not step else ticks / step
        self._unidentified_before.append(shown.unidentified if shown.is_identified else shown.unidentified - 1)
        if not self.may_be_lost and not self._doubtful:
            self._learn(shown, entry, steps)
            return 0
        self._balance += self._claim(shown, entry, None if self._irregular_clock else steps)
        least = -1 if self._doubtful or not entry.is_identified else 0
        missing = min(max(self._balance, least), self.may_be_lost)
        self._balance -= missing
        self.may_be_lost -= missing
        self._doubtful += missing
        if entry.is_identified:
            self._balance = min(max(self._balance, -self._doubtful), 0)
        else:
            self._doubtful += 1
        return missing

    def _learn(self, shown: Decoded, entry: Decoded, steps: float | None) -> None:
        is_odd = steps is not None and not 0.5 < steps < 1.5
        self._irregular_clock = PROBATION if is_odd else max(self._irregular_clock - 1, 0)
        self._irregular_order = max(self._irregular_order - 1, 0)
        if (step := entry.order - shown.order) > 0 and not entry.resets_order:
            if self._order_step not in (0, step):
                self._irregular_order = PROBATION
            self._order_step = step

    def _claim(self, shown: Decoded, entry: Decoded, steps: float | None) -> int:
        if entry.picture.coded.timestamp is None:  # a file that says nothing of loss, and whose order counts may skip
            return entry.loss.pictures
        # Beside pictures with no intact header, even one that seems intact may hold damage that the checksum missed.
        is_sure = entry.unidentified == self._unidentified_before[0]
        if steps is not None and (self._went_back or not (is_sure or self.is_reordered)):
            steps += self._remainder
            self._remainder = 0.0 if entry.is_identified else steps - round(steps)
            if not (is_sure and self._is_pause(shown, entry, round(steps) - 1)):
                return round(steps) - 1
        elif steps is not None and self._has_room_for_b_pictures(shown, entry, round(steps) - 1):
            return round(steps) - 1
        elif not self.is_reordered or not (self._went_back or (steps is None and not self._irregular_clock)):
            return entry.loss.pictures
        if self._irregular_order:
            return entry.loss.pictures
        return self._by_order(shown, entry) or 0

    def _has_room_for_b_pictures(self, shown: Decoded, entry: Decoded, by_clock: int) -> bool:
        """A stream's first B pictures may be the ones lost. Its SPS and both counts must then agree on their places."""
        expects_them = entry.picture.format.least_reorder_depth > 0 and not self.is_reordered
        return expects_them and self._by_order(shown, entry) == by_clock

    def _by_order(self, shown: Decoded, entry: Decoded) -> int | None:
        if entry.resets_order or not (shown.is_identified and entry.is_identified):
            return None
        if shown.picture.number < self._reset_at < entry.picture.number:
            return None  # a leading picture, which is shown before the keyframe that it counts from
        return max(round((entry.order - shown.order) / (self._order_step or _USUAL_ORDER_STEP)) - 1, 0)

    def _is_pause(self, shown: Decoded, entry: Decoded, by_clock: int) -> bool:
        """Whether the timestamps leave more places than were lost, as the sequence numbers or the order count show."""
        if by_clock > self.may_be_lost:
            return True
        by_order, header = self._by_order(shown, entry), entry.picture.header
        if by_order is None or by_order >= by_clock or self._order_is_upset or self._irregular_order:
            return False
        if not header or not header.order_period or not self._order_step:
            return False
        has_wrapped = ((by_clock + 1) * self._order_step - entry.order + shown.order) % header.order_period == 0
        return not has_wrapped
