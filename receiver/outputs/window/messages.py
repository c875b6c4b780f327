"""What the daemon and a window's process say to each other. Neither is sandboxed, so messages are pickled."""

from __future__ import annotations

import mmap
import os
import pickle
import socket
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.frame import Frame, FrameState

SLOTS = 3  # one on the screen, one on its way there, and one being filled
MAX_MESSAGE_BYTES = 16 << 10
_ALIGNMENT = 64

Shape = tuple[tuple[int, ...], str]  # of an array, and its type
_FIELDS = ("pixel_format", "full_range", "aspect", "matrix", "rotation", "mirrored")


class Show(NamedTuple):
    """A frame is in this slot, which is the window's until it is `Released`."""

    slot: int
    shapes: tuple[Shape, ...]  # the planes', and then the macroblock map's
    fields: dict[str, Any]


class LinkLine(NamedTuple):
    state: str  # waiting, live, degraded or stalled
    text: str


class Ready(NamedTuple):
    """The window is open."""

    driver: str


class Released(NamedTuple):
    slot: int


class Ended(NamedTuple):
    fault: str | None  # None if the user closed it


Message = Show | LinkLine | Ready | Released | Ended


def send(channel: socket.socket, message: Message) -> None:
    channel.send(pickle.dumps(message), socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL)


def receive(channel: socket.socket) -> Message | None:
    """None once the other side has gone."""
    try:
        data = channel.recv(MAX_MESSAGE_BYTES)
    except ConnectionResetError:  # it went with messages unread, and this is told once, ahead of its last words
        data = channel.recv(MAX_MESSAGE_BYTES)
    message: Message | None = pickle.loads(data) if data else None
    return message


class Slot:
    """Shared memory for one frame. It grows as needed, and never shrinks."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._shapes: tuple[Shape, ...] = ()
        self._arrays: list[NDArray[Any]] = []

    def _views(self, shapes: tuple[Shape, ...]) -> list[NDArray[Any]]:
        if shapes != self._shapes:
            offsets = [0]
            for shape, kind in shapes:
                size = int(np.prod(shape)) * np.dtype(kind).itemsize
                offsets.append(offsets[-1] + size + -size % _ALIGNMENT)
            if os.fstat(self.descriptor).st_size < offsets[-1]:
                os.ftruncate(self.descriptor, offsets[-1])
            memory = mmap.mmap(self.descriptor, offsets[-1])
            self._arrays = [np.ndarray(*shape, memory, at) for shape, at in zip(shapes, offsets, strict=False)]
            self._shapes = shapes
        return self._arrays

    def fill(self, number: int, frame: Frame) -> Show:
        arrays = (*frame.planes, frame.macroblocks)
        shapes = tuple((array.shape, array.dtype.str) for array in arrays)
        for target, source in zip(self._views(shapes), arrays, strict=True):
            target[:] = source
        return Show(number, shapes, {name: getattr(frame, name) for name in _FIELDS})

    def frame(self, show: Show) -> Frame:
        """With only what it takes to draw it."""
        *planes, macroblocks = self._views(show.shapes)
        return Frame(
            index=0,
            planes=tuple(planes),
            rate=Fraction(1),
            time=0.0,
            rtp_timestamp=None,
            keyframe=False,
            state=FrameState.INTACT,
            inherits_damage=False,
            macroblocks=macroblocks,
            **show.fields,
        )
