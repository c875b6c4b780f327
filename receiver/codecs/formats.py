"""The payload formats that can be played."""

from receiver.codecs.h264 import payloads as h264
from receiver.codecs.h265 import payloads as h265
from receiver.codecs.payloads import PayloadFormat

# By name. The first is assumed where an SDP names a payload type and the packets do not tell.
FORMATS: dict[str, PayloadFormat] = {each.name: each for each in (h264.PAYLOADS, h265.PAYLOADS)}
DEFAULT_FORMAT = next(iter(FORMATS.values()))
FORMAT_NAMES = " or ".join(FORMATS)
