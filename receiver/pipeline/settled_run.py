"""Where a stream's settled pictures go, and how far they have come."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from receiver.outputs.group import Outputs
from receiver.outputs.timeline import Timeline
from receiver.stats import Stats


@dataclass(kw_only=True)
class CopyRun:
    """What outlasts a change of input."""

    outputs: Outputs
    stats: Stats
    is_live: bool
    frame_limit: Callable[[], int | None]
    frames: int = 0  # so far, those before the start included
    timeline: Timeline = field(default_factory=Timeline)

    @property
    def is_complete(self) -> bool:
        limit = self.frame_limit()
        return limit is not None and self.frames >= limit
