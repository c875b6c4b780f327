"""Keeps another session's video out of ours.

live555 before 2015.05.03, as in older Reolink cameras, goes on sending a closed session's packets to whichever
connection gets its socket's number. SETUP's reply names our SSRC, but other cameras name one that they never use. So:

- Until the named SSRC comes, others are held for a short time. If it does not come, they are played.
- Once it has come, the sources that ran beside it are dropped for good.
- A source that begins after ours has stopped is ours under a new name.
- If SETUP names none, the same goes for the source that begins at about the sequence number in PLAY's RTP-Info.
"""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Callable

from wire import rtp
from wire.datagram import Datagram

log = logging.getLogger(__name__)

HOLD_SECONDS = 1.0
MAX_HELD_BYTES = 4 << 20
MAX_SOURCES = 16
MAX_SEQ_ERROR = 32  # a live stream goes on while the reply to PLAY is made


class SsrcFilter:
    """Packets of other types than `payload_types`, such as RTX and FEC, have SSRCs of their own, and all pass."""

    def __init__(
        self, named: frozenset[int], payload_types: frozenset[int], holds: bool, deliver: Callable[[Datagram], None]
    ) -> None:
        self.is_misnamed = False
        self._named = {ssrc.to_bytes(4) for ssrc in named}
        self._payload_types = payload_types
        self._deliver = deliver
        self._ours: bytes | None = None
        self._announced_seq: int | None = None
        self._first_seqs: dict[bytes, int] = {}  # of the sources that came since our latest packet
        self._foreign: deque[bytes] = deque(maxlen=MAX_SOURCES)
        self._is_holding = holds
        self._held: list[Datagram] = []
        self._held_bytes = 0

    def push(self, datagram: Datagram) -> None:
        data = datagram.payload
        ssrc = data[8:12]
        if ssrc == self._ours:
            if self._first_seqs:
                self._choose(ssrc)
            self._deliver(datagram)
        elif len(data) < rtp.HEADER.size or data[1] & 0x7F not in self._payload_types:
            self._deliver(datagram)
        elif ssrc in self._named:
            self._choose(ssrc)
            self._deliver(datagram)
        elif ssrc not in self._foreign:
            self._push_unknown(datagram, ssrc)

    def announce(self, first_seq: int | None) -> None:
        """What the reply to PLAY says."""
        if self._named:
            return
        self._announced_seq = first_seq
        if first_seq is None:
            self._stop_holding()
        self._choose_announced()

    def advance(self, now: float) -> None:
        if self._held and now - self._held[0].arrival >= HOLD_SECONDS:
            self.is_misnamed = True
            self._stop_holding()

    def _stop_holding(self) -> None:
        self._is_holding = False
        held, self._held = self._held, []
        for datagram in held:
            if datagram.payload[8:12] not in self._foreign:
                self._deliver(datagram)

    def _push_unknown(self, datagram: Datagram, ssrc: bytes) -> None:
        if ssrc not in self._first_seqs and len(self._first_seqs) < MAX_SOURCES:
            self._first_seqs[ssrc] = int.from_bytes(datagram.payload[2:4])
            self._choose_announced()
        if self._is_holding:
            self._held.append(datagram)
            self._held_bytes += len(datagram.payload)
            self.advance(math.inf if self._held_bytes > MAX_HELD_BYTES else datagram.arrival)
        else:
            self._deliver(datagram)

    def _choose_announced(self) -> None:
        if self._ours is not None or self._announced_seq is None:
            return
        for ssrc, seq in self._first_seqs.items():
            if abs(rtp.signed_distance(seq, self._announced_seq, rtp.SEQUENCE_MODULUS)) <= MAX_SEQ_ERROR:
                self._choose(ssrc)
                return

    def _choose(self, ssrc: bytes) -> None:
        others = [other for other in self._first_seqs if other != ssrc]
        if others and not self._foreign:
            log.info("source %#010x belongs to another session, and is ignored", int.from_bytes(others[0]))
        self._foreign.extend(others)
        self._first_seqs.clear()
        self._ours = ssrc
        self.is_misnamed = False
        self._stop_holding()
