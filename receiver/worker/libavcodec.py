"""What the codecs' decoders share in their use of libavcodec."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, cast

import av
import numpy as np

from receiver.layout import Layout, Planes, Slot, take_samples
from receiver.sandbox.messages import Wanted
from wire.annex_b import START_CODE

av.logging.set_level(None)


def new_context(codec: str, options: dict[str, str]) -> av.VideoCodecContext:
    """With one thread, a returned frame's planes are the reference picture itself."""
    context = cast(av.VideoCodecContext, av.CodecContext.create(codec, "r"))
    context.thread_count = 1
    context.options = options
    return context


def packet_of(nals: Iterable[bytes]) -> av.Packet[Any]:
    return av.Packet(START_CODE.join([b"", *nals]))


def planes_of(frame: av.VideoFrame, layout: Layout) -> Planes:
    """They are writable, have padding at the end of each row, and keep the frame alive."""
    dtype = layout.dtype
    return tuple([np.frombuffer(cast(bytes, plane), dtype).reshape(plane.height, -1) for plane in frame.planes])


def copy_planes(target: Planes, source: Planes) -> None:
    """Either may have padding at the end of its rows, or below them."""
    for into, plane in zip(target, source, strict=True):
        height = min(into.shape[0], plane.shape[0])
        width = min(into.shape[1], plane.shape[1])
        np.copyto(into[:height, :width], plane[:height, :width])


def copy_wanted(target: Slot, source: Planes, wanted: Wanted) -> None:
    if wanted is Wanted.ALL:
        copy_planes(target.planes, source)
    elif wanted is Wanted.SAMPLES:
        take_samples(target.samples, source[0])
