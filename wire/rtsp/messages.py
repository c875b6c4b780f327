"""RTSP's messages, and the packets interleaved with them on a TCP connection (RFC 2326, 10.12). No I/O."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from wire import rtp, sdp
from wire.errors import MalformedError

MAX_HEAD_BYTES = 16 << 10
MAX_BODY_BYTES = sdp.MAX_BYTES
MAX_STRAY_BYTES = 1 << 20  # in a row; a frame that lost its header is 64 KiB at most
MAX_KNOWN_SOURCES = 8
_MAX_FIRST_LINE_BYTES = 2048
_MAX_USUAL_CHANNEL = 31
_INTERLEAVED = ord("$")
_FRAME_HEADER_BYTES = 4
_PADDING = re.compile(rb"[\r\n\0]*")  # some cameras leave a body's last bytes out of its length
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_STATUS = rb"RTSP/[0-9.]{1,5} {1,9}([0-9]{3})"
_METHODS = rb"OPTIONS|DESCRIBE|ANNOUNCE|SETUP|PLAY|PLAY_NOTIFY|PAUSE|RECORD|TEARDOWN|[GS]ET_PARAMETER|REDIRECT|PING"
_START = re.compile(rb"\$|%s|(%s) {1,9}\S{1,2000} {1,9}RTSP/[0-9]" % (_STATUS, _METHODS))
_STATUS_OR_RTP = re.compile(rb"%s|\$(?=...[\x80-\xbf].{7}(....))" % _STATUS, re.DOTALL)  # with the SSRC


class Interleaved(NamedTuple):
    channel: int
    payload: bytes


@dataclass(frozen=True)
class Message:
    status: int | None  # None for a request from the server
    headers: tuple[tuple[str, str], ...]  # names in lower case
    body: bytes = b""
    method: str = field(default="", compare=False)  # of a request

    @property
    def is_success(self) -> bool:
        return self.status is not None and 200 <= self.status < 300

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


def _headers(head: bytes) -> tuple[tuple[str, str], ...]:
    _, *lines = re.split(r"\r?\n", re.sub(r"\r?\n[ \t]+", " ", head.decode(errors="replace")))
    pairs = (line.partition(":") for line in lines)
    return tuple((name.strip().lower(), value.strip()) for name, _, value in pairs)


def _message(buffer: bytes, start: re.Match[bytes]) -> tuple[Message | None, int]:
    """With where it ends, or with where it starts if it is not all here."""
    at = start.start()
    if not (blank := _END_OF_HEAD.search(buffer, at, at + MAX_HEAD_BYTES)):
        if len(buffer) - at >= MAX_HEAD_BYTES:
            raise MalformedError("the reply is not RTSP")
        return None, at
    headers = _headers(buffer[at : blank.start()])
    length = dict(reversed(headers)).get("content-length") or "0"
    if not re.fullmatch(r"[0-9]{1,9}", length) or int(length) > MAX_BODY_BYTES:
        raise MalformedError(f"a reply's length is not a number up to {MAX_BODY_BYTES}")
    end = blank.end() + int(length)
    if end > len(buffer):
        return None, at
    status = int(start[1]) if start[1] else None
    return Message(status, headers, buffer[blank.end() : end], method=(start[2] or b"").decode()), end


class Parser:
    """Skips stray bytes, such as the frames without a header that a Canon VB-H47 sends.

    They may hold a `$`, and a frame may be shorter than it says. So a frame is believed unless a certain start lies
    within it: a status line, or a header whose packet has an SSRC that has come before.
    """

    def __init__(self) -> None:
        self.stray_bytes = 0
        self._buffer = b""
        self._strays_in_a_row = 0
        self._has_begun = False
        self._ssrcs: deque[bytes] = deque(maxlen=MAX_KNOWN_SOURCES)

    def feed(self, data: bytes) -> Iterator[Message | Interleaved]:
        buffer = self._buffer + data
        at = 0
        while at < len(buffer):
            item: Message | Interleaved | None = None
            if buffer[at] == _INTERLEAVED:
                item, end = self._frame(buffer, at)
            elif start := _START.match(buffer, at):
                item, end = _message(buffer, start)
            else:
                end = self._next_start(buffer, at)
            if end == at:
                break
            if item is not None:
                self._has_begun = True
                self._strays_in_a_row = 0
                yield item
            elif not _PADDING.fullmatch(buffer, at, end):
                self._count_strays(end - at)
            at = end
        self._buffer = buffer[at:]

    def _count_strays(self, count: int) -> None:
        self.stray_bytes += count
        self._strays_in_a_row += count
        if self._strays_in_a_row > MAX_STRAY_BYTES:
            raise MalformedError("what the server sends is no longer RTSP")

    def _next_start(self, buffer: bytes, at: int) -> int:
        start = _START.search(buffer, at)
        if not self._has_begun:
            skipped = buffer[at : start.start() if start else len(buffer)].lstrip(b"\r\n\0")
            if skipped.startswith(b"HTTP/"):
                raise MalformedError("the server speaks HTTP, not RTSP")
            if _END_OF_HEAD.search(skipped) or self._strays_in_a_row + len(skipped) >= MAX_HEAD_BYTES:
                raise MalformedError("the reply is not RTSP")
        return start.start() if start else max(at, len(buffer) - _MAX_FIRST_LINE_BYTES)

    def _frame(self, buffer: bytes, at: int) -> tuple[Interleaved | None, int]:
        """With where to go on. That is `at` if more bytes must come first."""
        first = at + _FRAME_HEADER_BYTES
        end = first + int.from_bytes(buffer[at + 2 : first])
        if len(buffer) < min(end, first + 1):
            return None, at
        is_rtp = end > first and buffer[first] & 0xC0 == rtp.VERSION_BITS
        is_usual_channel = buffer[at + 1] <= _MAX_USUAL_CHANNEL
        is_known = buffer[first + 8 : first + 12] in self._ssrcs
        if self._strays_in_a_row:
            is_plausible = is_rtp and (is_usual_channel or is_known)
        else:
            is_plausible = is_rtp or is_usual_channel
        if not is_plausible:
            return None, at + 1
        may_be_cut = end < len(buffer) and buffer[end] != _INTERLEAVED
        if (may_be_cut or not is_known) and (inner := self._certain_start(buffer, at + 1, end)):
            return None, inner
        if end > len(buffer):
            return None, at
        payload = buffer[first:end]
        if is_rtp and not is_known and len(payload) >= rtp.HEADER.size and not rtp.is_rtcp(payload):
            self._ssrcs.append(payload[8:12])
        return Interleaved(buffer[at + 1], payload), end

    def _certain_start(self, buffer: bytes, first: int, end: int) -> int | None:
        for match in _STATUS_OR_RTP.finditer(buffer, first, end + _FRAME_HEADER_BYTES + rtp.HEADER.size):
            if match.start() < end and (match[1] or match[2] in self._ssrcs):
                return match.start()
        return None
