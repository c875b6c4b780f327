"""What one sender does when nothing is lost, against which a gap is read. It is forgotten with that sender."""

from __future__ import annotations

import itertools
import math
import statistics
from collections import deque

from receiver.codecs.codec import Header
from receiver.codecs.coded import CodedPicture
from receiver.timing.cadence import WINDOW, Cadence, Interval
from receiver.timing.order_losses import Orders
from wire.copying import shallow_copy

PROBATION = 150  # pictures for which an irregularity is held against the sender
_SIZES = 32  # pictures whose packets are remembered
_SETTLED = 4  # pictures; a stream that has others than references shows one among so many


class Habits:
    def __init__(self) -> None:
        self.packets_between = 0  # the most that come between two pictures: delimiters, SEI, FEC
        self._sizes: deque[int] = deque(maxlen=_SIZES)
        self._orders: deque[int] = deque(maxlen=WINDOW)  # since the count was last reset
        self._order_step = 0
        self._last_order: int | None = None  # even if pictures with no intact header came after it
        self._in_step = 0  # pictures whose order count was seen to keep step with the timestamps
        self._pictures = 0
        self._has_non_references = False
        self._has_b_pictures = False
        # For each kind of irregularity, the picture at which it is forgiven.
        self._odd_clock_until = 0
        self._odd_order_until = 0
        self._odd_frame_num_until = 0
        self._odd_step_until = 0

    def copy(self) -> Habits:
        twin = shallow_copy(self)
        twin._sizes = self._sizes.copy()
        twin._orders = self._orders.copy()
        return twin

    @property
    def fewest_packets(self) -> int:
        return min(self._sizes, default=1)

    @property
    def usual_packets(self) -> float:
        return statistics.median(self._sizes or [1])

    @property
    def clock_is_regular(self) -> bool:
        return self._pictures >= self._odd_clock_until

    @property
    def skips_frame_num(self) -> bool:
        return self._pictures < self._odd_frame_num_until

    def has_only_references(self, header: Header) -> bool:
        return not self._has_non_references and (self._pictures >= _SETTLED or not header.order_period)

    def orders(self, may_reorder: bool) -> Orders | None:
        """None before the first intact header."""
        if self._last_order is None:
            return None
        is_reordered = may_reorder or self._has_b_pictures
        is_odd = self._pictures < (self._odd_order_until if is_reordered else self._odd_step_until)
        return Orders(
            recent=tuple(self._orders) or (self._last_order,),
            step=self._order_step,
            is_reordered=is_reordered,
            is_regular=not is_odd and (self.clock_is_regular or not is_reordered),
        )

    def order_continues(self, header: Header, interval: Interval) -> bool | None:
        """Whether the order count has kept step with the timestamps. None unless it always did."""
        if self._pictures < max(self._odd_order_until, self._odd_clock_until) or self._in_step < _SETTLED:
            return None
        return self._keeps_step(header, interval)

    def _keeps_step(self, header: Header, interval: Interval) -> bool | None:
        if not (self._orders and self._order_step and header.order_period) or interval.steps is None:
            return None
        if header.resets_order:
            return None
        return (header.order - self._orders[-1] - round(interval.steps) * self._order_step) % header.order_period == 0

    def has_hole_before(self, header: Header) -> bool:
        """Whether the order counts lack one that should have been decoded by now."""
        if not self._orders or not self._order_step:
            return False
        limit = min(header.order, max(self._orders)) if self._has_b_pictures else header.order
        orders = sorted(each for each in (*self._orders, header.order) if each <= limit)
        # The oldest of the window may have neighbours that have left it.
        recent = orders[-WINDOW // 2 :]
        return any(later - earlier > self._order_step for earlier, later in itertools.pairwise(recent))

    def learn_size(self, picture: CodedPicture) -> None:
        if not picture.flawed:
            self._sizes.append(picture.packets)

    def learn_from_neighbours(self, header: Header, interval: Interval, cadence: Cadence) -> None:
        """From two pictures in a row, both with intact headers."""
        until = self._pictures + PROBATION
        if header.frame_num_gap:
            self._odd_frame_num_until = until
        if self._orders and not header.resets_order:
            step = header.order - self._orders[-1]
            if self._order_step not in (0, step):
                self._odd_step_until = until
            self._order_step = math.gcd(self._order_step, step)
        if interval.steps is None or not cadence.is_settled:
            return
        keeps_step = self._keeps_step(header, interval)
        is_out_of_step = keeps_step is False
        if keeps_step:
            self._in_step += 1
        if is_out_of_step:
            self._odd_order_until = until
        if is_out_of_step if cadence.went_back else not 0.5 < interval.steps < 1.5:
            self._odd_clock_until = until

    def learn_header(self, header: Header | None) -> None:
        """None for a picture with no intact header."""
        self._pictures += 1
        if header is None or header.resets_order:
            self._orders.clear()
        if header:
            self._orders.append(header.order)
            self._last_order = header.order
            self._has_non_references |= not header.is_reference
            self._has_b_pictures |= header.is_bidirectional
