"""Bitrate, jitter, loss and damage over time. As a run grows long its steps grow too, so their number is bounded."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

MAX_STEPS = 1200
FIRST_STEP_SECONDS = 1.0
_ROUNDING_SECONDS = 1e-5  # a capture has whole microseconds


@dataclass(slots=True)
class Step:
    received_bytes: int = 0
    packets: int = 0  # that were sent, to judge by their numbers
    lost: int = 0  # those of them that did not come by themselves; an outage's are spread over its length
    damaged: int = 0
    frames: int = 0
    jitter: float = 0.0  # the greatest
    damage: float = 0.0  # the greatest

    def joined(self, other: Step) -> Step:
        return Step(
            received_bytes=self.received_bytes + other.received_bytes,
            packets=self.packets + other.packets,
            lost=self.lost + other.lost,
            damaged=self.damaged + other.damaged,
            frames=self.frames + other.frames,
            jitter=max(self.jitter, other.jitter),
            damage=max(self.damage, other.damage),
        )


class Series:
    def __init__(self) -> None:
        self.step_seconds = FIRST_STEP_SECONDS
        self.steps: list[Step] = []

    def _index(self, time: float) -> int:
        return max(int((time + _ROUNDING_SECONDS) / self.step_seconds), 0)

    def at(self, time: float) -> Step:
        while self._index(time) >= MAX_STEPS:
            pairs = itertools.zip_longest(self.steps[::2], self.steps[1::2], fillvalue=Step())
            self.steps = [first.joined(second) for first, second in pairs]
            self.step_seconds *= 2
        index = self._index(time)
        while len(self.steps) <= index:
            self.steps.append(Step())
        return self.steps[index]

    def add_lost(self, count: int, since: float, until: float) -> None:
        """Spread evenly over that time."""
        self.at(until)
        first, last = self._index(since), self._index(until)
        added = 0
        for index in range(first, last + 1):
            share = 1.0 if index == last else ((index + 1) * self.step_seconds - since) / (until - since)
            more = round(count * share) - added
            self.steps[index].packets += more
            self.steps[index].lost += more
            added += more

    def take_back_lost(self, time: float) -> None:
        """For a packet that was only late. Its gap was noticed at that time, and may have begun a step earlier."""
        for step in (self.at(time), self.at(time - self.step_seconds)):
            if step.lost:
                step.lost -= 1
                return

    def as_json(self, duration: float) -> list[dict[str, Any]]:
        rows = []
        for index, step in enumerate(self.steps):
            time = index * self.step_seconds
            # The last step is short. A few packets in it must not read as a huge rate.
            seconds = min(max(duration - time, self.step_seconds / 2), self.step_seconds)
            row = {
                "time": time,
                "bitrate": round(8 * step.received_bytes / seconds),
                "jitter": round(step.jitter, 6),
                "loss": round(step.lost / step.packets, 6) if step.packets else 0.0,
                "packets": step.packets,
                "lost_packets": step.lost,
                "damaged_packets": step.damaged,
                "frames": step.frames,
                "damage": step.damage,
            }
            rows.append(row)
        return rows
