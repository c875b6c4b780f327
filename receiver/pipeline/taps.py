"""What the outputs that copy take from a pipeline besides its frames, and what they ask of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from receiver.frame import Frame
from receiver.timing.picture import Picture
from wire.mpegts.audio import AudioPes


class Taps(NamedTuple):
    on_settled: Callable[[Picture], None] | None = None  # gets each picture once nothing more can come for it
    needs_pixels: Callable[[], bool] = lambda: True  # while it says no, flawless pictures give blank frames
    on_still: Callable[[Frame], None] | None = None  # gets the latest frame again, if it was blank and is no longer
    on_transport_audio: Callable[[AudioPes], None] | None = None  # gets the sound of MPEG-TS, as it comes


NO_TAPS = Taps()
