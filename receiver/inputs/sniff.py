"""Tells files apart by their first bytes."""

from __future__ import annotations

from enum import StrEnum

from receiver.codecs import payload_kind
from receiver.codecs.formats import CODEC_FORMATS, FORMAT_NAMES
from receiver.codecs.payloads import START_CODE
from wire import sdp
from wire.capture.reader import is_capture
from wire.mpegts import framing

HEAD_BYTES = 256 << 10
_TS_REACH = 16 << 10  # for the first packet of a file that starts with something else
_TS_LEAST_PACKETS = 8
_MIN_UNITS_AFTER_A_CUT = 4


class FileKind(StrEnum):
    CAPTURE = "a capture"
    ANNEX_B = f"an {FORMAT_NAMES} Annex B stream"
    SDP = "an SDP file"
    MP4 = "an MP4 or QuickTime file"
    MATROSKA = "a Matroska or WebM file"
    MPEG_TS = "an MPEG-TS file"
    MPEG_PS = "an MPEG program stream"
    AVI = "an AVI file"
    FLV = "an FLV file"
    Y4M = "uncompressed video"
    ARCHIVE = "compressed with something other than gzip"
    EMPTY = "empty"
    UNKNOWN = f"not a pcap or pcapng capture, MPEG-TS, an {FORMAT_NAMES} Annex B stream or an SDP file"


CONTAINERS = (FileKind.MP4, FileKind.MATROSKA, FileKind.MPEG_PS, FileKind.AVI, FileKind.FLV)
# (offset, magic numbers)
_MAGICS = {
    FileKind.MP4: (4, (b"ftyp", b"moov", b"mdat", b"moof", b"styp", b"wide")),
    FileKind.MATROSKA: (0, (b"\x1a\x45\xdf\xa3",)),
    FileKind.MPEG_PS: (0, (b"\0\0\1\xba",)),
    FileKind.AVI: (8, (b"AVI LIST",)),
    FileKind.FLV: (0, (b"FLV\1",)),
    FileKind.Y4M: (0, (b"YUV4MPEG2",)),
    FileKind.ARCHIVE: (0, (b"PK\3\4", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh9", b"\x04\x22\x4d\x18")),
}


def _byte_stream_kind(head: bytes) -> FileKind | None:
    before, *pieces = head.split(START_CODE)
    units = [unit for piece in pieces if (unit := piece.rstrip(b"\0"))]
    survey = payload_kind.PayloadSurvey()
    for unit in units:
        survey.add(unit[:64])
    starts_cleanly = bool(units) and not before.strip(b"\0")
    if not starts_cleanly and len(units) < _MIN_UNITS_AFTER_A_CUT:
        return None
    opens_well = starts_cleanly and any(each.opens_byte_stream(units[0]) for each in CODEC_FORMATS)
    return FileKind.ANNEX_B if opens_well or survey.format() else None


def _is_transport_stream(head: bytes) -> bool:
    if len(head) > max(framing.STRIDES) and framing.whole_packets(head):
        return True
    found = framing.find_framing(head[:_TS_REACH], least=_TS_LEAST_PACKETS)
    # A run of one byte is padding.
    return found is not None and head[found.offset + 1] != head[found.offset + 3]


def sniff(head: bytes) -> FileKind:
    if not head:
        return FileKind.EMPTY
    if is_capture(head):
        return FileKind.CAPTURE
    for kind, (offset, magics) in _MAGICS.items():
        if head.startswith(magics, offset):
            return kind
    if _is_transport_stream(head):
        return FileKind.MPEG_TS
    return _byte_stream_kind(head) or (FileKind.SDP if sdp.is_sdp(head) else FileKind.UNKNOWN)
