"""Reads one direction of a TCP connection for RTSP or SIP messages, and for RTP between them (RFC 2326, 10.12).

Unlike a client's parser it may start anywhere, and goes on after a hole: it looks for a message's first line, or for a
frame that the next one follows at once.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from wire.capture import signalling
from wire.datagram import Address, Datagram
from wire.ip import Addressed

MAX_SEARCHED_BYTES = 1 << 20  # of a connection that has shown neither, which is then something else
_FRAME_HEADER_BYTES = 4
_FRAME = rb"\$[\0-\x3f]..[\x80-\xbf]"  # its channel and length, and RTP's version
_FRAME_START = re.compile(_FRAME, re.DOTALL)
_ANY_START = re.compile(_FRAME + b"|" + signalling.FIRST_LINE.pattern, re.DOTALL)
_KEPT_BYTES = 1024  # where nothing was found, for a first line that has begun
_PORTS = 1 << 16


class InterleavedReader:
    """A channel's datagrams go to the target's port plus the channel's number, so that each is a flow of its own."""

    def __init__(
        self,
        source: Address,
        target: Address,
        on_datagram: Callable[[Addressed], None],
        messages: signalling.Signalling,
    ) -> None:
        self.is_wanted = True
        self._source = source
        self._target = target
        self._on_datagram = on_datagram
        self._messages = messages
        self._buffer = b""
        self._is_in_step = False
        self._searched: float = 0

    def feed(self, data: bytes, follows_hole: bool, now: float) -> None:
        if follows_hole:
            self._buffer = b""
            self._is_in_step = False
        buffer = self._buffer + data
        at = 0
        while at < len(buffer) and (after := self._step(buffer, at, now)) is not None:
            at = after
        self._buffer = buffer[at:]
        self._searched += len(data)
        if self._searched > MAX_SEARCHED_BYTES:
            self.is_wanted = False
            self._buffer = b""

    def _step(self, buffer: bytes, at: int, now: float) -> int | None:
        """Where to go on, or None to wait for more."""
        if not (found := _ANY_START.search(buffer, at)):
            return len(buffer) - _KEPT_BYTES if len(buffer) - at > _KEPT_BYTES else None
        start = found.start()
        if start > at:
            self._is_in_step = False
            return start
        if not _FRAME_START.match(buffer, at):
            return self._message(buffer, at, now)
        end = at + _FRAME_HEADER_BYTES + int.from_bytes(buffer[at + 2 : at + 4])
        if end > len(buffer):
            return self._better_start(buffer, at)
        if not self._is_in_step and end < len(buffer) and not _ANY_START.match(buffer, end):
            return at + 1 if len(buffer) - end >= _KEPT_BYTES else self._better_start(buffer, at)
        target = self._target[0], (self._target[1] + buffer[at + 1]) % _PORTS
        self._on_datagram((Datagram(buffer[at + _FRAME_HEADER_BYTES : end], now, None, self._source), target))
        self._note_found()
        return end

    def _better_start(self, buffer: bytes, at: int) -> int | None:
        """Bytes that only look like a frame's start may claim 64 KiB. Two frames in a row need not wait for that."""
        if self._is_in_step:
            return None
        for found in _FRAME_START.finditer(buffer, at + 1):
            start = found.start()
            end = start + _FRAME_HEADER_BYTES + int.from_bytes(buffer[start + 2 : start + 4])
            if end > found.end() and _FRAME_START.match(buffer, end):
                return start
        return None

    def _message(self, buffer: bytes, at: int, now: float) -> int | None:
        size = signalling.message_size(buffer[at : at + signalling.MAX_HEAD_BYTES])
        if size is None:
            return None if len(buffer) - at < signalling.MAX_HEAD_BYTES else at + 1
        if at + size > len(buffer):
            return None
        self._messages.add(buffer[at : at + size], self._source, self._target, now)
        self._note_found()
        return at + size

    def _note_found(self) -> None:
        self._is_in_step = True
        self._searched = -float("inf")
