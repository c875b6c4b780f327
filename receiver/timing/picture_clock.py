"""Says when each picture was taken: on its sender's clock, by its arrival, and as a time of day.

Rules:
- A restart or a jump of the timestamps begins a new clock. The arrivals then say how long the sender was away.
- Some senders stop their clock while they pause, and go on as if no time had passed. A link that stalls looks the same
  at first, but then catches up. The pictures after such a silence are in doubt until that shows. If they keep their
  pace, a new clock begins, and the copies get them with it.
- The time of day is the sender's if its reports are steady and near our own time. Otherwise it is that of arrival.
"""

from __future__ import annotations

import logging
from dataclasses import replace

from receiver.clock import DOUBT_SECONDS, MIN_PAUSE_SECONDS, SenderTime, SourceClock, Stamp, Timing
from receiver.timing.picture import Picture
from wire import rtp

log = logging.getLogger(__name__)

MAX_CLOCK_ERROR_SECONDS = 600.0  # less than any time zone's offset, which some cameras add
MAX_JITTER_SECONDS = 0.5  # the time of day by arrival is evened out by no more than this
MAX_DOUBTED_PICTURES = 256
_YEAR_1980 = 315_532_800  # an earlier time is a count of seconds from some start, and no date
_YEAR_2010 = 1_262_304_000  # cameras whose clock was never set start in 1970 or 2000
_YEAR_2036 = 2_082_758_400  # from here on, NTP's seconds have wrapped and look like a count from some start
_YEAR_3000 = 32_503_680_000  # a later time is in the wrong unit


def is_date(unix_seconds: float) -> bool:
    return _YEAR_1980 <= unix_seconds < _YEAR_3000


class PictureClock:
    def __init__(self) -> None:
        self.day_offset = 0.0  # Unix time less the time of arrival
        self._clock: SourceClock | None = None
        self._run = (0, 0)  # the sender and the epoch that the clock belongs to
        self._last_arrival = 0.0
        self._last_lateness = 0.0
        self._doubted: list[Picture] = []
        self._held: list[Picture] = []  # settled, but in doubt
        self._corrected: dict[int, Timing] = {}  # by number, for doubted pictures that are still to be settled
        self._has_told_of_error = False

    def add(self, picture: Picture, report: SenderTime | None) -> None:
        """A new picture, in decoding order, with its source's latest report."""
        coded = picture.coded
        if coded.timestamp is None:
            if coded.carriage:
                self._add_untimed(picture)
            return
        clock = self._clock
        if clock is None or self._run != (picture.sender, picture.epoch) or clock.rate != coded.clock_rate:
            if clock:
                _tell_of_downtime(coded.arrival - self._last_arrival)
            self._run = picture.sender, picture.epoch
            self._doubted = []
            clock = self._clock = SourceClock(coded.clock_rate, coded.timestamp, coded.arrival)
        elif self._doubted or coded.arrival - self._last_arrival > MIN_PAUSE_SECONDS:
            clock = self._clock = self._weigh_pause(clock, picture, report)
        stamp = clock.observe(coded.timestamp, coded.arrival)
        clock.follow(report)
        picture.timing = self._timing(stamp, coded.arrival)
        self._last_arrival = coded.arrival
        self._last_lateness = coded.arrival - picture.timing.arrival

    def _add_untimed(self, picture: Picture) -> None:
        """Annex B in UDP has only its arrivals for a clock."""
        arrival = picture.coded.arrival
        timestamp = round(arrival * rtp.CLOCK_RATE) % rtp.TIMESTAMP_MODULUS
        if self._clock:
            _tell_of_downtime(arrival - self._last_arrival)
        if self._clock is None or self._run[0] != picture.sender or arrival - self._last_arrival > MIN_PAUSE_SECONDS:
            self._clock = SourceClock(rtp.CLOCK_RATE, timestamp, arrival)
            self._run = picture.sender, picture.epoch
            self._doubted = []
        picture.timing = self._timing(self._clock.observe(timestamp, arrival), arrival)
        self._last_arrival = arrival

    def revise(self, picture: Picture) -> None:
        """One that was made again, with packets that came late."""
        coded = picture.coded
        if coded.timestamp is None or not (clock := self._clock):
            return
        if self._run != (picture.sender, picture.epoch):
            clock = SourceClock(coded.clock_rate, coded.timestamp, coded.arrival)
        picture.timing = self._timing(Stamp(clock, clock.seconds(coded.timestamp)), coded.arrival)

    def _weigh_pause(self, clock: SourceClock, picture: Picture, report: SenderTime | None) -> SourceClock:
        """Returns the clock to go on with."""
        if not self._doubted:
            if clock.lateness(*_times(picture)) - self._last_lateness > MIN_PAUSE_SECONDS:
                self._doubted.append(picture)
            return clock
        first = _times(self._doubted[0])
        if clock.is_catching_up(first, _times(picture)) or len(self._doubted) >= MAX_DOUBTED_PICTURES:
            self._doubted = []
        elif picture.coded.arrival - self._doubted[0].coded.arrival < DOUBT_SECONDS:
            self._doubted.append(picture)
        else:
            _tell_of_downtime(clock.lateness(*first))
            clock = SourceClock(self._doubted[0].coded.clock_rate, *first)
            clock.follow(report)
            self._corrected = {
                each.number: self._timing(clock.observe(*_times(each)), each.coded.arrival) for each in self._doubted
            }
            self._doubted = []
        return clock

    def settle(self, pictures: list[Picture], is_end: bool = False) -> list[Picture]:
        """Settled pictures go in, and come out once their times are sure."""
        if not (self._doubted or self._held or self._corrected):
            return pictures
        held = self._held + pictures
        sure = [each for each in held if is_end or not self._doubted or each.number < self._doubted[0].number]
        self._held = held[len(sure) :]
        # The shown stream may still be using the originals.
        return [replace(each, timing=self._corrected.pop(each.number, each.timing)) for each in sure]

    def _timing(self, stamp: Stamp, arrival: float) -> Timing:
        clock = stamp.clock
        even = clock.arrival_origin + stamp.seconds
        ours = max(even, arrival - MAX_JITTER_SECONDS) + self.day_offset
        if clock.sender_origin is not None and clock.is_steady:
            senders = clock.sender_origin + stamp.seconds
            if self._is_credible(senders, ours):
                return Timing(stamp, even, senders, is_senders=True)
        return Timing(stamp, even, ours if is_date(ours) else None, is_senders=False)

    def _is_credible(self, senders: float, ours: float) -> bool:
        if not is_date(ours):
            return _YEAR_2010 < senders < _YEAR_2036
        if abs(senders - ours) <= MAX_CLOCK_ERROR_SECONDS:
            return True
        if not self._has_told_of_error:
            self._has_told_of_error = True
            log.info("the sender's clock is %.0f s off, so the time of day is that of arrival", abs(senders - ours))
        return False


def _times(picture: Picture) -> tuple[int, float]:
    return picture.coded.timestamp or 0, picture.coded.arrival


def _tell_of_downtime(seconds: float) -> None:
    if seconds > MIN_PAUSE_SECONDS:
        log.warning("the sender was away for %.1f s; frames and recordings keep that gap", seconds)
