"""Tells H.264 from what is often mistaken for it, by a run of RTP payloads alone."""

from __future__ import annotations

import re
from collections import Counter

from wire.errors import InputError, UnsupportedError
from wire.h264 import nal
from wire.h264.sps import parse_sps

H264, HEVC, MPEG_TS, SRTP, INTERLEAVED = "H.264", "HEVC", "MPEG-TS", "SRTP", "H.264 in interleaved mode"
ADVICE = {
    HEVC: "the stream is HEVC (H.265); set the sender to H.264",
    MPEG_TS: "the stream is MPEG-TS in RTP; send H.264 straight in RTP (FFmpeg: -f rtp, not -f rtp_mpegts)",
    SRTP: "the payload looks encrypted (SRTP) or is not video; only plain RTP can be mended",
    INTERLEAVED: "the stream uses interleaved mode (packetization-mode=2); set the sender to mode 0 or 1",
}

_TS_PACKET_BYTES, _TS_SYNC = 188, 0x47
# Random bytes pass for H.264 about one time in eight, so a clear majority is asked for.
_MAJORITY = 0.7
_MIN_RANDOM_PAYLOADS, _MIN_RANDOM_LEADS = 16, 12
_BESIDE_AN_SPS = 0.25  # the share that will do once a valid SPS has come
_FRAGMENTED_TYPES = (0, 1, 5, 6, 7, 8, 9, 12, 14, 20, 24)  # 0: a start code, cut up as if it were a NAL unit
_SPS_START = re.compile(rb"[\x27\x47\x67][\x2c\x42\x4d\x58\x64\x6e\x7a\xf4]")  # its header, and a profile
_SPS_REACH = 32  # bytes; room for an aggregate's header, a delimiter and start codes


def starts_sequence(payload: bytes) -> bool:
    """Whether the payload leads with a valid sequence parameter set, however it is wrapped."""
    if len(payload) > 2 and payload[0] & 0x1F == nal.FU_A and payload[1] & nal.FU_START:
        payload = bytes([payload[0] & 0x60 | payload[1] & 0x1F]) + payload[2:]
    if not payload or payload[0] & 0x9F not in (0, nal.SPS, nal.AUD, nal.STAP_A):
        return False
    if not (found := _SPS_START.search(payload, 0, _SPS_REACH)):
        return False
    start = found.start()
    if start and payload[start - 2] and not payload.endswith(nal.START_CODE, 0, start):
        return False  # neither a length nor a start code comes before it
    try:
        parse_sps(payload[start : start + 256].split(nal.START_CODE)[0])
    except InputError as error:
        return isinstance(error, UnsupportedError) and not start  # so that the user is told why
    return True


def _is_nal_header(byte: int) -> bool:
    """H.264, 7.4.1: some types must be reference data, and some must not."""
    nal_type, referenced = byte & 0x1F, byte & 0x60
    if nal_type in (5, 7, 8):
        return bool(referenced)
    return nal_type in (1, 6, 9, 14, 20) or (nal_type in (10, 11, 12) and not referenced)


def _aggregates(payload: bytes, at: int) -> bool:
    first = payload[at + 2 : at + 12].removeprefix(b"\0\0\0\1").removeprefix(nal.START_CODE)
    if not first or not _is_nal_header(first[0]):
        return False
    while at + 2 < len(payload) and (size := int.from_bytes(payload[at : at + 2])):
        at += 2 + size
    return at <= len(payload)


def _is_hevc(payload: bytes) -> bool:
    """RFC 7798, 1.1.4: layer 0 and a small temporal id. An H.264 slice header hardly ever starts so."""
    nal_type = payload[0] >> 1
    known = nal_type <= 9 or 16 <= nal_type <= 21 or 32 <= nal_type <= 40 or nal_type in (48, 49)
    return known and not payload[0] & 1 and 1 <= payload[1] <= 4


def classify(payload: bytes) -> str | None:
    """What one payload looks like."""
    if payload.startswith((b"\0\0\1", b"\0\0\0\1")):
        payload = payload[payload.index(1) + 1 :]
    if len(payload) < 2:
        return None
    if len(payload) % _TS_PACKET_BYTES == 0 and set(payload[::_TS_PACKET_BYTES]) == {_TS_SYNC}:
        return MPEG_TS
    nal_type = payload[0] & 0x1F
    if payload[0] & 0x80:
        return None
    if _is_hevc(payload) and payload[0] != 6:  # an H.264 SEI starts as an HEVC TSA picture does
        return HEVC
    if nal_type == 24:
        return H264 if _aggregates(payload, 1) else None
    if nal_type == 28:
        return H264 if payload[1] & 0x1F in _FRAGMENTED_TYPES else None
    if nal_type == 25:
        return INTERLEAVED if _aggregates(payload, 3) else None
    if nal_type in (26, 27):
        return INTERLEAVED if int.from_bytes(payload[3:5]) <= len(payload) else None
    if nal_type == 29:
        return INTERLEAVED if payload[1] & nal.FU_START and payload[1] & 0x1F in _FRAGMENTED_TYPES else None
    return H264 if _is_nal_header(payload[0]) else None


class PayloadSurvey:
    def __init__(self) -> None:
        self.payloads = 0
        self._votes: Counter[str | None] = Counter()
        self._leads: set[int] = set()
        self._continuations = 0
        self.has_sequence_start = False

    def add(self, payload: bytes) -> None:
        if payload:
            self.payloads += 1
            self._votes[classify(payload)] += 1
            self._leads.add(payload[0])
            self._continuations += payload[0] & 0x1F == nal.FU_A and payload[1:2] < b"\x80"
            self.has_sequence_start = self.has_sequence_start or starts_sequence(payload)

    def kind(self) -> str | None:
        """One of this module's names, or None while nothing is clear."""
        votes, needed = self._votes, max(1.0, _MAJORITY * self.payloads)
        # Interleaved mode goes on with FU-A after each FU-B, so its own types may be few.
        if votes[H264] + votes[INTERLEAVED] >= needed:
            return INTERLEAVED if votes[INTERLEAVED] > 0.3 * (self.payloads - self._continuations) else H264
        for kind in (HEVC, MPEG_TS):
            if votes[kind] >= needed:
                return kind
        looks_random = self.payloads >= _MIN_RANDOM_PAYLOADS and len(self._leads) >= _MIN_RANDOM_LEADS
        if self.has_sequence_start and (not looks_random or votes[H264] >= _BESIDE_AN_SPS * self.payloads):
            return H264
        return SRTP if looks_random else None
