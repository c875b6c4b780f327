"""Decoded pictures become frames: in display order, one for each picture sent, wholly lost ones included."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from receiver.frame import Frame, FrameState, MacroblockSource, shared_array
from receiver.sandbox.messages import MAX_STAND_INS, Reply, Trait
from receiver.sandbox.supervisor import Lease, Task
from receiver.stats import Stats
from receiver.timing.cadence import Cadence, elapsed_ticks
from receiver.timing.gaps import Entry, Gaps
from wire import rtp

MAX_REORDER_DEPTH = 16  # A.3.1
MAX_LOST_IN_A_ROW = 9000  # five minutes at 30 a second; a longer outage is a restart
_SOURCES = tuple(MacroblockSource)


@dataclass(slots=True)
class _Waiting(Entry):
    lease: Lease


class _Repeated(NamedTuple):
    """The arrays that a run of frozen frames shares, so that a long outage costs one copy."""

    lease: Lease
    planes: tuple[np.ndarray, ...]
    macroblocks: np.ndarray

    @classmethod
    def of(cls, lease: Lease) -> _Repeated:
        planes = tuple(shared_array(plane) for plane in lease.layout.cropped(lease.planes))
        return cls(lease, planes, shared_array(np.full_like(lease.macroblocks, MacroblockSource.SLICE_COPY)))


class Display:
    def __init__(self, on_frame: Callable[[Frame], None], cadence: Cadence, freeze: bool, stats: Stats) -> None:
        self.frames = 0
        self.is_damaged = True  # the latest frame is not as it was sent, or there is none
        self.shedding = False  # count frames, but do not hand them on
        self._on_frame, self._cadence, self._freeze, self._stats = on_frame, cadence, freeze, stats
        self._gaps = Gaps(cadence)
        self._queue: list[_Waiting] = []
        self._learnt_depth = 0
        self._stand_ins: deque[Lease] = deque(maxlen=2 * MAX_STAND_INS)
        self._skipped = 0  # pictures since the last decoded one that gave no frame
        self._shown: Entry | None = None
        self._last: Lease | None = None
        self._last_good: Lease | None = None
        self._repeated: _Repeated | None = None
        self._shown_in_period = False
        self._time = 0.0

    def skip(self) -> None:
        self._skipped += 1

    def add(self, task: Task, reply: Reply) -> None:
        entry = _Waiting(task.picture, reply.order, reply.traits, reply.missing, task.leases[0])
        self._gaps.note(entry)
        self._skipped = 0
        if reply.traits & Trait.RESETS_ORDER and not self._gaps.clock_orders:
            self._drain(0)
            self._shown_in_period = False
        elif reply.traits & Trait.BIDIRECTIONAL and self._is_too_late(entry):
            self._learnt_depth = min(max(self._learnt_depth, task.reorder_depth) + 1, MAX_REORDER_DEPTH)
        self._stand_ins.extend(task.leases[1:])
        self._queue.append(entry)
        self._drain(max(task.reorder_depth, self._learnt_depth))

    def _is_too_late(self, entry: Entry) -> bool:
        if not self._shown or not self._shown.picture.is_identified or not entry.picture.is_identified:
            return False
        if self._gaps.clock_orders:
            return (elapsed_ticks(self._shown.picture, entry.picture) or 0) < 0
        return self._shown_in_period and entry.order < self._shown.order

    def flush(self) -> None:
        self._drain(0)
        self._fill(self._skipped, None)
        self._skipped = 0

    def _drain(self, depth: int) -> None:
        queue = self._queue
        while len(queue) > depth:
            self._show(queue.pop(self._next() if len(queue) > 1 else 0))

    def _next(self) -> int:
        keys: list[int | None] = [None]
        if self._gaps.clock_orders:
            keys = [elapsed_ticks(self._queue[0].picture, each.picture) for each in self._queue]
        if None in keys:
            keys = [each.order for each in self._queue]
        return min(range(len(keys)), key=lambda at: keys[at] or 0)

    def _show(self, entry: _Waiting) -> None:
        shown = self._shown
        missing = self._gaps.between(shown, entry) if shown else 0
        if missing >= 0:
            ticks = elapsed_ticks(shown.picture, entry.picture) if shown and not self._stamped_as_decoded() else None
            spacing = ticks / (missing + 1) if ticks and ticks > 0 else None
            self._fill(missing if missing <= MAX_LOST_IN_A_ROW else 0, spacing)
            self._emit(entry.lease, None, entry.traits, entry.picture.timestamp, spacing)
        if not self._queue or not self._gaps.may_be_lost:
            self._stand_ins.clear()
        self._shown, self._shown_in_period = entry, True

    def _stamped_as_decoded(self) -> bool:
        return self._gaps.is_reordered and not self._cadence.went_back

    def _fill(self, count: int, spacing: float | None) -> None:
        start = self._shown.picture.timestamp if self._shown else None
        for index in range(1, count + 1):
            timestamp = None if start is None or not spacing else round(start + index * spacing) % rtp.TIMESTAMP_MODULUS
            if self._stand_ins and self._last and self._stand_ins[0].layout == self._last.layout:
                self._emit(self._stand_ins.popleft(), FrameState.LOST, Trait.INHERITS_DAMAGE, timestamp, spacing)
            elif self._last:
                self._emit(self._last, FrameState.FROZEN, Trait.INHERITS_DAMAGE, timestamp, spacing)

    def _emit(
        self, lease: Lease, state: FrameState | None, traits: int, timestamp: int | None, spacing: float | None
    ) -> None:
        # A copy, so that a worker cannot change the map after it has been checked.
        macroblocks = np.minimum(lease.macroblocks, len(_SOURCES) - 1)
        worst = int(macroblocks.max())
        if state is None:
            state = (FrameState.INTACT, FrameState.REPAIRED, FrameState.CONCEALED)[min(worst, 2)]
        inherits = bool(traits & Trait.INHERITS_DAMAGE)
        self.is_damaged, self._last = inherits or worst > MacroblockSource.REPAIRED, lease
        if self._freeze and not self.is_damaged:
            self._last_good = lease
        elif self._freeze and self._last_good:
            lease, state = self._last_good, FrameState.FROZEN
        if state == FrameState.FROZEN:
            if not self._repeated or self._repeated.lease is not lease:
                self._repeated = _Repeated.of(lease)
            _, planes, macroblocks = self._repeated
        else:
            self._repeated = None
            planes = lease.layout.cropped(lease.planes)
        self._count(state, macroblocks, worst)
        rate, layout = self._cadence.rate, lease.layout
        if self.frames:
            self._time += spacing / rtp.CLOCK_RATE if spacing else 1 / float(rate)
        self.frames += 1
        if self.shedding:
            self._stats.shed["frames"] += 1
            return
        frame = Frame(
            index=self.frames - 1,
            planes=planes,
            pixel_format=layout.pixel_format,
            full_range=layout.full_range,
            rate=rate,
            time=self._time,
            rtp_timestamp=timestamp,
            keyframe=bool(traits & Trait.KEYFRAME) and state != FrameState.FROZEN,
            state=state,
            inherits_damage=inherits,
            macroblocks=macroblocks,
            aspect=layout.aspect,
            matrix=layout.matrix,
        )
        self._on_frame(frame)

    def _count(self, state: FrameState, macroblocks: np.ndarray, worst: int) -> None:
        self._stats.frames[state] += 1
        if state == FrameState.FROZEN:
            self._stats.macroblocks[MacroblockSource.SLICE_COPY] += macroblocks.size
            return
        counts = np.bincount(macroblocks.ravel()).tolist() if worst else [macroblocks.size]
        for source, count in zip(_SOURCES, counts, strict=False):
            self._stats.macroblocks[source] += count
