"""A stream's state for the page, and the reasons for it.

- `waiting`: no picture has come yet.
- `stalled`: the last new picture is too old.
- `degraded`: pictures come, but the last few seconds had faults, or an output has one.
- `live`: none of these.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from receiver.frame import Frame, FrameState
from receiver.outputs.group import Outputs
from receiver.recent import WINDOW_SECONDS, Recent, RecentStats
from receiver.stats import InputStatus, Stats

SAMPLE_SECONDS = 0.5
# A picture is too old after both of these, so that a camera that sends one a second does not stall between them.
STALL_SECONDS = 2.0
STALL_FRAMES = 3
# Shorter than a stall, so that the packets of the last picture do not pass for a sign of life.
_SILENCE_SECONDS = STALL_SECONDS - 2 * SAMPLE_SECONDS


def no_input() -> InputStatus:
    return InputStatus(state="", why_no_picture="")


def is_stalled(frame: Frame, age: float) -> bool:
    return age > max(STALL_SECONDS, STALL_FRAMES / float(frame.rate))


class _Counter:
    """Remembers when a count last changed."""

    def __init__(self, count: int) -> None:
        self.changed_at = -math.inf
        self._count = count

    def update(self, count: int, now: float) -> None:
        if count != self._count:
            self._count = count
            self.changed_at = now


class Health:
    """Call `sample` every `SAMPLE_SECONDS`."""

    def __init__(self, stats: Stats, outputs: Outputs, input_status: Callable[[], InputStatus], now: float) -> None:
        self._stats = stats
        self._outputs = outputs
        self._input_status = input_status
        self._recent = RecentStats(stats, now)
        self._received = _Counter(stats.received_bytes)
        self._overflows: dict[str, _Counter] = {}

    def sample(self, now: float) -> Recent:
        self._received.update(self._stats.received_bytes, now)
        outputs = self._outputs.counts
        self._overflows = {label: self._overflows.get(label) or _Counter(0) for label in outputs}
        for label, counts in outputs.items():
            self._overflows[label].update(counts.overflowed, now)
        return self._recent.update(now)

    def describe(self, latest: Frame | None, now: float) -> dict[str, Any]:
        """Its part of a stream's entry in /status."""
        recent = self.sample(now)
        status = self._input_status()
        age = self._outputs.freeze_meter.age(now)
        reasons = self._output_faults(now)
        if latest is None or age is None or is_stalled(latest, age):
            state = "waiting" if latest is None or age is None else "stalled"
            reasons = self._why_no_video(status, recent, now) + reasons
        else:
            reasons = recent.faults + reasons
            state = "degraded" if reasons else "live"
        return {"state": state, "reasons": reasons, "input": status.state or None, "recent": _as_json(recent)}

    def _why_no_video(self, status: InputStatus, recent: Recent, now: float) -> list[str]:
        reasons = [status.state]
        if self._stats.worker_failing:
            reasons.append("no worker will start to decode it")
        elif now - self._received.changed_at > _SILENCE_SECONDS:
            reasons.append("no packets are arriving")
            reasons.append(status.why_no_picture)
        elif recent.frames[FrameState.FROZEN]:
            reasons.append("packets are arriving, but the last good picture is held until another comes")
        else:
            reasons.append("packets are arriving, but give no picture")
            reasons.append(status.why_no_picture)
        return [reason for reason in reasons if reason]

    def _output_faults(self, now: float) -> list[str]:
        faults = []
        for label, counts in self._outputs.counts.items():
            overflows = self._overflows.get(label)
            if not counts.up:
                faults.append(f"output {label} is failing" + (f": {counts.last_error}" if counts.last_error else ""))
            elif overflows and now - overflows.changed_at < WINDOW_SECONDS:
                faults.append(f"output {label} cannot keep up, and drops frames")
        return faults


def _as_json(recent: Recent) -> dict[str, Any]:
    return {
        "seconds": recent.seconds,
        "packets": recent.packets,
        "frames": recent.frames,
        "shed": recent.shed,
        "loss": recent.loss,
        "damaged": recent.damaged,
        "frame_damage": recent.frame_damage,
        "bitrate": recent.bitrate,
        "frame_rate": recent.frame_rate,
    }
