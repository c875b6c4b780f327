"""What is sent to an RTP or RTSP destination: the shown frames, encoded again, or the settled stream."""

from __future__ import annotations

import math
import time

from receiver.codecs.copying import copier_for
from receiver.frame import Frame
from receiver.outputs import pictures
from receiver.outputs.encoder import CODEC, LiveEncoder, StretchEncoder
from receiver.outputs.network.rtp import Destination
from receiver.outputs.network.sound_sender import SoundSender
from receiver.outputs.sink import AccessUnit, NotBegunError
from receiver.outputs.timeline import LEAST_FRAME_SECONDS
from wire.rtp import CLOCK_RATE

KEYFRAME_SECONDS = 1.0  # a player that joins an encoded stream waits for at most this long
# A copy waits while packets heal and damage is mended. Further behind than this, the sender must have paused.
MAX_COPY_LAG_SECONDS = 3.0


class EncodingSender:
    """While the destination is down, nothing is encoded."""

    def __init__(self, destination: Destination, bitrate: int) -> None:
        self._destination = destination
        self._encoder = LiveEncoder(KEYFRAME_SECONDS, bitrate)
        self._copier = copier_for(CODEC)
        self._keyframe_at = -math.inf

    def write(self, frame: Frame) -> None:
        self._send(frame, wants_keyframe=False)

    def repeat(self, frame: Frame) -> None:
        """Stamped with the present. Repeats are few, so keyframes go by the clock."""
        self.restart_clock()
        self._send(frame, wants_keyframe=time.monotonic() - self._keyframe_at >= KEYFRAME_SECONDS)

    def restart_clock(self) -> None:
        self._encoder.restart_clock()

    def _send(self, frame: Frame, wants_keyframe: bool) -> None:
        begins = self._destination.connect() or wants_keyframe
        picture = pictures.upright(pictures.for_players(frame), frame)
        aspect = pictures.upright_aspect(frame)
        packet = self._encoder.encode(picture, frame.time, frame.rate, aspect=aspect, keyframe=begins)
        if packet.is_keyframe:
            self._keyframe_at = time.monotonic()
        bitstream = self._copier.from_encoder(bytes(packet))
        self._destination.send(bitstream, (packet.pts or 0) / CLOCK_RATE, self._encoder.elapsed())

    def close(self) -> None:
        self._destination.close()


class CopyingSender:
    """After a fault it goes on at once: players find the next keyframe for themselves."""

    def __init__(self, destination: Destination, sound: SoundSender | None = None) -> None:
        self._sound = sound
        self._destination = destination
        self._parameter_sets: tuple[bytes, ...] = ()
        self._offset = -math.inf  # from the stream's time to the machine's, which differ by the sender's pauses
        self._ahead = 0.0  # seconds by which the last unit was ahead of the machine's clock
        self._last_shown = -math.inf  # the latest time sent
        self._encoder: StretchEncoder | None = None
        self._keyframe_at = -math.inf
        self.is_standing_in = False  # frames of ours have been sent, so the next unit must be a keyframe

    @property
    def wants_keyframe(self) -> bool:
        return not self._parameter_sets

    def write(self, unit: AccessUnit) -> None:
        is_entry = unit.is_keyframe or unit.is_recovery_point
        if is_entry:
            self._parameter_sets = unit.bitstream.parameter_sets
        if not self._parameter_sets:
            raise NotBegunError
        bitstream = unit.bitstream
        if self._destination.connect() and not is_entry:
            bitstream = bitstream._replace(parameter_sets=self._parameter_sets + bitstream.parameter_sets)
        if self.is_standing_in:
            self.is_standing_in = False
            self._encoder = None
            self._offset = self._present() - unit.decode_time
        elif is_entry and time.monotonic() - (unit.decode_time + self._offset) > MAX_COPY_LAG_SECONDS:
            self._offset = time.monotonic() - unit.decode_time
        self._ahead = unit.decode_time + self._offset - time.monotonic()
        self._last_shown = max(self._last_shown, unit.time + self._offset)
        if self._sound:
            self._sound.picture = unit.stamp, unit.time + self._offset
        self._destination.send(bitstream, unit.time + self._offset, unit.decode_time + self._offset)

    def stand_in(self, frame: Frame, codec: str) -> None:
        """A shown frame in place of the copy, stamped with the present."""
        if not self._parameter_sets:
            raise NotBegunError
        begins = self._destination.connect()
        copier = copier_for(codec)
        encoding = copier.plain_encoding()
        if not self._encoder or not self._encoder.suits(frame, encoding):
            self._encoder = StretchEncoder(frame, encoding)
        packet = self._encoder.encode(frame, begins or time.monotonic() - self._keyframe_at >= KEYFRAME_SECONDS)
        if packet.is_keyframe:
            self._keyframe_at = time.monotonic()
        self.is_standing_in = True
        self._last_shown = self._present()
        self._destination.send(copier.from_encoder(bytes(packet)), self._last_shown, self._last_shown)

    def keep_alive(self) -> None:
        """For want of a frame to stand in."""
        self._destination.keep_alive()
        raise NotBegunError

    def _present(self) -> float:
        return max(time.monotonic() + self._ahead, self._last_shown + LEAST_FRAME_SECONDS)

    def close(self) -> None:
        if self._sound:
            self._sound.buffer.close()
        self._destination.close()
