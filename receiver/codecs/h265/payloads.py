"""Recognises H.265's RTP payloads (RFC 7798), and knows their headers."""

from __future__ import annotations

import re
from collections.abc import Mapping

from receiver.codecs.h265.syntax import SYNTAX
from receiver.codecs.nal.payload_headers import PayloadHeaders
from receiver.codecs.payloads import START_CODE, PayloadFormat, without_start_code
from wire import codecs
from wire.errors import InputError, UnsupportedError
from wire.h265 import nal
from wire.h265.sps import parse_sps

H265 = codecs.TITLES[codecs.H265]

_VPS_START = re.compile(rb"\x40\x01..\xff\xff", re.DOTALL)
_VPS_REACH = 32  # bytes; room for an aggregate's header, a delimiter and start codes
_SPS_HEADER = nal.nal_header(nal.SPS)
_SPS_BYTES = 512  # looked at
_SHORT_TYPES = (nal.VPS, nal.AUD)
_SHORT_BYTES = 160
_LEADING_TYPES = (0, nal.VPS, nal.AUD, nal.AGGREGATION)  # 0: a start code
_SEQUENCE_FIRST_BYTES = frozenset(each << 1 for each in (*_LEADING_TYPES, nal.SPS, nal.FRAGMENT))
_PLAUSIBLE_TYPES = nal.SLICE_TYPES | {*range(nal.VPS, nal.SUFFIX_SEI + 1), nal.AGGREGATION}
_CARRIER_TYPES = nal.SLICE_TYPES | {nal.AGGREGATION, nal.FRAGMENT, nal.PACI}
_TEMPORAL_ID_BITS = 0x07


class H265Payloads(PayloadHeaders):
    name = H265
    variants: Mapping[str, str] = {}

    def classify(self, payload: bytes) -> str | None:
        payload = without_start_code(self._first_part(payload))
        return H265 if nal.has_valid_header(payload) else None

    def _first_part(self, payload: bytes) -> bytes:
        """For a first fragment, the start of the unit. It is a start code where a byte stream has been cut up."""
        if nal.nal_type(payload) != nal.FRAGMENT or len(payload) <= nal.HEADER_BYTES:
            return payload
        header = self.header(payload)
        if self.continues(header):
            # The payload header of a byte stream's fragment has the second zero of its start code.
            return header[:1] + b"\1" if not header[1] and not self.unit_type(header) else header
        return SYNTAX.with_type(header, self.unit_type(header)) + payload[len(header) : _SPS_BYTES]

    def starts_sequence(self, payload: bytes) -> bool:
        if not payload or payload[0] not in _SEQUENCE_FIRST_BYTES:  # every packet of another codec is asked
            return False
        payload = self._first_part(payload)
        if nal.nal_type(payload) in _LEADING_TYPES and _VPS_START.search(payload, 0, _VPS_REACH):
            return True
        if not payload.startswith(_SPS_HEADER):
            return False
        try:
            parse_sps(payload[:_SPS_BYTES].split(START_CODE)[0])
        except InputError as error:
            return isinstance(error, UnsupportedError)  # so that the user is told why
        return True

    def carries_video(self, payload: bytes) -> bool:
        if not self.classify(payload):
            return False
        return nal.nal_type(payload) in _CARRIER_TYPES or START_CODE in payload[1:256]

    def opens_byte_stream(self, unit: bytes) -> bool:
        return nal.nal_type(unit) in (nal.VPS, nal.SPS, nal.AUD, nal.PREFIX_SEI) and nal.has_valid_header(unit)

    def claimed_header(self, payload: bytes) -> bytes:
        return self.header(bytes([payload[0] & nal.TYPE_MASK, payload[1] & _TEMPORAL_ID_BITS]) + payload[2:3])

    def is_plausible(self, header: bytes) -> bool:
        return self.unit_type(header) in _PLAUSIBLE_TYPES and nal.temporal_id(header) >= 0

    def is_too_long(self, header: bytes, payload_bytes: int) -> bool:
        return nal.nal_type(header) in _SHORT_TYPES and payload_bytes > _SHORT_BYTES


PAYLOADS: PayloadFormat = H265Payloads(SYNTAX)
