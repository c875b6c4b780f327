"""H.264's NAL units and RTP payloads (RFC 6184), as the shared depacketizer and assembler need to know them."""

from __future__ import annotations

import re

from receiver.codecs.nal.syntax import NalSyntax, Role, SliceIdentity
from wire.h264 import nal
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parameter_sets import SliceIdentity as H264Identity

_FRAME_NUM_PERIOD = 16  # at the least
_WRAPPED_FRAGMENT = re.compile(rb"\0\0\0?\x01(?=[\x1c\x3c\x5c\x7c])")
_ROLES = {
    **dict.fromkeys((nal.SLICE, nal.IDR), Role.SLICE),
    **dict.fromkeys((nal.SPS, nal.PPS), Role.PARAMETER_SET),
    **dict.fromkeys((nal.PARTITION_A, nal.PARTITION_B, nal.PARTITION_C), Role.PARTITION),
    **dict.fromkeys((nal.END_OF_SEQUENCE, nal.END_OF_STREAM), Role.END_OF_SEQUENCE),
    nal.SEI: Role.SEI,
    nal.FILLER: Role.TRAILER,
}


class _Sets(ParameterSets):
    @property
    def has_pps(self) -> bool:
        return bool(self.pps)

    def identify_after(self, previous: SliceIdentity | None, data: bytes) -> SliceIdentity | None:
        return self.identify(data)

    def starts_after(self, previous: SliceIdentity, slices: list[bytes]) -> list[int]:
        return previous.starts_of_alike(slices) if isinstance(previous, H264Identity) else []


def _unwrap(payload: bytes) -> bytes:
    """A fragment behind a start code."""
    found = _WRAPPED_FRAGMENT.match(payload)
    return payload[found.end() :] if found else payload


SYNTAX = NalSyntax(
    header_bytes=1,
    type_shift=0,
    type_mask=nal.TYPE_MASK,
    aggregate_type=nal.STAP_A,
    fragment_type=nal.FU_A,
    slice_types=frozenset({nal.SLICE, nal.IDR}),
    opening_types=frozenset({nal.SPS, nal.AUD}),
    reserved_types=frozenset({0, 30, 31}),
    wrapper_types=frozenset({0}),
    unwrap=_unwrap,
    suspect_types=frozenset({nal.STAP_B, nal.MTAP16, nal.MTAP24, nal.FU_B}),
    is_interleaved=lambda payload: True,
    roles=tuple(_ROLES.get(nal_type, Role.IGNORED) for nal_type in range(nal.TYPE_MASK + 1)),
    is_keyframe=lambda data: nal.nal_type(data) == nal.IDR,
    new_sets=_Sets,
    packets_to_alias=_FRAME_NUM_PERIOD - 1,
    interleaved_advice="the stream uses interleaved mode (packetization-mode=2); set the sender to mode 0 or 1",
    no_sets_advice="H.264 slices came, but not their parameter sets (SPS and PPS); give the sender's SDP with --sdp",
)
