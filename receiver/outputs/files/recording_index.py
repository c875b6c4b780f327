"""Where each shown frame lies in the recording.

A copy is made from the settled stream, whose times are its own, and which may run behind the shown one or ahead of it.
So a frame and its access unit are matched by RTP timestamp, whichever comes first.
"""

from __future__ import annotations

import bisect
import math
import threading
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from receiver.frame import Frame
from receiver.outputs.sink import AccessUnit

MAX_UNMATCHED = 4096  # more than the settled stream's queue and an output's hold together
MAX_STRETCHES = 4096  # one for each segment, as a rule
MAX_DRIFT_SECONDS = 0.005  # between the two clocks, within a stretch
MAX_TAIL_SECONDS = 1.0  # made-up frames at a file's end have no timestamp to match
ROUNDING_SECONDS = 1e-4

_Key = tuple[str, int]
_Value = TypeVar("_Value")


class Segment(NamedTuple):
    """What the files of one segment have in common."""

    time_of_day: float
    number: int
    id: int


class RecordingPlace(NamedTuple):
    path: Path
    offset: float  # seconds from the file's start


class _Written(NamedTuple):
    place: RecordingPlace
    segment: Segment


@dataclass(slots=True, kw_only=True)
class _Stretch:
    """Frames of one file, over which its clock keeps step with the shown frames'. Times are the shown frames'."""

    first: float
    last: float
    origin: float  # when the file's offset is 0
    path: Path
    segment: Segment


def _key(item: Frame | AccessUnit) -> _Key:
    """A byte stream has no timestamps."""
    return ("index", item.index) if item.rtp_timestamp is None else ("timestamp", item.rtp_timestamp)


def _remember(waiting: OrderedDict[_Key, _Value], key: _Key, value: _Value) -> None:
    waiting[key] = value
    if len(waiting) > MAX_UNMATCHED:
        waiting.popitem(last=False)


class RecordingIndex:
    """For any thread."""

    def __init__(self) -> None:
        self.is_down = False  # the recording has a fault
        self.is_closed = False
        self._lock = threading.Lock()
        self._shown: OrderedDict[_Key, float] = OrderedDict()
        self._written: OrderedDict[_Key, _Written] = OrderedDict()
        self._stretches: list[_Stretch] = []
        self._has_timestamps = False

    @property
    def reached(self) -> float:
        """The time of the latest frame that is known to be recorded."""
        return self._stretches[-1].last if self._stretches else -math.inf

    def add_frame(self, frame: Frame) -> None:
        with self._lock:
            self._has_timestamps |= frame.rtp_timestamp is not None
            if frame.rtp_timestamp is None and self._has_timestamps:
                return
            if written := self._written.pop(_key(frame), None):
                self._match(frame.time, written)
            else:
                _remember(self._shown, _key(frame), frame.time)

    def add_unit(self, unit: AccessUnit, place: RecordingPlace, segment: Segment) -> None:
        with self._lock:
            seconds = self._shown.pop(_key(unit), None)
            # A frame from long before is another with the same timestamp, from a sender that has started again.
            if seconds is None or seconds < self.reached - MAX_TAIL_SECONDS:
                _remember(self._written, _key(unit), _Written(place, segment))
            else:
                self._match(seconds, _Written(place, segment))

    def _match(self, seconds: float, written: _Written) -> None:
        place, segment = written
        origin = seconds - place.offset
        latest = self._stretches[-1] if self._stretches else None
        if latest and segment.id < latest.segment.id:
            return
        if latest and segment is latest.segment:
            if abs(origin - latest.origin) <= MAX_DRIFT_SECONDS or seconds <= latest.last:
                latest.last = max(latest.last, seconds)
                return
            first = seconds
        else:
            first = max(min(origin, seconds), self.reached + 2 * ROUNDING_SECONDS)
        stretch = _Stretch(first=first, last=max(first, seconds), origin=origin, path=place.path, segment=segment)
        self._stretches.append(stretch)
        del self._stretches[:-MAX_STRETCHES]

    def _stretches_begun_by(self, seconds: float) -> int:
        return bisect.bisect(self._stretches, seconds + ROUNDING_SECONDS, key=lambda stretch: stretch.first)

    def segment_at(self, seconds: float) -> Segment | None:
        """Frames from before the recording count to its first segment."""
        with self._lock:
            if not self._stretches:
                return None
            return self._stretches[max(self._stretches_begun_by(seconds) - 1, 0)].segment

    def locate(self, seconds: float) -> RecordingPlace | None:
        with self._lock:
            count = self._stretches_begun_by(seconds)
            if not count:
                return None
            stretch = self._stretches[count - 1]
            following = self._stretches[count] if count < len(self._stretches) else None
            offset = max(seconds - stretch.origin, 0.0)
            if following and following.segment is stretch.segment:
                return RecordingPlace(stretch.path, min(offset, following.first - following.origin))
            margin = MAX_TAIL_SECONDS if following or self.is_closed else ROUNDING_SECONDS
            return RecordingPlace(stretch.path, offset) if seconds <= stretch.last + margin else None
