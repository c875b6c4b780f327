"""Relates one source's RTP timestamps to the time of their arrival, and to the sender's own time (RFC 3550, 6.4.1)."""

from __future__ import annotations

from typing import NamedTuple

from wire import rtp

# The least delay is that of the last one or two of these, so that it follows a clock that drifts.
DELAY_WINDOW_SECONDS = 10.0
# A report whose timestamp is further than this from that of the packets around it belongs to another clock.
MAX_REPORT_SKEW_SECONDS = 5.0
MAX_EARLIER_REPORT_SKEW_SECONDS = 0.5  # for one that came well before the first packet
MAX_STEP_SECONDS = 0.5  # between two reports; more is a jump of the sender's time
REPORTS_AFTER_JUMP = 2  # that must agree with it before the sender's time counts as steady again
# Some senders stop their clock while they pause. A link that stalls looks the same at first, but then catches up.
MIN_PAUSE_SECONDS = 2.0
DOUBT_SECONDS = 0.5  # for that to show
CATCHING_UP_SECONDS = 0.2  # to be gained, beyond half of the time that passes


class SenderTime(NamedTuple):
    """What a sender report says."""

    timestamp: int
    unix_seconds: float
    arrival: float


class SourceClock:
    """One run of timestamps without a jump. It counts seconds from the first. Any thread may read it."""

    def __init__(self, rate: int, timestamp: int, arrival: float) -> None:
        self.rate = rate
        self.began = arrival
        self.arrival_origin = arrival  # when second 0 would have come, at the least delay
        self.sender_origin: float | None = None  # the sender's time at second 0, right or wrong
        self._latest = (timestamp, 0)  # with its ticks since the first
        self._least_in_window = arrival
        self._window_end = arrival + DELAY_WINDOW_SECONDS
        self._report: SenderTime | None = None
        self._reports_wanted = 0

    @property
    def is_steady(self) -> bool:
        """The sender's time has not jumped lately."""
        return not self._reports_wanted

    def seconds(self, timestamp: int) -> float:
        latest, ticks = self._latest
        return (ticks + rtp.ticks_between(latest, timestamp)) / self.rate

    def lateness(self, timestamp: int, arrival: float) -> float:
        """Seconds beyond the least delay."""
        return arrival - self.arrival_origin - self.seconds(timestamp)

    def is_catching_up(self, first: tuple[int, float], later: tuple[int, float]) -> bool:
        """For the timestamps and arrivals of two packets after a silence."""
        return self.lateness(*first) - self.lateness(*later) > CATCHING_UP_SECONDS + (later[1] - first[1]) / 2

    def observe(self, timestamp: int, arrival: float) -> Stamp:
        latest, ticks = self._latest
        ticks += rtp.ticks_between(latest, timestamp)
        self._latest = timestamp, ticks
        seconds = ticks / self.rate
        origin = arrival - seconds
        if arrival >= self._window_end:
            self.arrival_origin = self._least_in_window
            self._least_in_window = origin
            self._window_end = arrival + DELAY_WINDOW_SECONDS
        if origin < self._least_in_window:
            self._least_in_window = origin
        if origin < self.arrival_origin:
            self.arrival_origin = origin
        return Stamp(self, seconds)

    def follow(self, report: SenderTime | None) -> None:
        """The source's latest report, which may have been given before."""
        if report is None or report is self._report:
            return
        is_earlier = report.arrival < self.began - 1
        most = MAX_EARLIER_REPORT_SKEW_SECONDS if is_earlier else MAX_REPORT_SKEW_SECONDS
        if abs(self.lateness(report.timestamp, report.arrival)) > most:
            return
        self._report = report
        origin = report.unix_seconds - self.seconds(report.timestamp)
        if self.sender_origin is not None and abs(origin - self.sender_origin) > MAX_STEP_SECONDS:
            self._reports_wanted = REPORTS_AFTER_JUMP
        elif self._reports_wanted:
            self._reports_wanted -= 1
        self.sender_origin = origin


class Stamp(NamedTuple):
    """A place on a source's clock. What it says of other clocks gets better as packets and reports come."""

    clock: SourceClock
    seconds: float

    @property
    def by_arrival(self) -> float:
        return self.clock.arrival_origin + self.seconds

    def plus(self, seconds: float) -> Stamp:
        return Stamp(self.clock, self.seconds + seconds)


class Timing(NamedTuple):
    """When a picture was taken, as far as was known when it came."""

    stamp: Stamp
    arrival: float  # without the link's jitter
    time_of_day: float | None
    is_senders: bool  # `time_of_day` is by the sender's reports

    def plus(self, seconds: float) -> Timing:
        return Timing(
            stamp=self.stamp.plus(seconds),
            arrival=self.arrival + seconds,
            time_of_day=None if self.time_of_day is None else self.time_of_day + seconds,
            is_senders=self.is_senders,
        )
