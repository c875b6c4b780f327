"""The codecs that can be received."""

from __future__ import annotations

from receiver.codecs.codec import Codec
from receiver.codecs.h264.codec import H264
from receiver.codecs.h265.codec import H265

CODECS: tuple[Codec, ...] = (H264(), H265())
