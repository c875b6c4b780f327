"""Keeps a worker fed, checks what it returns, and replaces it when it dies, hangs or talks nonsense.

A picture that fails twice on its own is skipped. The new worker starts from the last frame.

A worker that will not start is tried again after a pause that doubles. A live stream that has had a worker tries for
ever; anything else has somebody waiting for it, and ends with a WorkerError after MAX_FAILED_STARTS.
"""

from __future__ import annotations

import functools
import logging
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from receiver.frame import LAST_SOURCE, worst_source
from receiver.layout import Layout
from receiver.sandbox.connection import Connection
from receiver.sandbox.memory import SLOTS, FrameMemory
from receiver.sandbox.messages import MAX_STAND_INS, PROTECTIONS, EarlySlices, Job, Reply, Seed, Status, Trait
from receiver.sandbox.plugin_watch import PluginWatch
from receiver.sandbox.task import Lease, Task, TaskQueue
from receiver.sandbox.watchdog import Watchdog
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from wire.errors import InputError, MalformedError

log = logging.getLogger(__name__)

MAX_ATTEMPTS = 2
MAX_BYTES_OUT = 120 << 20  # of the frames that the worker is asked for at once: 32 at 1080p, 8 at 4K
MAX_FAILED_STARTS = 6
FIRST_PAUSE_SECONDS = 0.1
MAX_PAUSE_SECONDS = 5.0
MAX_REFUSALS = 2  # of intact pictures in a row; that is how libavcodec shows a lack of memory
START_SECONDS = 600.0  # compiling on a slow machine
SLOW_START_SECONDS = 10.0  # a replacement that takes longer is reported, and still waited for
_OF_A_NEW_WORKER = Trait.RESETS_ORDER | Trait.MADE_UP_REFERENCES | Trait.NEW_WORKER
_USUAL_SLOT_BYTES = Layout(68, 120, 1, 8, (0, 0, 0, 0)).size  # 1080p
_MACROBLOCKS_A_SECOND = 20_000  # far slower than any decoder; scales the watchdog's patience


class WorkerError(InputError):
    """No worker will start."""


class Pace(NamedTuple):
    window: int  # pictures in the worker at once
    patience: float  # seconds for a picture, before the worker counts as hung
    is_live: bool


@functools.cache
def _say_protections(protections: tuple[str, ...]) -> None:
    if absent := [name for name in PROTECTIONS if name not in protections]:
        log.warning("the decoder's sandbox lacks %s here; on: %s", ", ".join(absent), ", ".join(protections) or "none")


