"""A file that began at the wrong size.

The parameter sets in an SDP may be stale. A receiver that joins between keyframes then decodes noise of the SDP's size,
until the stream brings its own sets. A file has one size, so it begins again.
"""

from __future__ import annotations

import logging

from receiver.frame import Frame, FrameState

log = logging.getLogger(__name__)

MAX_SECONDS = 30.0  # of damaged frames that may be given up; cameras send keyframes far more often


def is_damaged(frame: Frame) -> bool:
    return frame.inherits_damage or frame.state not in (FrameState.INTACT, FrameState.REPAIRED)


class FalseStart:
    def __init__(self) -> None:
        self.is_possible = True  # every frame so far was damaged
        self._first: tuple[object, float] | None = None

    def ends_with(self, form: object, seconds: float, is_damaged: bool) -> bool:
        """Of each frame in turn: whether it is the first exact one, and of another form than the file began with."""
        if not self.is_possible:
            return False
        first_form, start = self._first = self._first or (form, seconds)
        is_early = seconds - start <= MAX_SECONDS
        self.is_possible = is_damaged and is_early
        return is_early and not is_damaged and form != first_form


def note_new_start(name: object, width: int, height: int) -> None:
    log.info("%s begins again at %dx%d: the damaged frames before had another size", name, width, height)
