"""Puts the segments of a capture's TCP connections back in order (RFC 9293).

Rules:
- Each direction is a stream of its own. Bytes that come twice count once.
- One whose SYN is not in the capture begins at the lowest of its first few segments.
- A hole is waited for, since the segment will be sent again. Once the peer has acknowledged it, only the capture has
  missed it, and it is soon given up.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from typing import Protocol

from wire import ip
from wire.datagram import Address
from wire.rtp import signed_distance

MAX_STREAMS = 1024  # the one that has been silent for longest gives way
MAX_HELD_SEGMENTS = 4096  # behind one stream's hole
MAX_HELD_BYTES = 32 << 20  # behind all holes
MAX_HOLE_SECONDS = 3.0
_ACKNOWLEDGED_HOLE_SECONDS = 0.1  # an acknowledgement may be captured before its segment
_OPENING_SECONDS = 0.05
_OPENING_SEGMENTS = 8
_MAX_WINDOW = 1 << 30  # RFC 7323, 2.3; a segment further off is another connection's

_HEADER = struct.Struct("!HHIIBB")
_LEAST_HEADER_BYTES = 20
_SYN = 0x02
_RESET = 0x04
_ACK = 0x10
_MODULUS = 1 << 32


class Reader(Protocol):
    is_wanted: bool  # once it is not, the stream is passed over

    def feed(self, data: bytes, follows_hole: bool, now: float) -> None: ...


class _Stream:
    """Offsets count from its first segment's sequence number, and do not wrap."""

    def __init__(self, reader: Reader, seq: int, is_open: bool) -> None:
        self.reader = reader
        self.first_seq = seq
        self.next = 0
        self.is_open = is_open  # `next` is known
        self.held: dict[int, tuple[bytes, int, float]] = {}  # by offset: the bytes, their number as sent, and when
        self.held_bytes = 0
        self.acknowledged = -math.inf
        self.follows_hole = False

    def offset(self, seq: int) -> int:
        return self.next + signed_distance(seq, self.first_seq + self.next, _MODULUS)

    @property
    def deadline(self) -> float:
        if not self.held:
            return math.inf
        since = next(iter(self.held.values()))[2]
        if not self.is_open:
            return since + _OPENING_SECONDS
        return since + (_ACKNOWLEDGED_HOLE_SECONDS if self.acknowledged > self.next else MAX_HOLE_SECONDS)

    def add(self, offset: int, data: bytes, size: int, now: float) -> None:
        if self.is_open and offset <= self.next:
            self._feed(offset, data, size, now)
            self.release(now)
        elif len(data) > len(self.held.get(offset, (b"",))[0]):
            self.held_bytes += len(data) - len(self.held.get(offset, (b"",))[0])
            self.held[offset] = data, size, now
            if len(self.held) >= (MAX_HELD_SEGMENTS if self.is_open else _OPENING_SEGMENTS):
                self.give_up(now)

    def _feed(self, offset: int, data: bytes, size: int, now: float) -> None:
        if offset + size <= self.next:
            return
        if fresh := data[self.next - offset :]:
            self.reader.feed(fresh, self.follows_hole, now)
        self.follows_hole = len(data) < size  # cut by the snap length
        self.next = offset + size

    def release(self, now: float) -> None:
        for offset in sorted(self.held):
            if offset > self.next:
                return
            data, size, _ = self.held.pop(offset)
            self.held_bytes -= len(data)
            self._feed(offset, data, size, now)

    def give_up(self, now: float) -> None:
        """The first hole."""
        self.next = min(self.held)
        self.is_open = self.follows_hole = True
        self.release(now)


class TcpStreams:
    def __init__(self, new_reader: Callable[[Address, Address], Reader]) -> None:
        self.deadline = math.inf  # when `advance` next has something to do
        self._new_reader = new_reader
        self._streams: dict[tuple[Address, Address], _Stream] = {}  # the latest to be heard is last
        self._waiting: dict[_Stream, None] = {}

    def add(self, addresses: bytes, segment: bytes, size: int, now: float) -> None:
        """`size` is the segment's as it was sent."""
        if len(segment) < _LEAST_HEADER_BYTES:
            return
        source_port, target_port, seq, ack, words, flags = _HEADER.unpack_from(segment)
        start = 4 * (words >> 4)
        if not _LEAST_HEADER_BYTES <= start <= size or flags & _RESET:
            return
        source, target = ip.endpoints(addresses, source_port, target_port)
        if flags & _ACK and (other := self._streams.get((target, source))) and other.held:
            other.acknowledged = other.offset(ack)
            self.deadline = min(self.deadline, other.deadline)
        if not flags & _SYN and size == start:
            return
        seq += bool(flags & _SYN)
        stream = self._stream_of((source, target), seq, bool(flags & _SYN), now)
        if stream.reader.is_wanted:
            stream.add(stream.offset(seq), segment[start:], size - start, now)
        if stream.held:
            self._waiting[stream] = None
            self.deadline = min(self.deadline, stream.deadline)
            while sum(each.held_bytes for each in self._waiting) > MAX_HELD_BYTES:
                max(self._waiting, key=lambda each: each.held_bytes).give_up(now)

    def _stream_of(self, key: tuple[Address, Address], seq: int, is_syn: bool, now: float) -> _Stream:
        stream = self._streams.pop(key, None)
        if stream and (stream.offset(seq) != 0 if is_syn else abs(stream.offset(seq) - stream.next) > _MAX_WINDOW):
            self._end(stream, now)
            stream = None
        if len(self._streams) >= MAX_STREAMS:
            self._end(self._streams.pop(next(iter(self._streams))), now)
        self._streams[key] = stream or _Stream(self._new_reader(*key), seq, is_open=is_syn)
        return self._streams[key]

    def _end(self, stream: _Stream, now: float) -> None:
        while stream.held:
            stream.give_up(now)
        self._waiting.pop(stream, None)

    def advance(self, now: float, is_end: bool = False) -> None:
        for stream in self._waiting:
            while stream.held and (is_end or now >= stream.deadline):
                stream.give_up(now)
        self._waiting = {stream: None for stream in self._waiting if stream.held}
        self.deadline = min((stream.deadline for stream in self._waiting), default=math.inf)
