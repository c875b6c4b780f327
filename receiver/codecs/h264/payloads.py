"""Recognises H.264's RTP payloads (RFC 6184), and knows their headers."""

from __future__ import annotations

import re
from collections.abc import Mapping

from receiver.codecs.h264.syntax import SYNTAX
from receiver.codecs.nal.payload_headers import PayloadHeaders
from receiver.codecs.payloads import PayloadFormat, without_start_code
from wire.codecs import looks_like_h265
from wire.errors import InputError, UnsupportedError
from wire.h264 import nal
from wire.h264.sps import parse_sps

H264 = "H.264"
INTERLEAVED = "H.264 in interleaved mode"

_FRAGMENTED_TYPES = (0, 1, 5, 6, 7, 8, 9, 12, 14, 20, 24)  # 0: a start code, cut up as if it were a NAL unit
_SPS_START = re.compile(rb"[\x27\x47\x67][\x2c\x42\x4d\x58\x64\x6e\x7a\xf4]")  # its header, and a profile
_SPS_REACH = 32  # bytes; room for an aggregate's header, a delimiter and start codes
_SHORT_TYPES = (nal.SPS, nal.PPS, nal.AUD)
_SHORT_BYTES = 160
_PLAUSIBLE_TYPES = (nal.SLICE, nal.IDR, nal.SEI, nal.FILLER, nal.STAP_A, *_SHORT_TYPES)
_FU_RESERVED_BIT = 0x20
_F_AND_TYPE = nal.FORBIDDEN_BIT | nal.TYPE_MASK


def _is_nal_header(byte: int) -> bool:
    """H.264, 7.4.1: some types must be reference data, and some must not."""
    nal_type = byte & nal.TYPE_MASK
    is_reference = bool(byte & nal.REF_IDC_MASK)
    if nal_type in (nal.IDR, nal.SPS, nal.PPS):
        return is_reference
    return nal_type in (1, 6, 9, 14, 20) or (nal_type in (10, 11, 12) and not is_reference)


def _is_aggregate(payload: bytes, at: int) -> bool:
    """`at` is where the first unit's size stands."""
    first = without_start_code(payload[at + 2 : at + 12])
    if not first or not _is_nal_header(first[0]):
        return False
    while at + 2 < len(payload) and (size := int.from_bytes(payload[at : at + 2])):
        at += 2 + size
    return at <= len(payload)


def _is_interleaved(payload: bytes) -> bool:
    nal_type = payload[0] & nal.TYPE_MASK
    if nal_type == nal.STAP_B:
        return _is_aggregate(payload, 3)
    if nal_type in (nal.MTAP16, nal.MTAP24):
        return int.from_bytes(payload[3:5]) <= len(payload)
    is_first_fragment = nal_type == nal.FU_B and bool(payload[1] & nal.FU_START)
    return is_first_fragment and payload[1] & nal.TYPE_MASK in _FRAGMENTED_TYPES


class H264Payloads(PayloadHeaders):
    name = H264
    variants: Mapping[str, str] = {INTERLEAVED: SYNTAX.interleaved_advice}

    def classify(self, payload: bytes) -> str | None:
        payload = without_start_code(payload)
        if len(payload) < 2 or payload[0] & nal.FORBIDDEN_BIT:
            return None
        if looks_like_h265(payload):
            return None
        nal_type = payload[0] & nal.TYPE_MASK
        if nal_type == nal.STAP_A:
            return H264 if _is_aggregate(payload, 1) else None
        if nal_type == nal.FU_A:
            return H264 if payload[1] & nal.TYPE_MASK in _FRAGMENTED_TYPES else None
        if _is_interleaved(payload):
            return INTERLEAVED
        return H264 if _is_nal_header(payload[0]) else None

    def starts_sequence(self, payload: bytes) -> bool:
        if len(payload) > 2 and payload[0] & nal.TYPE_MASK == nal.FU_A and payload[1] & nal.FU_START:
            payload = bytes([payload[0] & nal.REF_IDC_MASK | payload[1] & nal.TYPE_MASK]) + payload[2:]
        if not payload or payload[0] & _F_AND_TYPE not in (0, nal.SPS, nal.AUD, nal.STAP_A):
            return False
        if looks_like_h265(payload) or not (found := _SPS_START.search(payload, 0, _SPS_REACH)):
            return False
        start = found.start()
        if start and payload[start - 2] and not payload.endswith(nal.START_CODE, 0, start):
            return False  # neither a length nor a start code comes before it
        try:
            parse_sps(payload[start : start + 256].split(nal.START_CODE)[0])
        except InputError as error:
            return isinstance(error, UnsupportedError) and not start  # so that the user is told why
        return True

    def carries_video(self, payload: bytes) -> bool:
        if len(payload) < 2:
            return False
        if payload[0] & nal.TYPE_MASK in (0, nal.SLICE, nal.IDR, nal.STAP_A, nal.FU_A):
            return True
        return nal.START_CODE in payload[1:256]  # a whole byte stream in one packet

    def opens_byte_stream(self, unit: bytes) -> bool:
        return bool(unit) and unit[0] & _F_AND_TYPE in (nal.SPS, nal.AUD, nal.SEI)

    def claimed_header(self, payload: bytes) -> bytes:
        return self.header(bytes([payload[0] & ~nal.FORBIDDEN_BIT, payload[1] & ~_FU_RESERVED_BIT]))

    def is_plausible(self, header: bytes) -> bool:
        return header[-1] & nal.TYPE_MASK in _PLAUSIBLE_TYPES

    def is_too_long(self, header: bytes, payload_bytes: int) -> bool:
        return header[0] & nal.TYPE_MASK in _SHORT_TYPES and payload_bytes > _SHORT_BYTES


PAYLOADS: PayloadFormat = H264Payloads(SYNTAX)
