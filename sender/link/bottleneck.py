"""A drop-tail queue before a line of fixed rate, or one that follows a Mahimahi trace."""

from __future__ import annotations

import bisect
import math
from collections import deque
from pathlib import Path

from sender.link.settings import LinkSettings
from wire.errors import InputError

OVERHEAD_BYTES = 28  # IPv4 and UDP headers
OPPORTUNITY_BYTES = 1500
MAX_TRACE_BYTES = 64 << 20  # an hour at 30 Mbit/s


def read_trace(path: Path) -> tuple[int, ...]:
    """One millisecond timestamp a line, each a chance to deliver 1500 bytes. The last is the trace's period."""
    with path.open("rb") as file:
        data = file.read(MAX_TRACE_BYTES + 1)
    if len(data) > MAX_TRACE_BYTES:
        raise InputError(f"{path}: a trace may have at most {MAX_TRACE_BYTES >> 20} MB")
    encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    times: list[int] = []
    for number, line in enumerate(data.decode(encoding, "replace").splitlines(), 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        if not (text.isascii() and text.isdigit() and len(text) < 16):
            raise InputError(f"{path}, line {number}: a Mahimahi trace has whole milliseconds, not {text[:20]!r}")
        if times and int(text) < times[-1]:
            raise InputError(f"{path}, line {number}: the trace's time goes back from {times[-1]} to {text}")
        times.append(int(text))
    if not times or not times[-1]:
        raise InputError(f"{path}: the trace is empty or lasts no time")
    return tuple(times)


class Bottleneck:
    """Times are seconds since the link's first packet."""

    def __init__(self) -> None:
        self._departures: deque[float] = deque()
        self._trace: tuple[int, ...] = ()
        self._used_bytes = 0  # of the looped trace's opportunities, wasted ones included

    def waiting(self, now: float) -> int:
        while self._departures and self._departures[0] <= now:
            self._departures.popleft()
        return len(self._departures)

    def departure(self, size: int, now: float, settings: LinkSettings) -> float | None:
        """When the packet's last byte leaves, or None if the queue is full."""
        if not settings.rate and not settings.trace:
            return now
        if self.waiting(now) >= settings.queue:
            return None
        size += OVERHEAD_BYTES
        start = self._departures[-1] if self._departures else now
        if settings.trace:
            end = max(start, self._follow(settings.trace, size, now))
        else:
            end = start + 8 * size / settings.rate
        self._departures.append(end)
        return end

    def _follow(self, trace: tuple[int, ...], size: int, now: float) -> float:
        if trace is not self._trace:
            self._trace = trace
            self._used_bytes = 0
        period = trace[-1]
        milliseconds = math.ceil(now * 1000 - 1e-6)
        # An opportunity at exactly the period belongs to the lap that it ends.
        laps = max(0, milliseconds - 1) // period
        first = laps * len(trace) + bisect.bisect_left(trace, milliseconds - laps * period)
        self._used_bytes = max(self._used_bytes, first * OPPORTUNITY_BYTES) + size
        laps, last = divmod((self._used_bytes - 1) // OPPORTUNITY_BYTES, len(trace))
        return (laps * period + trace[last]) / 1000
