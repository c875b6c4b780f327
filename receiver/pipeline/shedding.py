"""What a live stream gives up when it falls behind: repair, then costly concealment, then frames, then pictures.

Its measure is how long the oldest picture has waited for the worker. A picture that is not decoded counts as lost, and
is concealed like one.
"""

from __future__ import annotations

from receiver.pipeline.core import Core
from receiver.sandbox.messages import Effort
from receiver.stats import Stats

# Seconds of waiting. The end of a gap lets several pictures out at once, which must not count as falling behind.
NO_REPAIR, CHEAP_CONCEALMENT, NO_FRAMES, MAX_WAIT = 0.1, 0.2, 0.5, 1.0
MAX_WAITING_PICTURES = 256
MAX_WAITING_BYTES = 64 << 20


class Shedder:
    def __init__(self, core: Core, stats: Stats) -> None:
        self._core, self._stats = core, stats

    def apply(self, now: float) -> None:
        core, waiting = self._core, self._core.supervisor.waiting
        while waiting and (now - waiting[0].submitted > MAX_WAIT or self._overfull()):
            self._stats.packets["damaged"] += waiting.popleft().picture.damaged_packets
            self._stats.shed["pictures"] += 1
        waited = now - waiting[0].submitted if waiting else 0.0
        effort = Effort((waited > NO_REPAIR) + (waited > CHEAP_CONCEALMENT))
        core.intake.packets.limit_repair(effort != Effort.FULL)
        # Every other frame, so that the picture still moves.
        core.display.shedding = waited > NO_FRAMES and core.display.frames % 2 == 0
        for task in waiting if effort else ():
            if effort > task.effort and (task.picture.flawed or task.picture.lost_before):
                self._stats.shed["repair"] += task.effort < Effort.NO_REPAIR and task.picture.damaged_packets > 0
                self._stats.shed["concealment"] += effort == Effort.CHEAP_CONCEALMENT
            task.effort = max(task.effort, effort)

    def _overfull(self) -> bool:
        waiting = self._core.supervisor.waiting
        if len(waiting) < 2:
            return False
        size = sum(len(each.data) for task in waiting for each in task.picture.slices)
        return len(waiting) > MAX_WAITING_PICTURES or size > MAX_WAITING_BYTES
