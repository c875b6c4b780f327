"""A file that began at the wrong size.

The parameter sets in an SDP may be stale. A receiver that joins between keyframes then decodes noise of the SDP's size,
until the stream brings its own sets. A file has one size, so it begins again.

Damage alone is no reason: on a bad link every frame may have some, and the sender may then change its size. So nothing
is given up once the stream's own sets have come, or an exact frame, or a keyframe whose damage the link explains.
"""

from __future__ import annotations

import logging

log = logging.getLogger(__name__)

MAX_SECONDS = 30.0  # of damaged frames that may be given up; cameras send keyframes far more often


class FalseStart:
    def __init__(self) -> None:
        self.is_possible = True  # every frame so far may be noise
        self._first: tuple[object, float] | None = None

    def ends_with(self, form: object, seconds: float, may_be_noise: bool) -> bool:
        """Of each frame in turn: whether it is the first that is no noise, and has another form than the file."""
        if not self.is_possible:
            return False
        first_form, start = self._first = self._first or (form, seconds)
        is_early = seconds - start <= MAX_SECONDS
        self.is_possible = may_be_noise and is_early
        return is_early and not may_be_noise and form != first_form


def note_new_start(name: object, width: int, height: int) -> None:
    log.info("%s begins again at %dx%d: the damaged frames before had another size", name, width, height)
