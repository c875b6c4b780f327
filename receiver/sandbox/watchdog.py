"""Tells a worker that has hung from one that only waits for a processor.

While a worker owes an answer, the watchdog looks at its process a few times in each allowance of time. It has hung if:
- it has used the whole allowance as CPU time (it spins); or
- it has been stopped or asleep, without using any, for the whole allowance; or
- the kernel has held it (for a disk, or for swap) for MAX_HELD_SECONDS.

A worker that is ready to run and is not given a processor never hangs: a new one would fare no better. Each look counts
for one interval however late it comes, so a pause of the daemon or of the whole machine is not held against the worker.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

LOOKS_PER_ALLOWANCE = 4
MAX_HELD_SECONDS = 60.0
BLIND_ALLOWANCES = 5  # without /proc only the clock is left, and a busy machine must not look like a hang
_TICKS_A_SECOND = os.sysconf("SC_CLK_TCK")


class Activity(NamedTuple):
    state: str  # as in proc(5): R runs or is ready to, S sleeps, D is held by the kernel, T is stopped
    cpu_seconds: float


def read_activity(pid: int | None) -> Activity | None:
    """None where the system does not say."""
    if pid is None:
        return None
    try:
        if Path("/proc/self").readlink().name != str(os.getpid()):
            return None  # this /proc belongs to another PID namespace
        # The second field is the process's name, in brackets; it may hold anything.
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        user_ticks, system_ticks = int(fields[11]), int(fields[12])
    except (OSError, IndexError, ValueError):
        return None
    return Activity(state=fields[0].decode(), cpu_seconds=(user_ticks + system_ticks) / _TICKS_A_SECOND)


class Watchdog:
    """For one awaited answer, from `now` on. A worker that answers before the first look costs no system call."""

    def __init__(self, now: float, read: Callable[[int | None], Activity | None] = read_activity) -> None:
        self._read = read
        self._last_look = now
        self._last_cpu_seconds: float | None = None
        self._busy_seconds = 0.0
        self._held_seconds = 0.0
        self._idle_looks = 0
        self._blind_looks = 0

    def next_look(self, allowance: float) -> float:
        return self._last_look + allowance / LOOKS_PER_ALLOWANCE

    def excuse_waiting(self) -> None:
        """The worker has just been sent more of its job, so it may have slept for want of that."""
        self._idle_looks = 0
        self._blind_looks = 0

    def has_hung(self, pid: int | None, now: float, allowance: float) -> bool:
        if now < self.next_look(allowance):
            return False
        self._last_look = now
        activity = self._read(pid)
        if activity is None:
            self._blind_looks += 1
            return self._blind_looks >= BLIND_ALLOWANCES * LOOKS_PER_ALLOWANCE
        used = 0.0 if self._last_cpu_seconds is None else max(activity.cpu_seconds - self._last_cpu_seconds, 0.0)
        self._last_cpu_seconds = activity.cpu_seconds
        if used:
            self._busy_seconds += used
        elif activity.state == "D":
            self._held_seconds += allowance / LOOKS_PER_ALLOWANCE
        elif activity.state != "R":
            self._idle_looks += 1
        return (
            self._busy_seconds >= allowance
            or self._idle_looks >= LOOKS_PER_ALLOWANCE
            or self._held_seconds >= MAX_HELD_SECONDS
        )
