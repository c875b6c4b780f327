"""NAL units (7.3.1). A NAL unit is bytes, from its two header bytes on, escaped."""

from __future__ import annotations

# nal_unit_type (Table 7-1). Below 16, an even type is not referred to by pictures of its own temporal sub-layer.
TRAIL_N = 0
TRAIL_R = 1
TSA_N = 2
TSA_R = 3
STSA_N = 4
STSA_R = 5
RADL_N = 6
RADL_R = 7
RASL_N = 8
RASL_R = 9
BLA_W_LP = 16
BLA_W_RADL = 17
BLA_N_LP = 18
IDR_W_RADL = 19
IDR_N_LP = 20
CRA = 21
VPS = 32
SPS = 33
PPS = 34
AUD = 35
END_OF_SEQUENCE = 36
END_OF_STREAM = 37
FILLER = 38
PREFIX_SEI = 39
SUFFIX_SEI = 40
UNSPECIFIED = 63

# Types that exist only in RTP payloads (RFC 7798, 4.4)
AGGREGATION = 48
FRAGMENT = 49
PACI = 50

IDR_TYPES = frozenset({IDR_W_RADL, IDR_N_LP})
BLA_TYPES = frozenset({BLA_W_LP, BLA_W_RADL, BLA_N_LP})
IRAP_TYPES = IDR_TYPES | BLA_TYPES | {CRA}  # intra random access points
RASL_TYPES = frozenset({RASL_N, RASL_R})  # leading pictures that may refer to what came before their IRAP picture
LEADING_TYPES = RASL_TYPES | {RADL_N, RADL_R}
SLICE_TYPES = frozenset(range(RASL_R + 1)) | IRAP_TYPES
SUB_LAYER_NON_REFERENCE_TYPES = frozenset({TRAIL_N, TSA_N, STSA_N, RADL_N, RASL_N})
PARAMETER_SET_TYPES = frozenset({VPS, SPS, PPS})

HEADER_BYTES = 2
FORBIDDEN_BIT = 0x80
TYPE_MASK = 0x7E  # in the first byte
_VALID_FIRST_BYTES = frozenset(
    each << 1 for each in (*SLICE_TYPES, *range(VPS, SUFFIX_SEI + 1), AGGREGATION, FRAGMENT, PACI)
)


def nal_type(nal: bytes) -> int:
    """nal_unit_type, or UNSPECIFIED for less than a header."""
    return nal[0] >> 1 & 0x3F if len(nal) >= HEADER_BYTES else UNSPECIFIED


def layer_id(nal: bytes) -> int:
    """nuh_layer_id. Only layer 0 is decoded."""
    return (nal[0] & 1) << 5 | nal[1] >> 3


def temporal_id(nal: bytes) -> int:
    """TemporalId, which is -1 in an invalid header."""
    return (nal[1] & 7) - 1


def has_valid_header(payload: bytes) -> bool:
    """Of a NAL unit or an RTP payload: no F bit, a known type, layer 0 and a temporal id."""
    return len(payload) >= HEADER_BYTES and payload[0] in _VALID_FIRST_BYTES and 1 <= payload[1] <= 7


def nal_header(nal_unit_type: int, temporal_id: int = 0) -> bytes:
    return bytes([nal_unit_type << 1, temporal_id + 1])
