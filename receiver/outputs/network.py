"""What is sent to an RTP or RTSP destination: the shown frames, encoded again, or the settled stream."""

from __future__ import annotations

import math
import time

from receiver.codecs.copying import copier_for
from receiver.frame import Frame
from receiver.outputs import pictures
from receiver.outputs.encoder import CODEC, LiveEncoder
from receiver.outputs.rtp import Destination
from receiver.outputs.sink import AccessUnit, NotBegunError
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

    def write(self, frame: Frame) -> None:
        begins = self._destination.connect()
        picture = pictures.upright(pictures.for_players(frame), frame)
        aspect = pictures.upright_aspect(frame)
        packet = self._encoder.encode(picture, frame.time, frame.rate, aspect=aspect, keyframe=begins)
        bitstream = self._copier.from_encoder(bytes(packet))
        self._destination.send(bitstream, (packet.pts or 0) / CLOCK_RATE, self._encoder.elapsed())

    def close(self) -> None:
        self._destination.close()


class CopyingSender:
    """After a fault it goes on at once: players find the next keyframe for themselves."""

    def __init__(self, destination: Destination) -> None:
        self._destination = destination
        self._parameter_sets: tuple[bytes, ...] = ()
        self._offset = -math.inf  # from the stream's time to the machine's, which differ by the sender's pauses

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
        if is_entry and time.monotonic() - (unit.decode_time + self._offset) > MAX_COPY_LAG_SECONDS:
            self._offset = time.monotonic() - unit.decode_time
        self._destination.send(bitstream, unit.time + self._offset, unit.decode_time + self._offset)

    def close(self) -> None:
        self._destination.close()
