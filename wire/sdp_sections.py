"""The lines and sections of a session description (RFC 8866), however it was saved or typed."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass, field

_LINE = re.compile(r"([a-z])\s*=\s*(.*)", re.IGNORECASE)
MEDIA = re.compile(r"(\S+)\s+([0-9]{1,9})(?:/[0-9]+)?\s+(\S+)(.*)")
_SOURCE_FMTP = re.compile(r"[0-9]+\s+fmtp:(.*)", re.IGNORECASE)
NUMBER = re.compile(r"[0-9]{1,5}")


@dataclass
class Section:
    media: str = ""
    host: str | None = None
    attributes: list[tuple[str, str]] = field(default_factory=list)

    def values(self, name: str) -> list[str]:
        return [value for key, value in self.attributes if key == name]

    def first(self, name: str) -> str | None:
        return next(iter(self.values(name)), None)

    @property
    def rtcp_port(self) -> int | None:
        number = NUMBER.match(self.first("rtcp") or "")
        return int(number[0]) if number and int(number[0]) <= 0xFFFF else None

    def by_payload_type(self, name: str) -> dict[int, str]:
        found: dict[int, str] = {}
        for value in self.values(name):
            if number := NUMBER.match(value):
                key, rest = int(number[0]), value[number.end() :].strip()
                found[key] = f"{found[key]};{rest}" if key in found else rest
        return found


def _text(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # what PowerShell's `>` writes
        return data.decode("utf-16", "replace")
    if len(data) > 3 and data[0] and data[2] and not (data[1] or data[3]):
        return data.decode("utf-16-le", "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def read_lines(data: bytes) -> list[tuple[str, str]]:
    text = _text(data).translate({0xFEFF: None, 0x200B: None, 0: None, 0x1A: None})
    matches = (_LINE.fullmatch(line.strip()) for line in re.split(r"[\r\n]+", text))
    return [(match[1].lower(), match[2]) for match in matches if match]


def read_sections(data: bytes) -> list[Section]:
    """The session's own lines, then a section for each medium."""
    sections = [Section()]
    for kind, value in read_lines(data):
        if kind == "m":
            sections.append(Section(value))
        elif kind == "c" and len(words := value.split()) >= 3:
            sections[-1].host = words[2].partition("/")[0].strip("[]")
        elif kind == "a":
            name, _, rest = (part.strip() for part in value.partition(":"))
            if name.lower() == "ssrc" and (fmtp := _SOURCE_FMTP.match(rest)):  # may hold the sets (RFC 6184, 8.2.1)
                name, rest = "fmtp", fmtp[1]
            sections[-1].attributes.append((name.lower(), rest))
    return sections


def format_parameters(fmtp: str) -> dict[str, str]:
    pairs = re.findall(r"([\w-]{1,64})\s*=\s*((?:[^;\s,]|\s*,\s*)*)", fmtp)
    return {name.lower(): value.strip("\"'") for name, value in pairs}
