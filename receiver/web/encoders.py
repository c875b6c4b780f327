"""The two forms in which viewers get a stream. Both run off the event loop."""

from __future__ import annotations

from typing import Any

import av

from receiver.frame import Frame
from receiver.outputs import pictures
from receiver.outputs.encoder import LiveEncoder, jpeg
from receiver.web import overlay

# Viewers ask for a keyframe when they need one; this is for those that never do.
KEYFRAME_SECONDS = 4.0
SNAPSHOT_QUANTIZER = 2
MOTION_QUANTIZER = 4
THUMBNAIL_SIDE = 480  # pixels, of the longer one


def _picture(frame: Frame, with_overlay: bool, full_range: bool) -> av.VideoFrame:
    picture = pictures.for_players(frame, full_range=full_range)
    if with_overlay:
        overlay.paint(pictures.planes_of(picture), frame.macroblocks, full_range)
    return pictures.upright(pictures.squared(picture, frame.aspect), frame)


def snapshot(frame: Frame, with_overlay: bool, quantizer: int = SNAPSHOT_QUANTIZER) -> bytes:
    return jpeg(pictures.for_jpeg(_picture(frame, with_overlay, full_range=True)), quantizer)


def thumbnail(frame: Frame) -> bytes:
    picture = _picture(frame, with_overlay=False, full_range=frame.full_range)
    scale = min(1.0, THUMBNAIL_SIDE / max(picture.width, picture.height))
    width, height = (2 * max(1, round(side * scale / 2)) for side in (picture.width, picture.height))
    small = picture.reformat(width, height, interpolation="AREA", threads=1)
    return jpeg(pictures.for_jpeg(small), MOTION_QUANTIZER)


class JpegEncoder:
    def __init__(self, with_overlay: bool) -> None:
        self._with_overlay = with_overlay

    def __call__(self, frame: Frame, keyframe: bool) -> tuple[bytes, bool]:
        return snapshot(frame, self._with_overlay, MOTION_QUANTIZER), True


class H264Encoder:
    def __init__(self, with_overlay: bool) -> None:
        self._with_overlay = with_overlay
        self._encoder = LiveEncoder(KEYFRAME_SECONDS)

    def __call__(self, frame: Frame, keyframe: bool) -> tuple[av.Packet[Any], bool]:
        picture = _picture(frame, self._with_overlay, full_range=False)
        packet = self._encoder.encode(picture, frame.time, frame.rate, keyframe=keyframe)
        return packet, packet.is_keyframe
