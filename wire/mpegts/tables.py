"""The program association table and the program maps (H.222.0, 2.4.4)."""

from __future__ import annotations

import zlib
from typing import NamedTuple

PAT_PID = 0
MAX_SECTION_BYTES = 1024  # 2.4.4.5
_PAT_ID = 0
_PMT_ID = 2
_HEADER_BYTES = 8
_CRC_BYTES = 4
_STUFFING = 0xFF
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))

_REGISTRATION = 5  # a descriptor
_PRIVATE_DATA = 0x06
# Table 2-34, and the private types of ATSC, Blu-ray and GB/T 28181.
_VIDEO = {
    0x01: "MPEG-1 video",
    0x02: "MPEG-2 video",
    0x10: "MPEG-4 Visual",
    0x1B: "H.264",
    0x21: "JPEG 2000",
    0x24: "H.265",
    0x32: "JPEG XS",
    0x33: "H.266",
    0x35: "EVC",
    0x42: "AVS",
    0xD1: "Dirac",
    0xD2: "AVS2",
    0xD4: "AVS3",
    0xEA: "VC-1",
}
_AUDIO = {
    0x03: "MPEG audio",
    0x04: "MPEG audio",
    0x0F: "AAC",
    0x11: "AAC in LATM",
    0x80: "LPCM",
    0x81: "AC-3",
    0x82: "DTS",
    0x87: "E-AC-3",
    0x90: "G.711 A-law",
    0x91: "G.711 mu-law",
}
_REGISTERED_VIDEO = {b"HEVC": "H.265", b"AV01": "AV1", b"AV1G": "AV1", b"VP09": "VP9", b"VC-1": "VC-1"}
_REGISTERED_AUDIO = {b"Opus": "Opus", b"AC-3": "AC-3", b"EAC3": "E-AC-3", b"BSSD": "SMPTE 302M"}
_DVB_AUDIO = {0x6A: "AC-3", 0x7A: "E-AC-3", 0x7B: "DTS"}  # by descriptor (EN 300 468)


class ElementaryStream(NamedTuple):
    pid: int
    stream_type: int
    descriptors: tuple[tuple[int, bytes], ...] = ()  # tag and body

    def __str__(self) -> str:
        return f"{self.video or self.audio or f'stream type {self.stream_type:#04x}'} on PID {self.pid}"

    @property
    def registration(self) -> bytes:
        return next((body[:4] for tag, body in self.descriptors if tag == _REGISTRATION), b"")

    @property
    def video(self) -> str | None:
        """Its codec's name, if it is video."""
        return _VIDEO.get(self.stream_type) or _REGISTERED_VIDEO.get(self.registration)

    @property
    def audio(self) -> str | None:
        if self.stream_type != _PRIVATE_DATA:
            return _AUDIO.get(self.stream_type)
        by_descriptor = (_DVB_AUDIO[tag] for tag, _ in self.descriptors if tag in _DVB_AUDIO)
        return _REGISTERED_AUDIO.get(self.registration) or next(by_descriptor, None)

    @property
    def may_be_audio(self) -> bool:
        """In an M2TS file, FFmpeg declares AAC as private data and says no more."""
        return bool(self.audio) or (self.stream_type == _PRIVATE_DATA and not self.registration)


class Association(NamedTuple):
    """One section of the PAT."""

    version: int
    section: int
    map_pids: tuple[tuple[int, int], ...]  # program number and PID


class ProgramMap(NamedTuple):
    number: int
    streams: tuple[ElementaryStream, ...]


def crc(data: bytes) -> int:
    """Annex A. It is zlib's with the bits in the other order, and is 0 over a whole section."""
    reflected = zlib.crc32(data.translate(_REVERSED_BITS)) ^ 0xFFFF_FFFF
    return int.from_bytes(reflected.to_bytes(4, "little").translate(_REVERSED_BITS))


def split_sections(begun: bytes, payload: bytes, starts: bool) -> tuple[list[bytes], bytes]:
    """The sections that a packet's payload completes, and the one that it leaves begun. Loss shows in their CRC."""
    if not starts:
        return _whole_sections(begun + payload) if begun else ([], b"")
    first = 1 + payload[0]
    ended = _whole_sections(begun + payload[1:first])[0] if begun else []
    sections, begun = _whole_sections(payload[first:])
    return ended + sections, begun


def _whole_sections(data: bytes) -> tuple[list[bytes], bytes]:
    sections: list[bytes] = []
    while len(data) >= 3 and data[0] != _STUFFING:
        size = 3 + (int.from_bytes(data[1:3]) & 0xFFF)
        if size > MAX_SECTION_BYTES:
            return sections, b""
        if size > len(data):
            break
        sections.append(data[:size])
        data = data[size:]
    return sections, b"" if data[:1] == bytes([_STUFFING]) else data


def _body(section: bytes, table_id: int) -> bytes | None:
    """None unless it is of that table, intact and in force."""
    if len(section) < _HEADER_BYTES + _CRC_BYTES or section[0] != table_id or not section[5] & 1 or crc(section):
        return None
    return section[_HEADER_BYTES:-_CRC_BYTES]


def _field(data: bytes, at: int, bits: int) -> int:
    return int.from_bytes(data[at : at + 2]) & (1 << bits) - 1


def read_association(section: bytes) -> Association | None:
    if (body := _body(section, _PAT_ID)) is None:
        return None
    entries = ((_field(body, at, 16), _field(body, at + 2, 13)) for at in range(0, len(body) - 3, 4))
    programs = tuple(entry for entry in entries if entry[0])  # number 0 is the network's table
    return Association(version=section[5] >> 1 & 0x1F, section=section[6], map_pids=programs)


def read_program_map(section: bytes) -> ProgramMap | None:
    if (body := _body(section, _PMT_ID)) is None:
        return None
    streams = []
    at = 4 + _field(body, 2, 12)
    while at + 5 <= len(body):
        end = at + 5 + _field(body, at + 3, 12)
        descriptors = _descriptors(body[at + 5 : end])
        streams.append(ElementaryStream(pid=_field(body, at + 1, 13), stream_type=body[at], descriptors=descriptors))
        at = end
    return ProgramMap(number=_field(section, 3, 16), streams=tuple(streams))


def _descriptors(data: bytes) -> tuple[tuple[int, bytes], ...]:
    found = []
    at = 0
    while at + 2 <= len(data):
        end = at + 2 + data[at + 1]
        found.append((data[at], data[at + 2 : end]))
        at = end
    return tuple(found)
