"""Learns the interval between one sender's pictures from their timestamps, which it checks against their arrival."""

from __future__ import annotations

import itertools
import statistics
from collections import deque
from fractions import Fraction
from typing import NamedTuple

from receiver.codecs.coded import CodedPicture
from wire import rtp
from wire.copying import shallow_copy

WINDOW = 17  # pictures; longer than any reordering
DEFAULT_RATE = Fraction(30)
CLOCK_SLACK = 1.0  # seconds by which timestamps may outrun arrivals before it counts as a jump
LONG_RUN = 8  # pictures; more than a run of B pictures explains
_LEAST_SLACK = 0.06  # as CLOCK_SLACK, where the two have kept pace
_REORDERED_SLACK = 0.25  # a reference picture is sent ahead of its time
_COARSE_STEP = 500  # ticks; a shorter one is rounded by so much that only the mean gives the rate
_SHORTEST_STEP = 1 / 90  # seconds; beside damage, a shorter one is a flipped bit
_SETTLED = 6  # pictures; fewer may be only the anchors of B pictures yet to come


class Interval(NamedTuple):
    """What the timestamps say of the time before a picture. None means that they say nothing."""

    steps: float | None = None  # usual intervals since the picture before it in decoding order
    missing: int | None = None  # pictures that would fill them
    room: int | None = None  # the most pictures that can be shown after all earlier ones, and before this one


