"""A stream's counts over the last few seconds, for the page and the window. It takes stats and time, and no clock."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from receiver.frame import FrameState
from receiver.stats import Stats
from receiver.words import short_percent

WINDOW_SECONDS = 5.0
STEP_SECONDS = 0.25  # the least time between two samples, which bounds how many are kept
# From these shares on, a stream is degraded. One lost packet in a window of thin video stays under both.
DEGRADED_PACKETS = 0.01
DEGRADED_FRAMES = 0.05
# And from this mean of `Frame.damage`, about 33 dB: one loss can spoil the picture until the next keyframe.
DEGRADED_DAMAGE = 0.2

_EXPECTED = ("intact", "damaged", "repaired", "lost", "late")  # the states of the packets that the sender sent
_MADE_UP = (FrameState.CONCEALED, FrameState.LOST, FrameState.FROZEN)
_SHED_WORDS = {  # the gravest first
    "pictures": "the decoding of pictures",
    "frames": "frames",
    "concealment": "the best concealment",
    "healing": "healing",
    "repair": "bit repair",
}

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class Recent:
    """What was counted in the last `seconds`."""

    seconds: float
    packets: dict[str, int]  # `lost` includes those that are still awaited
    frames: dict[FrameState, int]
    shed: dict[str, int]
    received_bytes: int
    damage_sum: float = 0.0  # of `Frame.damage`

    @property
    def loss(self) -> float | None:
        """The share of packets that were missing at their turn, even if they came later. None without packets."""
        return self._of_expected(self.packets["lost"] + self.packets["late"])

    @property
    def damaged(self) -> float | None:
        """The share of packets whose flipped bits were not put right."""
        return self._of_expected(self.packets["damaged"])

    def _of_expected(self, count: int) -> float | None:
        expected = sum(self.packets[state] for state in _EXPECTED)
        return count / expected if expected else None

    @property
    def concealed(self) -> float | None:
        """The share of frames that were made up, in whole or in part. None without frames."""
        frames = sum(self.frames.values())
        return sum(self.frames[state] for state in _MADE_UP) / frames if frames else None

    @property
    def frame_damage(self) -> float | None:
        """The mean of `Frame.damage`."""
        frames = sum(self.frames.values())
        return min(1.0, self.damage_sum / frames) if frames else None

    @property
    def bitrate(self) -> float:
        return 8 * self.received_bytes / self.seconds if self.seconds else 0.0

    @property
    def frame_rate(self) -> float:
        return sum(self.frames.values()) / self.seconds if self.seconds else 0.0

    @property
    def faults(self) -> list[str]:
        """Why the stream is degraded, in a few words each; empty if it is not. Effects are told only without causes."""
        return self._causes() or self._effects()

    def _causes(self) -> list[str]:
        causes = []
        if gravest := next((words for work, words in _SHED_WORDS.items() if self.shed.get(work)), None):
            causes.append(f"the receiver is overloaded, and sheds {gravest}")
        if self.loss and self.loss >= DEGRADED_PACKETS:
            causes.append(f"{short_percent(self.loss)} of packets are lost or late")
        if self.damaged and self.damaged >= DEGRADED_PACKETS:
            causes.append(f"{short_percent(self.damaged)} of packets are damaged")
        return causes

    def _effects(self) -> list[str]:
        effects = []
        if self.concealed and self.concealed >= DEGRADED_FRAMES:
            effects.append(f"{short_percent(self.concealed)} of frames are concealed, lost or frozen")
        if self.frame_damage and self.frame_damage >= DEGRADED_DAMAGE:
            effects.append(f"the picture shows damage, estimated at {self.frame_damage:.2f} of 1")
        return effects


class _Sample(NamedTuple):
    time: float
    packets: dict[str, int]
    frames: dict[FrameState, int]
    shed: dict[str, int]
    received_bytes: int
    damage_sum: float


def _increase(before: Mapping[_Key, int], after: Mapping[_Key, int]) -> dict[_Key, int]:
    return {key: max(0, count - before.get(key, 0)) for key, count in after.items()}


class RecentStats:
    """Call `update` at least once a second. After a longer pause, the window reaches back to the call before it."""

    def __init__(self, stats: Stats, now: float) -> None:
        self._stats = stats
        self._samples = deque([self._sample(now)])

    def update(self, now: float) -> Recent:
        samples = self._samples
        last = self._sample(now)
        if now - samples[-1].time >= STEP_SECONDS:
            samples.append(last)
        while len(samples) > 1 and now - samples[1].time >= WINDOW_SECONDS:
            samples.popleft()
        first = samples[0]
        return Recent(
            seconds=now - first.time,
            packets=_increase(first.packets, last.packets),
            frames=_increase(first.frames, last.frames),
            shed=_increase(first.shed, last.shed),
            received_bytes=last.received_bytes - first.received_bytes,
            damage_sum=last.damage_sum - first.damage_sum,
        )

    def _sample(self, now: float) -> _Sample:
        stats = self._stats
        # `lost` alone lags by seconds, since a packet is counted only once it has stayed away.
        packets = stats.packets_so_far
        return _Sample(
            time=now,
            packets=packets,
            frames=dict(stats.frames),
            shed=dict(stats.shed),
            received_bytes=stats.received_bytes,
            damage_sum=stats.damage,
        )
