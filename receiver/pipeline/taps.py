"""What the outputs that copy take from a pipeline besides its frames, and what they ask of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from receiver.frame import Frame
from receiver.sound.transport import TransportSound
from receiver.timing.picture import Picture
from wire.mpegts.audio import AudioPes


class Taps(NamedTuple):
    on_settled: Callable[[Picture], None] | None = None  # gets each picture once nothing more can come for it
    needs_pixels: Callable[[], bool] = lambda: True  # while it says no, flawless pictures give blank frames
    on_still: Callable[[Frame], None] | None = None  # gets the latest frame again, if it was blank and is no longer
    on_transport_audio: Callable[[AudioPes], None] | None = None  # gets the sound of MPEG-TS, as it comes
    reads_pixels: bool = True  # otherwise all is decoded, but what the frames' planes hold means nothing

    def with_transport_sound(self, sound: TransportSound) -> Taps:
        on_settled = self.on_settled

        def follow(picture: Picture) -> None:
            sound.follow(picture)
            if on_settled:
                on_settled(picture)

        return self._replace(on_settled=follow, on_transport_audio=sound.push)


NO_TAPS = Taps()
