"""How much decoding a live stream may do over again. Healing is put off, or given up, before any frame is."""

from __future__ import annotations

MAX_STALL_SECONDS = 0.12  # new frames wait for so long at most, which a viewer does not yet see as a freeze
SHARE = 0.5  # of the time that the worker does not need for new pictures
MAX_CREDIT_SECONDS = 0.5
_SMOOTHING = 16  # pictures


class RedoBudget:
    def __init__(self) -> None:
        self._picture_seconds = 0.0
        self._credit = MAX_CREDIT_SECONDS
        self._credited: float | None = None

    def spend(self, seconds: float, is_redo: bool) -> None:
        """The worker's time for one picture."""
        # One slow picture, as when the machine stalls, says little about the next.
        usual = min(seconds, 4 * self._picture_seconds) if self._picture_seconds else seconds / 4
        self._picture_seconds += (usual - self._picture_seconds) / (_SMOOTHING if self._picture_seconds else 1)
        self._credit = max(self._credit - (seconds if is_redo else SHARE * seconds), -MAX_CREDIT_SECONDS)

    def is_too_long(self, pictures: int) -> bool:
        return pictures * self._picture_seconds > MAX_STALL_SECONDS

    def allows(self, pictures: int, now: float) -> bool:
        if self._credited is not None:
            self._credit = min(self._credit + SHARE * (now - self._credited), MAX_CREDIT_SECONDS)
        self._credited = now
        return self._credit >= pictures * self._picture_seconds
