"""Spares the worker the copy of a frame that nobody reads. The picture is decoded and checked all the same.

The estimate of damage does read samples of damaged frames, and of the last sound one before them. So a frame is left
wholly unread only if nothing has been amiss since a keyframe, up to and including the picture after it.
"""

from __future__ import annotations

from collections.abc import Sequence

from receiver.sandbox.messages import Wanted
from receiver.sandbox.task import Task
from receiver.timing.picture import is_flawless


class UnreadFrames:
    def __init__(self) -> None:
        self._is_clean = False

    def follow(self, task: Task, waiting: Sequence[Task]) -> None:
        """`waiting` are the tasks before it that the worker has yet to get."""
        task.wanted = Wanted.SAMPLES
        was_clean = self._is_clean
        header = task.picture.header
        is_plain = header is not None and header.is_reference and not header.is_bidirectional
        self._is_clean = (was_clean or bool(header and header.is_keyframe)) and is_flawless(task.picture) and is_plain
        if was_clean and self._is_clean and waiting and not waiting[-1].is_redo:
            waiting[-1].wanted = Wanted.NOTHING
