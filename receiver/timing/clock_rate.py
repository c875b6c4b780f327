"""Finds the rate of a sender's RTP clock. It must be 90 kHz (RFC 6184, 8.2.1), but is not always.

Arrivals alone prove nothing: a replay may be fast, a link may stall and catch up, and a capture's times may be unreal.
So the SDP's rate stands, unless one of these shows another:

- The timestamps give over 250 pictures a second, and the arrivals do not.
- They give under 6, while the pictures arrive at a camera's pace, and at just a usual rate.
- The arrivals are near a usual rate, which the SPS's frame rate gives too, or the timestamps give over 125 a second.
- The arrivals keep to a usual rate through both halves of the opening.
- Three sender reports in a row agree on a rate, and the arrivals do not bear out the old one.

A frame rate in the SPS that agrees with the timestamps outweighs the arrivals, and so do sender reports. The first
pictures are judged as they come, so that a recording starts right; after the opening only reports change the rate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

from receiver.clock import SenderTime
from receiver.codecs.coded import CodedPicture
from wire import rtp

MILLISECONDS = 1000
USUAL_RATES = (
    MILLISECONDS,
    8000,
    10_000,
    16_000,
    32_000,
    44_100,
    48_000,
    rtp.CLOCK_RATE,
    10**6,
    10**7,
    27 * 10**6,
    10**9,
)
OPENING_SECONDS = 4.0
OPENING_PICTURES = 30  # at the least
MAX_OPENING_PICTURES = 600
# Pictures a second.
_TOO_FAST = 250
_TOO_SLOW = 6
_FASTEST_CAMERA = 125
_SLOWEST_CAMERA = 0.5
_ASSUMED = 30
_JUMP_STEPS = 50  # so many usual steps with no such wait, and the clock has been set
_LEAST_REPORT_SECONDS = 0.5


def _is_near(value: float, target: float, share: float) -> bool:
    return value > 0 and abs(math.log(value / target)) <= share


def _usual_rate(measured: float, share: float) -> int | None:
    nearest = min(USUAL_RATES, key=lambda rate: abs(math.log(max(measured, 1e-9) / rate)))
    return nearest if _is_near(measured, nearest, share) else None


@dataclass(slots=True)
class ClockRate:
    """For one sender. A shallow copy is independent of its original."""

    rate: int = rtp.CLOCK_RATE
    _stated: int = rtp.CLOCK_RATE
    _is_open: bool = True
    _last: tuple[int, float] | None = None  # timestamp and arrival
    # Since the first picture, or the last jump.
    _steps: int = 0
    _ticks: int = 0
    _most_ticks: int = 0
    _seconds: float = 0.0
    _went_back: bool = False
    _halfway: tuple[int, float] | None = None
    _report: SenderTime | None = None
    _reported: float | None = None  # the rate between the last two reports

    @classmethod
    def stated(cls, rate: int) -> ClockRate:
        return cls(rate=rate, _stated=rate)

    def observe(self, picture: CodedPicture, declared: Fraction | None) -> int:
        """In decoding order. `declared` is the frame rate by the SPS."""
        if picture.timestamp is None or not picture.is_identified or not picture.timestamps_hold:
            return self.rate
        last, self._last = self._last, (picture.timestamp, picture.arrival)
        if self._is_open and last:
            self._add_step(rtp.ticks_between(last[0], picture.timestamp), picture.arrival - last[1])
            if self._most_ticks > 0:
                self._weigh(declared)
        return self.rate

    def _add_step(self, ticks: int, waited: float) -> None:
        steps = self._steps
        if steps and abs(ticks) * steps > _JUMP_STEPS * self._most_ticks > 0 and waited * steps < 10 * self._seconds:
            self._steps = self._ticks = self._most_ticks = 0
            self._seconds = 0.0
            self._halfway = None
            return
        self._steps += 1
        self._ticks += ticks
        self._most_ticks = max(self._most_ticks, self._ticks)
        self._seconds += waited
        self._went_back |= ticks < 0
        if not self._halfway and self._seconds >= OPENING_SECONDS / 2:
            self._halfway = self._most_ticks, self._seconds

    @property
    def _measured(self) -> float:
        return self._most_ticks / self._seconds if self._seconds > 0 else 0.0

    def _weigh(self, declared: Fraction | None) -> None:
        is_over = self._seconds >= OPENING_SECONDS and self._steps >= OPENING_PICTURES
        self._is_open = not is_over and self._steps < MAX_OPENING_PICTURES
        step = self._most_ticks / self._steps
        pace = self._stated / step
        if _TOO_SLOW <= pace <= _TOO_FAST and not is_over:
            self.rate = self._early_rate(step, declared) or self._stated
            return
        slack = 3 / self._steps if self._went_back else 0.0  # a picture is sent ahead of the B pictures before it
        if (declared and _is_near(pace, float(declared), 0.05 + slack)) or _is_near(self._measured, self._stated, 0.2):
            self.rate = self._stated
        elif pace > _TOO_FAST:
            self.rate = self._slower_clock(step, declared, slack)
        elif self._reported and _is_near(self._reported, self._stated, 0.05):
            self.rate = self._stated
        elif pace < _TOO_SLOW:
            self.rate = self._faster_clock(step, declared, slack)
        else:
            self.rate = self._steady_rate(slack) or self._stated

    def _early_rate(self, step: float, declared: Fraction | None) -> int | None:
        """For timestamps that could be right. The arrivals count this early only with a second sign."""
        pace = self._stated / step
        if declared and _is_near(pace, float(declared), 0.05):
            return None
        likely = [_usual_rate(step * float(declared), 0.005)] if declared else []
        if pace > _FASTEST_CAMERA and self._has_cameras_pace:
            likely = [_usual_rate(self._measured, 0.01), self.rate, *likely]
        share = 0.02 + 0.5 / self._steps
        return next((rate for rate in likely if rate and _is_near(self._measured, rate, share)), None)

    @property
    def _has_cameras_pace(self) -> bool:
        return _SLOWEST_CAMERA * self._seconds <= self._steps <= _FASTEST_CAMERA * self._seconds

    def _slower_clock(self, step: float, declared: Fraction | None, slack: float) -> int:
        expected = step * float(declared or _ASSUMED)
        if self._has_cameras_pace and (usual := _usual_rate(self._measured, 0.1 + slack)):
            return usual
        if usual := _usual_rate(expected, 0.05 if declared else 0.25):
            return usual
        if _TOO_SLOW / 2 <= MILLISECONDS / step <= _FASTEST_CAMERA:
            return MILLISECONDS
        # Such as a count of pictures.
        rate = max(round(self._measured if self._has_cameras_pace and self._steps > 3 else expected), 1)
        return self.rate if self._is_open and _is_near(rate, self.rate, 0.1) else rate

    def _faster_clock(self, step: float, declared: Fraction | None, slack: float) -> int:
        usual = _usual_rate(self._measured, 0.03 + 0.05 / self._steps + slack)
        if usual and self._has_cameras_pace and usual / step >= _TOO_SLOW:
            return usual
        if declared and _is_near(step * float(declared), rtp.CLOCK_RATE, 0.05 + slack):
            return rtp.CLOCK_RATE  # the SDP is wrong
        is_only_jitter = self._steps > 3 and _is_near(self._measured, self.rate, 3 / self._steps)
        return self.rate if is_only_jitter else self._stated

    def _steady_rate(self, slack: float) -> int | None:
        usual = _usual_rate(self._measured, 0.015 + slack / 3)
        if not (usual and self._halfway and _is_near(self._halfway[0] / self._halfway[1], usual, 0.03 + 2 * slack)):
            return None
        return usual if self._has_cameras_pace else None

    def follow(self, report: SenderTime | None) -> None:
        """The source's latest report, which may have been given before."""
        earlier = self._report
        if report is None or report is earlier or self._last is None:
            return
        seconds = report.unix_seconds - earlier.unix_seconds if earlier else 0.0
        if earlier and 0 <= seconds < _LEAST_REPORT_SECONDS:
            return
        self._report = report
        before, self._reported = self._reported, None
        if not earlier or seconds < 0:
            return
        rate = rtp.ticks_between(earlier.timestamp, report.timestamp) / seconds
        if abs(rtp.ticks_between(self._last[0], report.timestamp)) >= 2 * rate:  # it is not the pictures' clock
            return
        self._reported = rate
        is_borne_out = _is_near(self._measured, self.rate, 0.1)
        if before and _is_near(rate, before, 0.01) and not _is_near(rate, self.rate, 0.05) and not is_borne_out:
            self.rate = _usual_rate(rate, 0.02) or max(round(rate), 1)
            self._is_open = False