class Cadence:
    def __init__(self, epoch: int = 0) -> None:
        self.epoch = epoch  # grows where the clock jumps; timestamps compare only within one
        self.clock_rate = rtp.CLOCK_RATE
        self.declared_rate: Fraction | None = None  # by the SPS
        self.may_reorder = False  # the same
        self.went_back = False  # timestamps are not in decoding order, as with B pictures
        self._steps: deque[int] = deque(maxlen=WINDOW)
        self._times: deque[int] = deque([0], WINDOW)
        self._delays: deque[float] = deque([0.0], WINDOW)  # arrival less timestamp in seconds, of identified pictures
        self._delay = self._least_delay = 0.0
        self._last: CodedPicture | None = None
        self._guessed = False  # its timestamp was replaced
        self._overruled = False  # so was that of the last identified picture
        self._since_doubt = self._since_loss = WINDOW  # pictures
        self._step_before_loss: float | None = None
        self._step: float | None = None
        self._shortest: int | None = None  # ticks between any two pictures in a row

    def copy(self) -> Cadence:
        twin = shallow_copy(self)
        twin._steps = self._steps.copy()
        twin._times = self._times.copy()
        twin._delays = self._delays.copy()
        return twin

    @property
    def is_settled(self) -> bool:
        return len(self._times) >= _SETTLED

    @property
    def step(self) -> float | None:
        """Ticks from one picture to the next: one of the shorter intervals, since losses only lengthen them."""
        if self._step is None and self._is_even():
            self._step = self._steps[0]
        elif self._step is None:
            declared = self.clock_rate / float(self.declared_rate) if self.declared_rate else None
            shortest = _SHORTEST_STEP * self.clock_rate
            least = min((declared or shortest) / 2, shortest) if self._since_doubt < WINDOW else 0
            steps = [b - a for a, b in itertools.pairwise(sorted(self._times))] if self.went_back else self._steps
            self._step = _usual(sorted(step for step in steps if step > least)) or declared
            # Among B pictures, steady loss can leave no two neighbours in the window.
            if self._step and self._step_before_loss and self.went_back and self._since_loss < WINDOW:
                self._step = min(self._step, self._step_before_loss)
        return self._step

    def _is_even(self) -> bool:
        """The usual case, which needs no sorting."""
        steps = self._steps
        if self.went_back or not steps or steps[0] <= _SHORTEST_STEP * self.clock_rate:
            return False
        return steps.count(steps[0]) == len(steps)

    @property
    def rate(self) -> Fraction:
        declared, step = self.declared_rate, self.step
        if step is None or (declared and not self.is_settled):
            return declared or DEFAULT_RATE
        if declared:
            tolerance = max(0.0005, 1 / step if step < _COARSE_STEP else 0) if step == round(step) else 0.0505
            if abs(self.clock_rate / step / float(declared) - 1) < tolerance:
                return declared
            mean = (max(self._times) - min(self._times)) / max(len(self._times) - 1, 1)
            if len(set(self._steps)) > _SETTLED and abs(mean * float(declared) / self.clock_rate - 1) < 0.15:
                return declared  # the timestamps only jitter
        if step < _COARSE_STEP:
            return Fraction(self.clock_rate / step).limit_denominator(2) or Fraction(self.clock_rate / step)
        return Fraction(self.clock_rate, max(round(step), 1))

    def observe(self, picture: CodedPicture) -> Interval:
        """In decoding order. A timestamp that is taken for damaged is replaced, in `picture` itself."""
        last, self._last = self._last, picture
        if picture.clock_rate != self.clock_rate:
            self._take_up(picture.clock_rate)
        if last is None:
            return Interval()
        if picture.lost_before and self._since_loss >= WINDOW:
            self._step_before_loss = self.step if self.is_settled else None
        self._since_loss = 0 if picture.lost_before else self._since_loss + 1
        self._since_doubt = self._since_doubt + 1 if picture.is_identified else 0
        ticks = self._elapsed(last, picture) if picture.timestamps_hold else None
        if ticks is None:
            self.epoch += 1
            self._times = deque([0], WINDOW)
            self._delays = deque([0.0], WINDOW)
            self._delay = self._least_delay = 0.0
            return Interval()
        self.went_back |= ticks < 0 and picture.bidirectional and self.may_reorder
        room = self._room(ticks) if picture.lost_before else 0
        self._times.append(self._times[-1] + ticks)
        missing = None
        step = self.step
        if picture.lost_before and step and (not self.went_back or ticks > LONG_RUN * step):
            missing = max(round(ticks / step) - 1, 0)
        if ticks > 0 and not missing:
            self._steps.append(ticks)
        if ticks and picture.is_identified:
            self._shortest = min(abs(ticks), self._shortest or abs(ticks))
        self._step = None
        return Interval(steps=ticks / step if step else None, missing=missing, room=room)

    def _take_up(self, clock_rate: int) -> None:
        """The steps stay true, but not what was learnt of the delay."""
        self.clock_rate = clock_rate
        self._delays = deque([0.0], WINDOW)
        self._delay = self._least_delay = 0.0
        self._step = None

    def _room(self, ticks: int) -> int | None:
        """By the shortest interval there has been, so that it holds at a variable rate too."""
        if not self._shortest or not self.is_settled:
            return None
        shortest = min(self._shortest, self.step or self._shortest)
        return max(round((self._times[-1] + ticks - max(self._times)) / shortest) - 1, 0)

    def _elapsed(self, last: CodedPicture, picture: CodedPicture) -> int | None:
        """None across a jump of the sender's clock. A jump in a damaged timestamp is taken for damage."""
        if last.timestamp is None or picture.timestamp is None:
            return None
        ticks = rtp.signed_distance(picture.timestamp, last.timestamp, rtp.TIMESTAMP_MODULUS)
        waited = picture.seconds_after(last)
        self._guessed = self._is_jump(last, picture, ticks, waited)
        is_believed = picture.is_identified and (self._overruled or self._since_doubt >= WINDOW)
        if picture.is_identified:  # amid much damage some escapes the checksum, so a jump needs a second witness
            self._overruled = self._guessed and not is_believed
        if self._guessed:
            if is_believed or not (step := self.step):
                return None
            late = self._delay + waited - statistics.median(self._delays)
            ticks = round(step * min(max(round(late * self.clock_rate / step), 1), 1 + picture.lost_before))
            picture.timestamp = (last.timestamp + ticks) % rtp.TIMESTAMP_MODULUS
        self._delay += waited - ticks / self.clock_rate
        if picture.is_identified and not self._guessed:
            self._delays.append(self._delay)
            self._least_delay = min(self._least_delay, self._delay)
        return ticks

    def _is_jump(self, last: CodedPicture, picture: CodedPicture, ticks: int, waited: float) -> bool:
        seconds = ticks / self.clock_rate
        if not -CLOCK_SLACK < seconds < max(waited, 0) + CLOCK_SLACK:
            return not self._straddles_pause(picture, ticks, waited)
        if ticks < 0 and (self._guessed or (picture.is_identified and not last.is_identified)):
            return False
        if ticks < 0:
            is_b = self.may_reorder and (picture.bidirectional or not picture.is_identified)
            return not is_b or (self.is_settled and self._times[-1] + ticks <= min(self._times))
        if picture.is_identified and not picture.lost_before:
            return False
        # Packets may come late, but never early; unless it is a capture whose times are not real.
        slack = _LEAST_SLACK + 2 * (max(self._delays) - min(self._delays))
        if self.may_reorder:
            slack = max(slack, _REORDERED_SLACK)
        return self._delay + waited - seconds < self._least_delay - slack

    def _straddles_pause(self, picture: CodedPicture, ticks: int, waited: float) -> bool:
        """B pictures from before a pause are decoded after a picture from beyond it: a long step back, then forth."""
        if not (self.may_reorder and picture.is_identified):
            return False
        time = self._times[-1] + ticks
        ahead = (time - max(self._times)) / self.clock_rate
        if ticks < 0:
            return picture.bidirectional and time > min(self._times) and time not in self._times
        return self.went_back and ahead < max(waited, 0) + CLOCK_SLACK


def _usual(steps: list[int]) -> float | None:
    if not steps:
        return None
    usual = steps[(len(steps) - 1) // 3]
    if steps[0] == steps[-1]:
        return usual
    near = [step for step in steps if abs(step - usual) < usual / 2]
    return usual if steps.count(usual) > len(near) / 2 and usual >= _COARSE_STEP else sum(near) / len(near)
