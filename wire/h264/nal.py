"""NAL units (7.3.1). A NAL unit is bytes, from its header byte on, escaped."""

from __future__ import annotations

from wire import annex_b, bits

# nal_unit_type (Table 7-1)
SLICE = 1
PARTITION_A = 2
PARTITION_B = 3
PARTITION_C = 4
IDR = 5
SEI = 6
SPS = 7
PPS = 8
AUD = 9
END_OF_SEQUENCE = 10
END_OF_STREAM = 11
FILLER = 12

# Types that exist only in RTP payloads (RFC 6184, 5.2)
STAP_A = 24
STAP_B = 25
MTAP16 = 26
MTAP24 = 27
FU_A = 28
FU_B = 29
FU_START, FU_END = 0x80, 0x40  # in the FU header (RFC 6184, 5.8)

FORBIDDEN_BIT = 0x80
REF_IDC_MASK = 0x60
TYPE_MASK = 0x1F

START_CODE = annex_b.START_CODE
split_annex_b = annex_b.split_annex_b
escape = bits.escape
unescape = bits.unescape


def nal_type(nal: bytes) -> int:
    """nal_unit_type, or 0 (unspecified) for no bytes."""
    return nal[0] & TYPE_MASK if nal else 0
