"""The last few pictures, with their motion."""

from __future__ import annotations

from collections import deque
from functools import cached_property
from typing import Protocol

import numpy as np

from receiver.worker.conceal import light_forecast, lighting
from receiver.worker.conceal.arrays import Bytes, Motion, Picture, no_motion
from receiver.worker.conceal.matching import count_moving, match

KEPT = 5  # enough to find both neighbours of a picture in a pyramid of B pictures
_MISLEADING_SHIFT = 2.0  # levels; beyond it, an encoder's vectors may seek brightness rather than follow motion
_MOVING_SHARE = 0.3  # of the macroblocks
_HUNTING_SHIFT, _HUNTING_PICTURES = 8.0, 3  # after a step of so many levels, more are likely for a while


class MotionSource(Protocol):
    """A picture's coded motion, as far as its codec can tell it. Blocks with no vector are matched instead."""

    @property
    def motion(self) -> Motion:
        """What has been read so far. Concealment writes the vectors that it chose into this."""

    def read(self, wanted: Bytes) -> Motion:
        """The same, once it covers the macroblocks that are wanted."""


class Remembered:
    def __init__(self, picture: Picture, time: int, field: MotionSource, past: Remembered | None) -> None:
        self.picture = picture
        self.time = time
        self.field = field
        self.its_past: Picture | None = past.picture if past else None
        self.span: int = time - past.time if past else 0

    @cached_property
    def lighting(self) -> lighting.Lighting | None:
        """How it has changed since the picture before."""
        if not self.its_past:
            return None
        everywhere = np.ones((self.picture.height // 16, self.picture.width // 16), np.bool_)
        return lighting.change(self.picture, self.its_past, everywhere, self.field.motion, self.field.motion)

    @cached_property
    def relit_past(self) -> Picture | None:
        """The picture before, in this one's light."""
        return self.lighting.applied(self.its_past) if self.lighting and self.its_past else self.its_past

    @cached_property
    def _matched(self) -> Motion:
        return no_motion(self.picture.height, self.picture.width)

    def motion(self, wanted: Bytes, is_doubted: bool = False) -> Motion:
        """The encoder's vectors, where it has any. If they are in doubt, they only say where to look."""
        coded = motion = self.field.read(wanted)
        if is_doubted or (self.lighting and abs(self.lighting.shift) > _MISLEADING_SHIFT):
            motion = self._matched
        if self.relit_past:
            match(self.picture, self.relit_past, wanted, motion, coded)
        return motion

    def is_mostly_still(self, wanted: Bytes) -> bool:
        """By the pixels alone."""
        if not self.relit_past:
            return False
        moving = count_moving(self.picture, self.relit_past, wanted, self.motion(wanted, is_doubted=True))
        return bool(moving < _MOVING_SHARE * np.count_nonzero(wanted))


class History:
    """Times are picture order counts that never start again."""

    def __init__(self) -> None:
        self._pictures: deque[Remembered] = deque(maxlen=KEPT)

    def copy(self) -> History:
        twin = History()
        twin._pictures = self._pictures.copy()
        return twin

    def add(self, picture: Picture, time: int, field: MotionSource) -> None:
        self._pictures.append(Remembered(picture, time, field, self.past(time)))

    @property
    def is_exposure_hunting(self) -> bool:
        latest = list(self._pictures)[-_HUNTING_PICTURES:]
        return any(each.lighting and abs(each.lighting.shift) > _HUNTING_SHIFT for each in latest)

    def light_after(self, picture: Remembered) -> lighting.Lighting | None:
        """The likely change in a lost picture that comes after it."""
        if self.future(picture.time):
            return None
        in_order = sorted(self._pictures, key=lambda each: each.time)
        return light_forecast.next_change([each.lighting for each in in_order])

    def past(self, time: int) -> Remembered | None:
        nearest = None
        for each in self._pictures:
            if each.time < time and (nearest is None or each.time >= nearest.time):
                nearest = each
        return nearest or (self._pictures[-1] if self._pictures else None)

    def future(self, time: int) -> Remembered | None:
        return min((each for each in self._pictures if each.time > time), key=lambda each: each.time, default=None)