class Supervisor:
    def __init__(self, settings: PipelineSettings, stats: Stats, tasks: TaskQueue, pace: Pace) -> None:
        self.ready = False
        self.on_replace: Callable[[], None] = lambda: None  # called just before the connection is closed
        self._settings = settings
        self._stats = stats
        self._tasks = tasks
        self._waiting = tasks.waiting
        self._window, self._patience, self._is_live = pace
        # Answered at once, so that neither process keeps emptying the other's caches.
        self._batch = max(pace.window // 2, 1)
        self._out: deque[Task] = deque()
        self._memory = FrameMemory.create(_USUAL_SLOT_BYTES)
        self._free = list(reversed(range(SLOTS)))
        self._plugin_watch = PluginWatch(settings.plugin, pace.is_live)
        try:
            # None between two tries to start a worker.
            self.connection: Connection | None = Connection(self._memory, settings.plugin)
        except OSError as error:
            self._memory.close()
            raise WorkerError(f"the decoder's process will not start: {error.strerror}") from None
        self._watchdog = Watchdog(0.0)  # a new one for each answer that is awaited
        self._starting_since: float | None = None
        self._next_start = math.inf
        self._pause = FIRST_PAUSE_SECONDS
        self._has_had_worker = False
        self._numbered = self._failed_starts = self._refusals = 0
        self._last: Lease | None = None
        self._needs_seed = self._is_fresh = self._was_unusable = False

    @property
    def backlog(self) -> int:
        return len(self._waiting) + len(self._out)

    @property
    def deadline(self) -> float:
        """When `collect` is due, even if the worker says nothing."""
        if self.connection is None:
            return self._next_start
        if allowance := self._plugin_watch.allowance:
            return self._watchdog.next_look(allowance)
        if self.ready:
            return self._watchdog.next_look(self._allowance()) if self._out else math.inf
        if self._starting_since is None:
            return math.inf
        if self._has_had_worker and not self._stats.worker_failing:
            return self._starting_since + SLOW_START_SECONDS
        return self._starting_since + START_SECONDS

    def _allowance(self) -> float:
        """Seconds, for the picture that the worker is at."""
        if allowance := self._plugin_watch.allowance:
            return allowance
        if not self._out:
            return self._patience
        layout = self._out[0].layout
        return self._patience + layout.rows * layout.columns / _MACROBLOCKS_A_SECOND

    def feed(self, now: float) -> None:
        while self._waiting and (batch := self._next_batch()) and self._has_room(self._waiting[0], now):
            assert self.connection is not None
            if not self._out:
                self._watchdog = Watchdog(now)
            jobs = [self._job(self._waiting.popleft())]
            while len(jobs) < batch and self._waiting and self._has_room(self._waiting[0], now):
                jobs.append(self._job(self._waiting.popleft()))
            self.connection.queue(jobs)
        if self.connection and self.connection.wants_to_write and self.connection.write():
            self._watchdog.excuse_waiting()
        if not self.ready and self._starting_since is None:
            self._starting_since = now
        self._stats.backlog = self.backlog

    def _next_batch(self) -> int:
        """How many pictures the worker may be given now."""
        window = min(self._window, max(MAX_BYTES_OUT // self._waiting[0].layout.size, 2))
        batch = min(self._batch, max(window // 2, 1))
        return batch if len(self._out) + batch <= window else 0

    def send_early(self, early: EarlySlices) -> bool:
        """False if the worker has other things to do first."""
        if not self.ready or self._waiting or not self.connection or self.connection.wants_to_write:
            return False
        self.connection.queue([early])
        self.connection.write()
        return True

    def _has_room(self, task: Task, now: float) -> bool:
        size = task.layout.size
        if self.connection and size > self._memory.slot_bytes and not self._out:
            # Only a new sequence has larger pictures, so the old worker knows nothing that is still needed.
            larger = FrameMemory.create(size)
            self._memory.close()
            self._memory = larger
            self._free = list(reversed(range(SLOTS)))
            self._last = None
            self._end_worker()
            self._start_worker(now)
        if not self.connection:
            return False
        return size <= self._memory.slot_bytes and len(self._free) > (MAX_STAND_INS if self._out else 0)

    def _job(self, task: Task) -> Job:
        may_be_lost = task.loss.at_most
        if self._was_unusable or (self._out and self._out[-1].picture.coded.flawed):
            may_be_lost += 1  # the picture before is unusable, or may prove so
        count = 1 if task.is_redo else min(1 + min(may_be_lost, MAX_STAND_INS), len(self._free))
        task.leases = (Lease(self._memory, self._free, task.layout, task.wanted),)
        for _ in range(count - 1):
            task.leases += (Lease(self._memory, self._free, task.layout),)
        self._numbered = task.number = self._numbered % 0xFFFF_FFFF + 1
        seed = Seed(self._last.number, self._last.layout) if self._needs_seed and self._last else None
        self._out.append(task)
        self._needs_seed = self._was_unusable = False
        return Job(
            number=task.number,
            picture=task.picture.coded,
            codec=task.picture.format.codec,
            sps_id=task.picture.format.sps_id,
            slots=tuple([lease.number for lease in task.leases]),
            conceal=self._settings.conceal,
            repair=self._settings.repair,
            loss=task.loss,
            effort=task.effort,
            following=task.following,
            seed=seed,
            is_live=self._is_live,
            picture_number=task.picture.number,
            rewinds=task.rewinds,
            checkpoints=task.checkpoints,
            starts_afresh=task.starts_afresh,
            wanted=task.wanted,
        )

    def collect(self, now: float) -> None:
        """Takes what the worker has answered, and acts if its time is up. Raises WorkerError or PluginError."""
        if self.connection is None:
            if now >= self._next_start:
                self._start_worker(now)
            return self.feed(now)
        try:
            replies = self.connection.read()
        except EOFError:
            return self._restart("died", now)
        except MalformedError:
            return self._restart("nonsense", now)
        for reply in replies:
            if reply.status == Status.NOTICE and self._settings.plugin:
                if self._plugin_watch.hear(reply):
                    self._watchdog = Watchdog(now)
                continue
            if not self.ready and reply.status == Status.READY:
                self._greet(reply)
            elif reply.status == Status.FAILED:
                return self._restart("died", now, reply.text)
            elif self.ready and self._out and self._fits(reply, self._out[0]):
                self._finish(self._out.popleft(), reply, now)
                if self._refusals == MAX_REFUSALS:
                    self._refusals += 1
                    return self._restart("nonsense", now, "it cannot decode intact pictures")
            else:
                return self._restart("nonsense", now)
            self._watchdog = Watchdog(now)
            self._plugin_watch.note_answer()
        if now >= self.deadline:
            self._on_silence(self.connection.pid, now)
        return self.feed(now)

    def _on_silence(self, pid: int | None, now: float) -> None:
        if self.ready or self._plugin_watch.allowance:
            if self._watchdog.has_hung(pid, now, self._allowance()):
                self._restart("hung", now)
        elif self._has_had_worker and not self._stats.worker_failing:
            self._stats.worker_failing = True
            log.error("the new worker has not started in %g s; still waiting", SLOW_START_SECONDS)
        else:
            self._restart("hung", now)

    def _greet(self, reply: Reply) -> None:
        if self._stats.worker_failing:
            log.info("a worker is running again")
        self.ready = self._has_had_worker = self._stats.worker_up = True
        self._stats.worker_failing = False
        self._failed_starts = 0
        self._pause = FIRST_PAUSE_SECONDS
        self._stats.protections = tuple(name for bit, name in enumerate(PROTECTIONS) if reply.protections >> bit & 1)
        if (plugin := self._settings.plugin) and not plugin.is_sandboxed:
            log.warning("the sandbox is off, for the decoder as well as for %s", plugin.name)
        else:
            _say_protections(self._stats.protections)

    def _fits(self, reply: Reply, task: Task) -> bool:
        if reply.number != task.number or reply.status not in (Status.DECODED, Status.UNUSABLE):
            return False
        if reply.stand_ins >= len(task.leases) or reply.repaired_packets > task.picture.coded.damaged_packets:
            return False
        used = task.leases[: 1 + reply.stand_ins] if reply.status == Status.DECODED else ()
        return all(worst_source(lease.macroblocks) <= LAST_SOURCE for lease in used)

    def _finish(self, task: Task, reply: Reply, now: float) -> None:
        task.leases = task.leases[: 1 + reply.stand_ins]
        if reply.status == Status.DECODED:
            self._last = task.leases[0]
            self._plugin_watch.note_decoded(task)
            if self._is_fresh:  # its order counts start again, and it has none of the old worker's references
                reply = reply._replace(traits=reply.traits | _OF_A_NEW_WORKER)
            self._refusals = 0
            self._is_fresh = False
        else:
            self._was_unusable = not self._out
            if not task.picture.coded.flawed:
                self._refusals += 1
        self._tasks.finish(task, reply if reply.status == Status.DECODED else None, now)
        task.leases = ()

    def _restart(self, reason: str, now: float, detail: str = "") -> None:
        self._plugin_watch.note_failed_worker(reason, self._allowance())
        had_started = self.ready
        self._stats.worker_restarts[reason] += 1
        what = {"died": "died", "hung": "hung", "nonsense": "answered nonsense"}[reason]
        if detail:
            what += f" ({detail})"
        if had_started:
            log.warning("the worker %s; starting another", what)
            if self._out and self._batch == 1:
                self._out[0].attempts += 1
            self._batch = 1  # a batch does not tell which of its pictures is to blame, so from here on they go singly
        for task in self._out:
            task.leases = ()
        self._end_worker()
        if self._out and self._out[0].attempts >= MAX_ATTEMPTS:
            self._tasks.finish(self._out.popleft(), None, now)
        self._waiting.extendleft(reversed(self._out))
        self._out.clear()
        if had_started:
            self._start_worker(now)
        else:
            self._on_failed_start(f"it {what}", now)
        self.feed(now)

    def _end_worker(self) -> None:
        if self.connection:
            self.on_replace()
            self.connection.close()
        self.connection = None
        self.ready = self._stats.worker_up = False
        self._needs_seed = self._is_fresh = True
        self._plugin_watch.forget_worker()

    def _start_worker(self, now: float) -> None:
        self._next_start = math.inf
        self._starting_since = now
        try:
            self.connection = Connection(self._memory, self._plugin_watch.plugin)
        except OSError as error:
            self._on_failed_start(error.strerror or str(error), now)

    def _on_failed_start(self, cause: str, now: float) -> None:
        self._failed_starts += 1
        self._stats.worker_failing = True
        if self._failed_starts >= MAX_FAILED_STARTS and not (self._is_live and self._has_had_worker):
            raise WorkerError(f"the decoder's process will not start: {cause}")
        log.warning("no worker will start: %s; trying again in %g s", cause, self._pause)
        self._next_start = now + self._pause
        self._pause = min(2 * self._pause, MAX_PAUSE_SECONDS)

    def close(self) -> None:
        if self.connection:
            self.connection.close()
        self._stats.worker_up = False
        self._memory.close()
