"""RTSP's messages, and the packets interleaved with them on a TCP connection (RFC 2326, 10.12). No I/O."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from wire import sdp
from wire.errors import MalformedError

MAX_HEAD_BYTES = 16 << 10
MAX_BODY_BYTES = sdp.MAX_BYTES
_INTERLEAVED = ord("$")
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_STATUS_LINE = re.compile(r"RTSP/[0-9.]+ +([0-9]{3}).*")
_REQUEST_LINE = re.compile(r"[A-Z_]+ +\S+ +RTSP/[0-9.]+ *")


class Interleaved(NamedTuple):
    channel: int
    payload: bytes


@dataclass(frozen=True)
class Message:
    status: int | None  # None for a request from the server
    headers: tuple[tuple[str, str], ...]  # names in lower case
    body: bytes = b""

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.headers if key == name]

    def get(self, name: str) -> str:
        return next(iter(self.all(name)), "")


def parameters(header: str) -> dict[str, str]:
    """Of a Transport or Session header."""
    pairs = (part.partition("=") for part in header.split(";"))
    return {name.strip().lower(): value.strip() for name, _, value in pairs}


def build(first_line: str, headers: Mapping[str, str]) -> bytes:
    lines = [first_line, *(f"{name}: {value}" for name, value in headers.items())]
    return ("\r\n".join(re.sub(r"[\r\n]", "", line) for line in lines) + "\r\n\r\n").encode()


def interleave(channel: int, payload: bytes) -> bytes:
    return bytes([_INTERLEAVED, channel]) + len(payload).to_bytes(2) + payload


def _parse_head(head: bytes) -> Message:
    first, *lines = re.split(r"\r?\n", re.sub(r"\r?\n[ \t]+", " ", head.decode(errors="replace")))
    status = _STATUS_LINE.fullmatch(first)
    if not status and not _REQUEST_LINE.fullmatch(first):
        raise MalformedError(
            "the server speaks HTTP, not RTSP" if first.startswith("HTTP/") else "the reply is not RTSP"
        )
    pairs = (line.partition(":") for line in lines)
    headers = tuple((name.strip().lower(), value.strip()) for name, _, value in pairs)
    return Message(int(status[1]) if status else None, headers)


class Parser:
    def __init__(self) -> None:
        self._buffer = b""

    def feed(self, data: bytes) -> Iterator[Message | Interleaved]:
        buffer = self._buffer + data
        at = 0
        while at < len(buffer):
            if buffer[at] == _INTERLEAVED:
                end = at + 4 + int.from_bytes(buffer[at + 2 : at + 4])
                if end > len(buffer):
                    break
                yield Interleaved(buffer[at + 1], buffer[at + 4 : end])
            elif buffer[at] in b"\r\n\0":  # some cameras leave a body's last bytes out of its length
                end = at + 1
            elif blank := _END_OF_HEAD.search(buffer, at, at + MAX_HEAD_BYTES):
                head = _parse_head(buffer[at : blank.start()])
                length = head.get("content-length") or "0"
                if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > MAX_BODY_BYTES:
                    raise MalformedError(f"a reply's length is not a number up to {MAX_BODY_BYTES}")
                end = blank.end() + int(length)
                if end > len(buffer):
                    break
                yield Message(head.status, head.headers, buffer[blank.end() : end])
            elif len(buffer) - at >= MAX_HEAD_BYTES:
                raise MalformedError("the reply is not RTSP")
            else:
                break
            at = end
        self._buffer = buffer[at:]
