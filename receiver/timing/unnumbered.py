"""Makes up from the slice headers for what a wrapping cannot say of a picture, before the account is given it.

- A loss that no counter showed. The wrapping only suspects it, from a step in the time, which may be a pause as well.
  It stands if the headers show it, or if it is of just the length at which they cannot.
- The timestamp of a picture whose PES header was lost. Among B pictures only its order count can tell that.
- The rate of a stream that has no timestamps.
"""

from __future__ import annotations

import copy
import itertools
import statistics
from collections import deque
from collections.abc import Callable
from fractions import Fraction

from receiver.codecs.codec import Header
from receiver.codecs.coded import Carriage, CodedPicture
from receiver.timing.picture import Picture
from wire import rtp
from wire.mpegts.demultiplexer import COUNTER_MODULUS

_SETTLED = 3  # steps in a row in which the order count kept pace with the timestamps
_WINDOW = 64  # pictures
_LEAST_ARRIVALS = 8
_ARRIVAL_SLACK = 2  # pictures, and a tenth of the gap
_USUAL_RATES = (5, 6, 8, 10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 90, 100, 120)


def _shows_gap(header: Header) -> bool:
    return bool(
        header.reference_set.missing if header.reference_set else header.frame_num_gap and not header.allows_gaps
    )


class Unnumbered:
    def __init__(self) -> None:
        self._anchor: tuple[int, int] | None = None  # the order count and timestamp of the last picture that had both
        self._ticks_per_order = 0.0
        self._in_step = 0
        self._orders: deque[int] = deque(maxlen=_WINDOW)  # since the count was last reset
        self._is_reordered = False
        self._since_keyframe = 0
        self._group = 0  # pictures from the last keyframe but one to the last
        self._is_unconfirmed = False  # a loss was suspected, which another PID's counter may yet show
        self._arrivals: deque[float] = deque(maxlen=_WINDOW)  # of pictures with no timestamp

    def copy(self) -> Unnumbered:
        twin = copy.copy(self)
        twin._arrivals = self._arrivals.copy()
        twin._orders = self._orders.copy()
        return twin

    def complete(self, coded: CodedPicture, peek: Callable[[CodedPicture], Header | None]) -> None:
        carriage = coded.carriage or Carriage()
        if self._is_unconfirmed and carriage.others_lost:  # the pause was a loss after all
            self._is_unconfirmed = False
            coded.restarts = True
        if carriage.is_guessed and self._is_reordered:
            self._restamp(coded, peek(coded))
        if coded.timestamp is None:
            carriage = self._suspect_by_arrival(coded, carriage)
        elif coded.needs_proof and self._anchor and coded.timestamp == self._anchor[1] and not coded.lost_before:
            # Its slices may have come to lie in another picture's PES packet.
            coded.lost_before = COUNTER_MODULUS if (header := peek(coded)) and _shows_gap(header) else 0
            return
        if carriage.suspected_pictures and not coded.lost_before:
            if self._is_confirmed(coded, carriage, header := peek(coded)):
                coded.lost_before = carriage.suspected_packets
                if coded.timestamp is None and header and not _shows_gap(header):
                    coded.carriage = carriage._replace(missing_by_arrival=0)  # a stall is likelier, and adds no frame
            else:
                self._is_unconfirmed = True

    def _restamp(self, coded: CodedPicture, header: Header | None) -> None:
        if header and (timestamp := self._timestamp_of(header)) is not None:
            coded.timestamp = timestamp

    def _timestamp_of(self, header: Header) -> int | None:
        if not self._anchor or self._in_step < _SETTLED or header.resets_order:
            return None
        order, timestamp = self._anchor
        return (timestamp + round((header.order - order) * self._ticks_per_order)) % rtp.TIMESTAMP_MODULUS

    @property
    def _interval(self) -> float | None:
        """Seconds from one picture's arrival to the next. Each span is of several, since they come in bursts."""
        if len(self._arrivals) < _LEAST_ARRIVALS:
            return None
        span = _LEAST_ARRIVALS // 2
        pairs = zip(self._arrivals, itertools.islice(self._arrivals, span, None), strict=False)
        return statistics.median(later - earlier for earlier, later in pairs) / span or None

    @property
    def rate(self) -> Fraction | None:
        """By the arrivals, if they are at a rate that a camera might have."""
        if not (interval := self._interval):
            return None
        nearest = min(_USUAL_RATES, key=lambda rate: abs(rate * interval - 1))
        return Fraction(nearest) if abs(nearest * interval - 1) < 0.15 else None

    def _suspect_by_arrival(self, coded: CodedPicture, carriage: Carriage) -> Carriage:
        interval = self._interval
        skipped = round((coded.arrival - self._arrivals[-1]) / interval) - 1 if interval else 0
        if self.rate:
            coded.carriage = carriage = carriage._replace(missing_by_arrival=max(skipped, 0))
        self._arrivals.append(coded.arrival)
        if skipped <= _ARRIVAL_SLACK:
            return carriage
        return carriage._replace(suspected_pictures=skipped, suspected_packets=skipped, is_regular=True)

    def _is_confirmed(self, coded: CodedPicture, carriage: Carriage, header: Header | None) -> bool:
        if header is None or carriage.others_lost:
            return True
        if _shows_gap(header) or (header.order in self._orders and not header.resets_order):
            return True
        if not carriage.is_regular or header.is_keyframe:
            return False
        expected = None if coded.timestamp is None else self._timestamp_of(header)
        if expected is not None and abs(rtp.ticks_between(expected, coded.timestamp or 0)) < self._ticks_per_order / 2:
            return True  # the order count has skipped as the time has
        skipped = carriage.suspected_pictures
        slack = _ARRIVAL_SLACK + skipped // 10 if coded.timestamp is None else 0
        periods = (header.frame_num_period or header.order_period, self._group)
        return any(each and skipped + slack >= each and (skipped + slack) % each <= 2 * slack for each in periods)

    def learn(self, picture: Picture) -> None:
        coded, header = picture.coded, picture.header
        self._since_keyframe += 1 + picture.loss.pictures
        if header is None:
            return
        self._is_reordered |= header.is_bidirectional and picture.format.may_reorder
        if header.resets_order:
            self._orders.clear()
        self._orders.append(header.order)
        if header.is_keyframe:
            self._group = self._since_keyframe if self._anchor or self._arrivals else 0
            self._since_keyframe = 0
            self._is_unconfirmed = False
        if coded.timestamp is None or (coded.carriage and coded.carriage.is_guessed and not header.resets_order):
            return
        if self._anchor and header.order != self._anchor[0] and not header.resets_order and not coded.lost_before:
            ticks = rtp.ticks_between(self._anchor[1], coded.timestamp) / (header.order - self._anchor[0])
            self._in_step = self._in_step + 1 if abs(ticks - self._ticks_per_order) < ticks / 20 else 0
            self._ticks_per_order = ticks
        self._anchor = header.order, coded.timestamp
