"""H.265's NAL units and RTP payloads (RFC 7798), as the shared depacketizer and assembler need to know them."""

from __future__ import annotations

import re
from typing import NamedTuple

from receiver.codecs.nal.syntax import NalSyntax, Role, SliceIdentity
from wire.h265 import nal
from wire.h265.parameter_sets import ParameterSets, is_vps

_WRAPPED_FRAGMENT = re.compile(rb"\0\0\0?\x01(?=\x62)")
_PACI_HEADER_BYTES = 4
_DONL_BYTES = 2
_SIZE_BYTES = 2
_ROLES = {
    **dict.fromkeys(nal.SLICE_TYPES, Role.SLICE),
    **dict.fromkeys(nal.PARAMETER_SET_TYPES, Role.PARAMETER_SET),
    **dict.fromkeys((nal.END_OF_SEQUENCE, nal.END_OF_STREAM), Role.END_OF_SEQUENCE),
    **dict.fromkeys((nal.FILLER, nal.SUFFIX_SEI), Role.TRAILER),
    nal.PREFIX_SEI: Role.SEI,
}


class _Segment(NamedTuple):
    first_mb: int
    picture: object
    pps_id: int
    bidirectional: bool = False
    # A field is a picture of its own, and there are no redundant slices.
    parity: int = 0
    frame_num: int = 0
    redundant: bool = False


class _Sets(ParameterSets):
    @property
    def has_pps(self) -> bool:
        return bool(self.pps)

    def identify_after(self, previous: SliceIdentity | None, data: bytes) -> SliceIdentity | None:
        if (header := self.glance(data)) is None:
            return None
        address = header.slice_segment_address
        pps_id = header.pps.pps_pic_parameter_set_id
        if header.dependent_slice_segment_flag:
            if previous is None:
                return _Segment(address, None, pps_id)
            return _Segment(address, previous.picture, pps_id, previous.bidirectional)
        picture = (header.nal_unit_type, header.temporal_id, header.slice_pic_order_cnt_lsb)
        whole = self.first_header([data]) if header.sps.sps_max_num_reorder_pics else None
        return _Segment(address, picture, pps_id, bidirectional=whole is not None and whole.is_reordered)

    def starts_after(self, previous: SliceIdentity, slices: list[bytes]) -> list[int]:
        return []  # H.265's slices seldom fit a packet


def _unwrap(payload: bytes) -> bytes:
    """A fragment behind a start code, or the payload of a PACI packet (RFC 7798, 4.4.4)."""
    if found := _WRAPPED_FRAGMENT.match(payload):
        return payload[found.end() :]
    if nal.nal_type(payload) != nal.PACI or len(payload) < _PACI_HEADER_BYTES:
        return payload
    extension_bytes = (payload[2] & 1) << 4 | payload[3] >> 4
    return bytes([payload[2] & 0xFE | payload[0] & 1, payload[1]]) + payload[_PACI_HEADER_BYTES + extension_bytes :]


def _sizes_add_up(aggregate: bytes) -> bool:
    """An empty first unit looks like a decoding order number of 0."""
    at = nal.HEADER_BYTES
    while at + _SIZE_BYTES <= len(aggregate):
        at += _SIZE_BYTES + int.from_bytes(aggregate[at : at + _SIZE_BYTES])
    return at == len(aggregate)


def has_decoding_order_number(payload: bytes) -> bool:
    """Only an SDP is meant to tell (RFC 7798, 4.4.1), but a VPS shows it too, since its constant bits lie later."""
    after = nal.HEADER_BYTES + _DONL_BYTES
    if nal.nal_type(payload) == nal.AGGREGATION:
        return is_vps(payload[after + _SIZE_BYTES :]) and not _sizes_add_up(payload)
    return not is_vps(payload) and is_vps(payload[: nal.HEADER_BYTES] + payload[after:])


def _is_other_layer(data: bytes) -> bool:
    """Or no unit at all: a header alone is what is left where a start code follows it."""
    if len(data) <= nal.HEADER_BYTES:
        return nal.nal_type(data) not in (nal.END_OF_SEQUENCE, nal.END_OF_STREAM)
    return nal.layer_id(data) > 0


SYNTAX = NalSyntax(
    header_bytes=nal.HEADER_BYTES,
    type_shift=1,
    type_mask=nal.UNSPECIFIED,
    aggregate_type=nal.AGGREGATION,
    fragment_type=nal.FRAGMENT,
    slice_types=nal.SLICE_TYPES,
    opening_types=frozenset({nal.VPS, nal.AUD}),
    reserved_types=frozenset(range(nal.PACI, nal.UNSPECIFIED + 1)),
    wrapper_types=frozenset({0, nal.PACI}),
    unwrap=_unwrap,
    suspect_types=frozenset({nal.VPS, nal.AGGREGATION}),
    is_interleaved=has_decoding_order_number,
    roles=tuple(_ROLES.get(nal_type, Role.IGNORED) for nal_type in range(nal.UNSPECIFIED + 1)),
    is_other_layer=_is_other_layer,
    is_keyframe=lambda data: nal.nal_type(data) in nal.IRAP_TYPES,
    new_sets=_Sets,
    packets_to_alias=1,  # nothing tells two IDR pictures apart
    interleaved_advice="the stream has decoding order numbers (DONL); set the sender to sprop-max-don-diff=0",
    no_sets_advice="H.265 slices came, but not their parameter sets (VPS, SPS, PPS); give the sender's SDP with --sdp",
)
