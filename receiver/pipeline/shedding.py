"""What a live stream gives up when it falls behind: repair, then costly concealment, then frames, then pictures.

Its measure is how long the oldest picture has waited for the worker. A picture that is not decoded counts as lost, and
is concealed like one.
"""

from __future__ import annotations

from receiver.pipeline.decoding import Decoding
from receiver.sandbox.messages import Effort
from receiver.sandbox.task import Task
from receiver.stats import Stats

# Seconds of waiting. The end of a gap lets several pictures out at once, which must not count as falling behind.
NO_REPAIR = 0.1
CHEAP_CONCEALMENT = 0.2
NO_FRAMES = 0.5
MAX_WAIT = 1.0
MAX_WAITING_PICTURES = 256
MAX_WAITING_BYTES = 64 << 20


class Shedder:
    def __init__(self, decoding: Decoding, stats: Stats) -> None:
        self._decoding = decoding
        self._stats = stats

    def apply(self, now: float) -> Effort:
        """Returns what there is still time for."""
        waiting = self._decoding.waiting
        while (oldest := self._decoding.oldest_waiting) and (now - oldest.submitted > MAX_WAIT or self._is_overfull()):
            self._decoding.shed_oldest()
        waited = now - oldest.submitted if oldest else 0.0
        presenter = self._decoding.presenter
        # Every other frame, so that the picture still moves.
        presenter.is_shedding = waited > NO_FRAMES and presenter.frames % 2 == 0
        if waited <= NO_REPAIR:
            return Effort.FULL
        effort = Effort.CHEAP_CONCEALMENT if waited > CHEAP_CONCEALMENT else Effort.NO_REPAIR
        for task in waiting:
            if effort > task.effort and not task.is_redo:
                self._count(task, effort)
                task.effort = effort
        return effort

    def _count(self, task: Task, effort: Effort) -> None:
        coded = task.picture.coded
        if coded.damaged_packets and task.effort < Effort.NO_REPAIR:
            self._stats.shed["repair"] += 1
        if effort == Effort.CHEAP_CONCEALMENT and (coded.flawed or task.loss.at_most):
            self._stats.shed["concealment"] += 1

    def _is_overfull(self) -> bool:
        waiting = [task for task in self._decoding.waiting if not task.is_redo]
        if len(waiting) < 2:
            return False
        size = sum(task.size for task in waiting)
        return len(waiting) > MAX_WAITING_PICTURES or size > MAX_WAITING_BYTES
