"""Rebuilds lost packets from repair packets.

Media packets are only kept. Arithmetic starts when a repair packet covers one that is missing: the others are taken out
of its sum, and what is left is an equation in the missing ones.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from wire import rtp, tag
from wire.errors import MalformedError
from wire.fec import gf256, packet
from wire.fec.equations import Equations

KEEP_SECONDS = 3.0  # the encoder's window, the pause before its last repair packets, and the link's jitter
MAX_KEPT_PACKETS = 2 * packet.MAX_SPAN  # of each source
MAX_SOURCES = 8
MAX_UNKNOWNS = 128  # a quarter of the longest window
# Work is counted in the bytes of the rows that it goes through, and is earned by the media that came. Each packet pays
# for a quarter of the longest window, which keeps up with a loss of one in five.
ROWS_PER_PACKET = 128
MAX_SAVED_WORK = 256 << 20  # enough for the most unknowns
_ROW_OVERHEAD_BYTES = 1000  # what Python spends on a row, however short
_PASSES_PER_UNKNOWN = 3


@dataclass(slots=True)
class _Kept:
    data: bytes
    time: float
    symbol: bytes = b""  # made when it is first needed
    tag_holds: bool = False  # known once there is a symbol


class Decoder:
    """Both methods return the packets that could be rebuilt, each checked by its digest and its tag.

    `now` is in seconds, on a clock that does not step.
    """

    def __init__(self) -> None:
        self._sources: dict[bytes, _Source] = {}

    def add_media(self, data: bytes, now: float) -> list[bytes]:
        """Takes an RTP packet as it was sent. Leave out one that is known to be damaged, and it will be rebuilt."""
        if not rtp.HEADER.size <= len(data) <= packet.MAX_MEDIA_BYTES:
            return []
        source = self._sources.get(data[8:12]) or self._new_source(data[8:12], now)
        return source.add_media(data, now)

    def add_repair(self, data: bytes, now: float) -> list[bytes]:
        """A damaged or malformed one is ignored."""
        source = self._sources.get(data[4:8])
        if source is None:
            return []
        try:
            repair = packet.parse(data)
        except MalformedError:
            return []
        return source.add_repair(repair, now)

    def _new_source(self, ssrc: bytes, now: float) -> _Source:
        sources = self._sources
        if len(sources) >= MAX_SOURCES:  # stray packets must not push out a running stream
            for source in sources.values():
                source.expire(now)
            del sources[min(sources, key=lambda each: len(sources[each].kept))]
        sources[ssrc] = _Source(int.from_bytes(ssrc))
        return sources[ssrc]


class _Source:
    def __init__(self, ssrc: int) -> None:
        self.kept: dict[int, _Kept] = {}  # by sequence number
        self._order: deque[int] = deque()  # the same numbers, oldest first
        self._ssrc = ssrc
        self._equations = Equations()
        self._allowed_work = 0
        self._all_tagged = False

    def add_media(self, data: bytes, now: float) -> list[bytes]:
        seq = data[2] << 8 | data[3]
        if known := self.kept.get(seq):
            if known.data[4:8] != data[4:8]:  # another timestamp: the sender has restarted
                self.kept.clear()
                self._order.clear()
                self._equations = Equations()
            elif known.data == data or (self._all_tagged and tag.find(data) is None):
                return []
        if self._allowed_work < MAX_SAVED_WORK:
            self._allowed_work += ROWS_PER_PACKET * (len(data) + _ROW_OVERHEAD_BYTES)
        self._keep(seq, data, now)
        self.expire(now)
        if seq not in self._equations.unknowns or not (symbol := self._symbol(seq)):
            return []
        solved = self._equations.add([seq], np.ones(1, np.uint8), gf256.matrix([symbol], len(symbol))[0], now)
        solved.pop(seq, None)
        return self._rebuilt(solved, now)

    def add_repair(self, repair: packet.Repair, now: float) -> list[bytes]:
        self.expire(now)
        self._all_tagged = repair.all_tagged
        seqs = [(repair.first_seq + offset) & 0xFFFF for offset in repair.offsets]
        missing = len(seqs) - len(self.kept.keys() & seqs)
        rows = repair.offsets[-1] + 1 + _PASSES_PER_UNKNOWN * len(self._equations.unknowns)
        work = rows * (max(len(repair.symbol), self._equations.width) + _ROW_OVERHEAD_BYTES)
        if not 0 < missing <= MAX_UNKNOWNS or work > self._allowed_work:
            return []
        self._allowed_work -= work
        symbols = [b""] * (repair.offsets[-1] + 1)
        unknown = {}  # sequence numbers, by offset
        for offset, seq in zip(repair.offsets, seqs, strict=True):
            symbols[offset] = self._symbol(seq)
            if not symbols[offset]:
                unknown[offset] = seq
        if len(unknown) > MAX_UNKNOWNS or max(map(len, symbols)) > len(repair.symbol):
            return []
        coefficients = packet.coefficients(repair.first_seq, repair.key)
        rest = gf256.combine_repeating(coefficients, gf256.matrix(symbols, len(repair.symbol)))
        rest[: len(repair.symbol)] ^= np.frombuffer(repair.symbol, np.uint8)
        solved = self._equations.add(list(unknown.values()), coefficients.take(list(unknown), mode="wrap"), rest, now)
        while len(self._equations.unknowns) > MAX_UNKNOWNS:
            self._equations.give_up_oldest()
        return self._rebuilt(solved, now)

    def expire(self, now: float) -> None:
        too_old = now - KEEP_SECONDS
        order = self._order
        while order and (len(order) > MAX_KEPT_PACKETS or self.kept[order[0]].time < too_old):
            del self.kept[order.popleft()]
        unknowns = self._equations.unknowns
        while unknowns and next(iter(unknowns.values())) < too_old:
            self._equations.give_up_oldest()

    def _keep(self, seq: int, data: bytes, now: float) -> None:
        if seq not in self.kept:
            self._order.append(seq)
        self.kept[seq] = _Kept(data, now)

    def _symbol(self, seq: int) -> bytes:
        """Empty if the packet is missing, or turns out to be damaged."""
        kept = self.kept.get(seq)
        if kept is None:
            return b""
        if not kept.symbol:
            kept.symbol = packet.to_symbol(kept.data)
            kept.tag_holds = tag.find(kept.data) is not None
        if self._all_tagged and not kept.tag_holds:
            return b""
        return kept.symbol

    def _rebuilt(self, solved: dict[int, bytes], now: float) -> list[bytes]:
        packets = []
        for seq, symbol in solved.items():
            try:
                data = self._checked(seq, symbol)
            except MalformedError:
                self._equations = Equations()  # one of them was wrong, and may have spread to any other
                continue
            self._keep(seq, data, now)
            packets.append(data)
        return packets

    def _checked(self, seq: int, symbol: bytes) -> bytes:
        data = packet.from_symbol(symbol, self._ssrc, seq)
        rtp.parse(data)
        if self._all_tagged and tag.find(data) is None:
            raise MalformedError(f"rebuilt packet {seq} of source {self._ssrc:#010x} fails its tag")
        return data
