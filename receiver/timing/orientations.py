"""Gives each picture its orientation.

A sender states it on the last packet of keyframes and of pictures where it changes, so it holds until the next. The
picture before may still be open when that packet comes, and must not get it.
"""

from __future__ import annotations

from dataclasses import dataclass

from receiver.codecs.coded import CodedPicture
from wire.orientation import UPRIGHT, Orientation, OrientationExtension


@dataclass(slots=True)
class Orientations:
    """A shallow copy is independent of its original."""

    extensions: tuple[OrientationExtension, ...] = ()
    _before: Orientation = UPRIGHT
    _latest: Orientation = UPRIGHT
    _timestamp: int | None = None  # of the packet that stated the latest
    _arrival: float = 0.0

    def restart(self, timestamp: int, arrival: float) -> None:
        """The next sender may never state one."""
        self._state(UPRIGHT, timestamp, arrival)

    def read(self, packet: bytes, timestamp: int, arrival: float) -> None:
        for extension in self.extensions:
            if (orientation := extension.read(packet)) is not None:
                self._state(orientation, timestamp, arrival)

    def _state(self, orientation: Orientation, timestamp: int, arrival: float) -> None:
        if timestamp != self._timestamp:
            self._before = self._latest
        self._latest = orientation
        self._timestamp = timestamp
        self._arrival = arrival

    def of(self, picture: CodedPicture) -> Orientation:
        """For pictures in decoding order."""
        if picture.timestamp == self._timestamp or picture.arrival > self._arrival:
            self._before = self._latest
        return self._before
