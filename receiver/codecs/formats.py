"""The payload formats that can be played."""

from receiver.codecs.h264 import payloads as h264
from receiver.codecs.h265 import payloads as h265
from receiver.codecs.payloads import PayloadFormat
from receiver.codecs.wrapped import payloads as wrapped

CODEC_FORMATS = (h264.PAYLOADS, h265.PAYLOADS)
# By name. MPEG-TS is asked first, since its sync byte is also the header of an H.264 SPS.
FORMATS: dict[str, PayloadFormat] = {each.name: each for each in (wrapped.PAYLOADS, *CODEC_FORMATS)}
DEFAULT_FORMAT = h264.PAYLOADS  # assumed where an SDP names a payload type and the packets do not tell
FORMAT_NAMES = " or ".join(each.name for each in CODEC_FORMATS)
