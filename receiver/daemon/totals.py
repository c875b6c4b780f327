"""What a run came to: the counts of the frames that were given out, and the summary in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from receiver.frame import Frame, FrameState, MacroblockSource, count_sources, worst_source
from receiver.stats import Stats
from receiver.words import by_state, counted


def _counted_by_state(counts: Mapping[Any, int], noun: str) -> str:
    total = sum(counts.values())
    words = counted(total, noun, separator="")
    return f"{words} ({by_state(counts)})" if total else words


class Totals:
    """The pipeline's own counts run ahead of the last frame that `--frames` lets out, and include those it shed."""

    def __init__(self, stats: Stats) -> None:
        self.frames = 0
        self.incidents: dict[str, int] = {}  # by kind, from a finished report
        self._stats = stats
        self._at_last_frame: dict[str, Any] | None = None
        self._by_state = dict.fromkeys(FrameState, 0)
        self._by_source = dict.fromkeys(MacroblockSource, 0)
        self._damaged_frames = 0
        self._damage = 0.0
        self._worst_damage = 0.0

    def add(self, frame: Frame, is_last: bool) -> None:
        """What is received after a frame that `is_last` is not counted, unless another frame follows after all."""
        self.frames += 1
        self._by_state[frame.state] += 1
        if frame.damage:
            self._damaged_frames += 1
            self._damage += frame.damage
            self._worst_damage = max(self._worst_damage, frame.damage)
        if worst_source(frame.macroblocks):
            for source, count in zip(self._by_source, count_sources(frame.macroblocks), strict=True):
                self._by_source[source] += count
        else:
            self._by_source[MacroblockSource.INTACT] += frame.macroblocks.size
        self._at_last_frame = None
        if is_last:
            self._at_last_frame = self.as_json()

    def as_json(self) -> dict[str, Any]:
        if self._at_last_frame:
            return self._at_last_frame
        return {
            "packets": self._stats.packets_so_far,
            "recovery": dict(self._stats.recovery),
            "received_bytes": self._stats.received_bytes,
            "frames": {state.value: count for state, count in self._by_state.items()},
            "macroblocks": {source.name.lower(): count for source, count in self._by_source.items()},
            "damage": {
                "frames": self._damaged_frames,
                "mean": round(self._damage / max(self._damaged_frames, 1), 4),
                "worst": self._worst_damage,
            },
            "worker_restarts": dict(self._stats.worker_restarts),
            "shed_frames": self._stats.shed["frames"],
        }

    def summary(self) -> str:
        totals = self.as_json()
        parts = [_counted_by_state(totals["frames"], "frame")]
        if totals["shed_frames"]:
            parts.append(f"{totals['shed_frames']} more shed to keep up")
        if any(totals["packets"].values()):
            parts.append(_counted_by_state(totals["packets"], "packet"))
        recovered = {way: totals["recovery"][way] for way in ("resent", "rebuilt", "healed")}
        if any(recovered.values()):
            parts.append(f"recovered: {by_state(recovered)}")
        if concealed := sum(count for source, count in self._by_source.items() if source > MacroblockSource.REPAIRED):
            parts.append(f"{100 * concealed / sum(self._by_source.values()):.3g}% of macroblocks concealed")
        if (damage := totals["damage"])["frames"]:
            frames = counted(damage["frames"], "frame", separator="")
            parts.append(f"damage in {frames} (mean {damage['mean']:.2f}, worst {damage['worst']:.2f})")
        if any(totals["worker_restarts"].values()):
            parts.append(_counted_by_state(totals["worker_restarts"], "worker restart"))
        if any(self.incidents.values()):
            parts.append(_counted_by_state(self.incidents, "incident"))
        return "; ".join(parts)
