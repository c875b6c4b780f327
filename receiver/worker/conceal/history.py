"""The last few pictures, with their motion."""

from __future__ import annotations

from collections import deque
from typing import Protocol

from receiver.worker.conceal.arrays import Bytes, Motion, Picture
from receiver.worker.conceal.matching import match

KEPT = 5  # enough to find both neighbours of a picture in a pyramid of B pictures


class MotionSource(Protocol):
    """A picture's coded motion, as far as its codec can tell it. Blocks with no vector are matched instead."""

    @property
    def motion(self) -> Motion:
        """What has been read so far. Concealment writes the vectors that it chose into this."""

    def read(self, wanted: Bytes) -> Motion:
        """The same, once it covers the macroblocks that are wanted."""


class Remembered:
    __slots__ = ("field", "its_past", "picture", "span", "time")

    def __init__(self, picture: Picture, time: int, field: MotionSource, past: Remembered | None) -> None:
        self.picture = picture
        self.time = time
        self.field = field
        self.its_past: Picture | None = past.picture if past else None
        self.span: int = time - past.time if past else 0

    def motion(self, wanted: Bytes) -> Motion:
        motion = self.field.read(wanted)
        if self.its_past:
            match(self.picture, self.its_past, wanted, motion, motion)
        return motion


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

    def past(self, time: int) -> Remembered | None:
        earlier = (each for each in reversed(self._pictures) if each.time < time)
        return max(earlier, key=lambda each: each.time, default=self._pictures[-1] if self._pictures else None)

    def future(self, time: int) -> Remembered | None:
        return min((each for each in self._pictures if each.time > time), key=lambda each: each.time, default=None)
