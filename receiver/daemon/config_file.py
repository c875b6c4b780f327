"""Reads the TOML file: settings at the top, and a `[streams.NAME]` table for each stream."""

from __future__ import annotations

import codecs
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from receiver.daemon.options import DAEMON_OPTIONS, OPTIONS, STREAM_OPTIONS
from receiver.daemon.values import nearest
from wire.errors import InputError

FORMAT_VERSION = 1
MAX_BYTES = 1 << 20
MAX_STREAMS = 64  # a worker process each; beyond it, run more daemons
MAX_NAME_LENGTH = 100

Settings = dict[str, Any]
_STREAM_KEYS = [option.key for option in STREAM_OPTIONS]
_DAEMON_KEYS = [option.key for option in DAEMON_OPTIONS]


@dataclass
class ConfigFile:
    common: Settings = field(default_factory=dict)
    streams: dict[str, Settings] = field(default_factory=dict)


def check_name(name: str) -> str:
    if not name.strip() or name in (".", "..") or len(name) > MAX_NAME_LENGTH or not name.isprintable():
        raise InputError(f"{name[:40]!r} cannot name a stream: use 1 to {MAX_NAME_LENGTH} printable characters")
    return name


def _decode(data: bytes) -> str:
    """TOML is UTF-8, but Windows' editors and shells write a BOM, or UTF-16."""
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8: save the file as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _syntax_hint(line: str) -> str:
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return "; use straight quotes, not curly ones"
    if re.search("[\u00a0\u200b\ufeff]", line):
        return "; the line holds a no-break or invisible space"
    if line.startswith("```"):
        return "; remove the ``` lines that came with the copied text"
    if "\\" in line:
        return "; put a value with backslashes in single quotes"
    if re.match(r"""[^=#]+=\s*[^"'\s\[{]""", line):
        return "; text goes in quotes, and so does a number with a unit"
    return ""


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # The line itself is not quoted, since it may hold a password.
        at = re.search(r"line ([0-9]+)", str(error))
        hint = _syntax_hint(text.split("\n")[int(at[1]) - 1]) if at else ""
        raise InputError(f"not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: a value is too long or too deeply nested") from None


def _settings(table: dict[str, Any], stream: str | None) -> Settings:
    place = "" if stream is None else f" in stream {stream!r}"
    known = _STREAM_KEYS if stream is not None else [*OPTIONS, "version", "streams"]
    settings: Settings = {}
    for written, value in table.items():
        key = written.replace("_", "-")
        if stream is not None and key in (*_DAEMON_KEYS, "version"):
            raise InputError(f"{written!r}{place} is for the whole daemon: move it above the first [streams.NAME]")
        if stream is None and key == "stream" and isinstance(value, dict | list):
            raise InputError("unknown table 'stream'; the nearest known is 'streams', as in [streams.NAME]")
        if key not in known:
            raise InputError(
                f"unknown key {written[:60]!r}{place}; the nearest known is {nearest(key.lower(), known)!r}"
            )
        if key in settings:
            raise InputError(f"{key!r} is set twice{place}")
        if isinstance(value, dict):
            raise InputError(
                f"{written!r}{place} is a key, not a table: write {key} = {OPTIONS[key].metavar or 'true'}"
            )
        settings[key] = OPTIONS[key].parse(value, f"{written}{place}")
    return settings


def parse(data: bytes) -> ConfigFile:
    if len(data) > MAX_BYTES:
        raise InputError(f"longer than the limit of {MAX_BYTES >> 20} MiB")
    document = _parse_toml(_decode(data))
    version = document.pop("version", FORMAT_VERSION)
    if str(version).removesuffix(".0") != str(FORMAT_VERSION):
        raise InputError(f"version {version!r} is not known; this rtpmend reads version {FORMAT_VERSION}")
    tables = document.pop("streams", {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError("each stream needs a table with its name, such as [streams.door]")
    if len(tables) > MAX_STREAMS:
        raise InputError(f"{len(tables)} streams are more than the limit of {MAX_STREAMS}")
    common = _settings(document, None)
    return ConfigFile(common, {check_name(name): _settings(table, name) for name, table in tables.items()})


def read(path: str) -> ConfigFile:
    try:
        with Path(path).open("rb") as file:
            return parse(file.read(MAX_BYTES + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
