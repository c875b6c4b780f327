"""A picture on its way through a worker, and the shared memory that it holds meanwhile."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Protocol

from receiver.codecs.coded import CodedPicture, Loss
from receiver.layout import Layout, blank_planes
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Effort, Reply, Wanted
from receiver.timing.picture import Picture


class Lease:
    """A slot, which is free again once nothing refers to this."""

    def __init__(self, memory: FrameMemory, free: list[int], layout: Layout, wanted: Wanted = Wanted.ALL) -> None:
        self._free = free
        self.layout = layout
        self.number = free.pop()
        planes, self.macroblocks, samples = memory.slot(self.number, layout)
        self.planes = planes if wanted is Wanted.ALL else blank_planes(layout)
        self.samples = samples if wanted is Wanted.SAMPLES else None

    def __del__(self) -> None:
        self._free.append(self.number)


@dataclass(slots=True, kw_only=True, eq=False)
class Task:
    picture: Picture
    loss: Loss  # the picture's own, and any pictures that were shed just before it
    submitted: float
    breaks_trust: bool = False  # the worker's references are not those that the picture's prediction names
    is_redo: bool = False  # its turn to be decoded has been before
    rewinds: bool = False
    checkpoints: tuple[int, ...] = ()  # see `Job`
    starts_afresh: bool = False  # pictures before it were left undecoded, so the worker must forget its references
    wanted: Wanted = Wanted.ALL
    following: CodedPicture | None = None  # the next picture, if it is already in hand
    effort: Effort = Effort.FULL
    # The supervisor's.
    attempts: int = 0
    number: int = 0
    leases: tuple[Lease, ...] = ()  # for the picture, then for stand-ins for those lost before it
    _size: int | None = None

    @property
    def size(self) -> int:
        """Bytes of its slices. Added up once, since a backlog is weighed at every picture."""
        if self._size is None:
            self._size = self.picture.coded.size
        return self._size

    @property
    def layout(self) -> Layout:
        return self.picture.format.layout


class TaskQueue(Protocol):
    """Where a supervisor takes its work from. It puts back, at the front, what a failed worker had."""

    waiting: deque[Task]

    def finish(self, task: Task, reply: Reply | None, now: float) -> None:
        """Gets every task that was taken, in order. The reply is None if no frame came of it."""
