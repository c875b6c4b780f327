"""Learns the interval between pictures from their timestamps, and counts pictures by it."""

from __future__ import annotations

import itertools
import operator
import statistics
from collections import deque
from fractions import Fraction

from receiver.codecs.coded import CodedPicture, Place
from wire import rtp
from wire.h264.sps import Sps

WINDOW = 17  # pictures; longer than any reordering
DEFAULT_RATE = Fraction(30)
CLOCK_SLACK = 1.0  # seconds by which timestamps may outrun arrivals before it counts as a jump
_LEAST_SLACK = 0.06  # the same, where the two have kept pace
_REORDERED_SLACK = 0.25  # a reference picture is sent ahead of its time
_SHORTEST_STEP = 1000  # ticks; beside damage, a shorter one is a flipped bit
LONG_RUN = 8  # pictures; more than a run of B pictures explains
_SETTLED = 6  # pictures; fewer may be only the anchors of B pictures yet to come
_UNKNOWN_LOSS = 16  # an Annex B file does not say what is missing from it


class Cadence:
    def __init__(self) -> None:
        self.declared_rate: Fraction | None = None  # by the SPS
        self.may_reorder = False  # the same
        self.went_back = False  # timestamps are not in decoding order, as with B pictures
        self._steps: deque[int] = deque(maxlen=WINDOW)
        self._times: deque[int] = deque([0], WINDOW)
        self._delays: deque[float] = deque([0.0], WINDOW)  # arrival less timestamp in seconds, of identified pictures
        self._delay = self._least_delay = 0.0
        self._last: CodedPicture | None = None
        self._guessed = self._overruled = False  # its timestamp; that of the last identified picture
        self._since_doubt = self._since_loss = WINDOW
        self._step_before_loss: float | None = None
        self._step: float | None = None

    def expect(self, sps: Sps) -> None:
        self.declared_rate, self.may_reorder = sps.frame_rate, sps.may_reorder

    @property
    def step(self) -> float | None:
        """Ticks from one picture to the next: one of the shorter intervals, since losses only lengthen them."""
        declared = float(rtp.CLOCK_RATE / self.declared_rate) if self._step is None and self.declared_rate else None
        if self._step is None:
            least = min((declared or _SHORTEST_STEP) / 2, _SHORTEST_STEP) if self._since_doubt < WINDOW else 0
            steps = [b - a for a, b in itertools.pairwise(sorted(self._times))] if self.went_back else self._steps
            self._step = _usual(sorted(step for step in steps if step > least)) or declared
            # Among B pictures, steady loss can leave no two neighbours in the window.
            if self._step and self._step_before_loss and self.went_back and self._since_loss < WINDOW:
                self._step = min(self._step, self._step_before_loss)
        return self._step

    @property
    def rate(self) -> Fraction:
        declared, step = self.declared_rate, self.step
        if step is None or (declared and len(self._times) < _SETTLED):
            return declared or DEFAULT_RATE
        if declared and abs(rtp.CLOCK_RATE / step / declared - 1) < 0.0005 + 0.05 * (step != round(step)):
            return declared
        mean = (max(self._times) - min(self._times)) / max(len(self._times) - 1, 1)
        if declared and len(set(self._steps)) > _SETTLED and abs(mean * declared / rtp.CLOCK_RATE - 1) < 0.15:
            return declared  # the timestamps only jitter
        return Fraction(rtp.CLOCK_RATE, max(round(step), 1))

    def place(self, picture: CodedPicture, timestamps_hold: bool) -> Place:
        last, self._last = self._last, picture
        if last is None:
            return Place()
        at_most = 0 if picture.restarts else picture.lost_before if picture.timestamp is not None else _UNKNOWN_LOSS
        if picture.restarts or (picture.lost_before and self._since_loss >= WINDOW):
            self._step_before_loss = self.step if len(self._times) >= _SETTLED and not picture.restarts else None
        self._since_loss = 0 if picture.lost_before else self._since_loss + 1
        self._since_doubt = self._since_doubt + 1 if picture.is_identified else 0
        ticks, by_clock = self._elapsed(last, picture) if timestamps_hold else None, None
        if ticks is None:
            self._times, self._delays = deque([0], WINDOW), deque([0.0], WINDOW)
            self._delay = self._least_delay = 0.0
        else:
            self.went_back |= ticks < 0 and picture.bidirectional and self.may_reorder
            self._times.append(self._times[-1] + ticks)
            if at_most and (step := self.step) and (not self.went_back or ticks > LONG_RUN * step):
                by_clock = min(max(round(ticks / step) - 1, 0), at_most)
            if ticks > 0 and not by_clock:
                self._steps.append(ticks)
            self._step = None
        steps = 1 + at_most, 1 + (by_clock or 0), bool(at_most) and by_clock is None, ticks is None
        return Place(*map(operator.add, last.place, (*steps, not picture.is_identified, picture.is_identified)))

    def _elapsed(self, last: CodedPicture, picture: CodedPicture) -> int | None:
        """None across a restart or a jump of the sender's clock. A jump in a damaged timestamp is taken for damage."""
        if last.timestamp is None or picture.timestamp is None or picture.restarts:
            return None
        ticks = rtp.signed_distance(picture.timestamp, last.timestamp, rtp.TIMESTAMP_MODULUS)
        waited = picture.arrival - last.arrival
        self._guessed = self._is_jump(last, picture, ticks, waited)
        is_believed = picture.is_identified and (self._overruled or self._since_doubt >= WINDOW)
        if picture.is_identified:  # amid much damage some escapes the checksum, so a jump needs a second witness
            self._overruled = self._guessed and not is_believed
        if self._guessed:
            if is_believed or not (step := self.step):
                return None
            late = self._delay + waited - statistics.median(self._delays)
            ticks = round(step * min(max(round(late * rtp.CLOCK_RATE / step), 1), 1 + picture.lost_before))
            picture.timestamp = (last.timestamp + ticks) % rtp.TIMESTAMP_MODULUS
        self._delay += waited - ticks / rtp.CLOCK_RATE
        if picture.is_identified and not self._guessed:
            self._delays.append(self._delay)
            self._least_delay = min(self._least_delay, self._delay)
        return ticks

    def _is_jump(self, last: CodedPicture, picture: CodedPicture, ticks: int, waited: float) -> bool:
        seconds = ticks / rtp.CLOCK_RATE
        if not -CLOCK_SLACK < seconds < max(waited, 0) + CLOCK_SLACK:
            return True
        if ticks < 0 and (self._guessed or (picture.is_identified and not last.is_identified)):
            return False
        if ticks < 0:
            is_b = self.may_reorder and (picture.bidirectional or not picture.is_identified)
            return not is_b or (len(self._times) >= _SETTLED and self._times[-1] + ticks <= min(self._times))
        if picture.is_identified and not picture.lost_before:
            return False
        # Packets may come late, but never early; unless it is a capture whose times are not real.
        slack = _LEAST_SLACK + 2 * (max(self._delays) - min(self._delays))
        slack = max(slack, _REORDERED_SLACK * self.may_reorder)
        return self._delay + waited - seconds < self._least_delay - slack


def _usual(steps: list[int]) -> float | None:
    if not steps:
        return None
    usual = steps[(len(steps) - 1) // 3]
    near = [step for step in steps if abs(step - usual) < usual / 2]
    return usual if steps.count(usual) > len(near) / 2 else sum(near) / len(near)


def elapsed_ticks(earlier: CodedPicture, later: CodedPicture) -> int | None:
    """Between two pictures that have been placed; None if the clock has jumped in between."""
    if earlier.timestamp is None or later.timestamp is None or earlier.place.epoch != later.place.epoch:
        return None
    return rtp.signed_distance(later.timestamp, earlier.timestamp, rtp.TIMESTAMP_MODULUS)
