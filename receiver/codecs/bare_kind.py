"""Tells MPEG-TS and Annex B in a datagram that has no RTP header."""

from __future__ import annotations

from receiver.codecs.formats import CODEC_FORMATS
from receiver.codecs.wrapped.payloads import ANNEX_B, MPEG_TS
from receiver.codecs.wrapped.splitter import begins_unit
from wire import rtp
from wire.annex_b import split_annex_b
from wire.mpegts import framing

WITNESSES = 3  # datagrams that must look alike, where none alone is proof
_LEAST_SYNCS = 4  # in a datagram that starts inside a packet


def may_be_rtp(data: bytes) -> bool:
    return len(data) >= rtp.HEADER.size and data[0] & 0xC0 == rtp.VERSION_BITS


def is_next_rtp(earlier: bytes, later: bytes) -> bool:
    """Whether they are two packets of one RTP source, close together. Two pieces of a byte stream never seem so."""
    if not (may_be_rtp(earlier) and may_be_rtp(later)) or earlier[8:12] != later[8:12]:
        return False
    return 0 < (int.from_bytes(later[2:4]) - int.from_bytes(earlier[2:4])) % rtp.SEQUENCE_MODULUS < rtp.MAX_MISORDER


def classify_bare(data: bytes) -> tuple[str | None, bool]:
    """MPEG_TS, ANNEX_B or None; and whether this one datagram leaves no doubt."""
    if may_be_rtp(data):
        return None, False
    if framing.whole_packets(data):
        return MPEG_TS, len(data) > max(framing.STRIDES) or data[1:3] in (b"\x40\0", b"\x40\x11")  # a PAT, an SDT
    if found := framing.find_framing(data, least=_LEAST_SYNCS):
        is_behind_header = found.offset > 0 and not (len(data) - found.offset) % found.stride  # RTP's or SRT's
        return (None, False) if is_behind_header or found.offset >= found.stride else (MPEG_TS, True)
    units = split_annex_b(data)
    if not units or not all(any(each.classify(unit) for each in CODEC_FORMATS) or len(unit) < 3 for unit in units):
        return None, False
    starts_sequence = any(each.starts_sequence(unit) for each in CODEC_FORMATS for unit in units)
    if begins_unit(data):
        return ANNEX_B, starts_sequence
    # What comes before the first start code may be the end of a picture, or the header of some other protocol.
    return (ANNEX_B, True) if starts_sequence and data.find(b"\0\0\1") > 4 * rtp.HEADER.size else (None, False)
