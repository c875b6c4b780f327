"""Follows a sender of MPEG-TS or Annex B with no RTP. Its datagrams are numbered as they come, and nothing waits.

Rules:
- A sender is taken up when its datagrams show what they are, and the source before it has fallen silent.
- From then on all that it sends is the stream's, since a piece of a byte stream can look like anything.
- It is given up when it turns to RTP or to the other wrapping, or when it has fallen silent and another sends RTP.
"""

from __future__ import annotations

import logging
import math
from collections import deque

from receiver.codecs.bare_kind import WITNESSES, classify_bare, is_next_rtp, may_be_rtp
from receiver.codecs.wrapped.payloads import MPEG_TS
from receiver.packets.packet import Evidence, Origin, Packet
from receiver.packets.takeover import RESTART_SILENCE
from receiver.stats import Stats
from wire import rtp
from wire.datagram import Address, Datagram, word_sum
from wire.mpegts.framing import NULL_PACKET_START, STRIDES

log = logging.getLogger(__name__)

MAX_HELD = 64  # datagrams of a sender that is not yet taken up
_RECENT = 8  # datagrams among which a copy is looked for; the same counters come round after 16
_LEAST_COPY_BYTES = 100  # a delimiter or a parameter set in a datagram of its own is rightly the same each time
_COPY_SECONDS = 0.01  # in Annex B; so is a still picture, but later


class BareSource:
    def __init__(self, stats: Stats) -> None:
        self.kind: str | None = None  # None while no sender is followed
        self.is_watching = False  # it must be shown even the datagrams that look like RTP
        self._counts = stats.packets
        self._sender: Address | None = None
        self._heard = -math.inf
        self._seq = 0
        self._recent: deque[Datagram] = deque(maxlen=_RECENT)
        self._held: deque[tuple[Datagram, str | None]] = deque(maxlen=MAX_HELD)  # of one other sender

    def push(self, datagram: Datagram, rtp_heard: float) -> list[Packet] | None:
        """None if the datagram is RTP's matter."""
        if self.kind and datagram.source == self._sender and not self._has_changed(datagram):
            return self._numbered(datagram)
        packets = self._push_other(datagram, rtp_heard)
        self.is_watching = bool(self.kind or self._held)
        return packets

    def _push_other(self, datagram: Datagram, rtp_heard: float) -> list[Packet] | None:
        data = datagram.payload
        is_busy = datagram.arrival < max(self._heard, rtp_heard) + RESTART_SILENCE
        if self.kind and not is_busy and may_be_rtp(data) and not self._held_from(datagram.source):
            self.kind = None
        if not rtp.is_rtcp(data) and (kind := self._recognise(datagram)) and not is_busy:
            return self._take_up(kind)
        if self.kind:
            self._counts["invalid"] += 1
            return []
        return None

    def take_back(self) -> Datagram | None:
        """The first packet of a sender that has turned to RTP, which was taken for part of the byte stream."""
        if self.kind or not self._recent:
            return None
        last = self._recent[-1]
        self._recent.clear()
        return last if self._heard == -math.inf and may_be_rtp(last.payload) else None

    def _held_from(self, sender: Address | None) -> bool:
        return any(kind and each.source == sender for each, kind in self._held)

    def _has_changed(self, datagram: Datagram) -> bool:
        has_changed = is_next_rtp(self._recent[-1].payload, datagram.payload)
        if datagram.arrival > self._heard + RESTART_SILENCE:
            kind, is_sure = classify_bare(datagram.payload)
            has_changed |= is_sure and kind != self.kind
        if has_changed:
            self.kind = None
            self._heard = -math.inf
        return has_changed

    def _recognise(self, datagram: Datagram) -> str | None:
        held = self._held
        if held and (held[-1][0].source != datagram.source or is_next_rtp(held[-1][0].payload, datagram.payload)):
            held.clear()
        kind, is_sure = (None, False) if _is_damaged(datagram) else classify_bare(datagram.payload)
        if kind or held:
            held.append((datagram, kind))
        return kind if is_sure or sum(each == kind for _, each in held) >= WITNESSES else None

    def _take_up(self, kind: str) -> list[Packet]:
        held = [each for each, _ in self._held if each.arrival > self._heard]
        log.info("the stream is %s, with no RTP", kind)
        self._counts["invalid"] -= min(len(held) - 1, self._counts["invalid"])  # they were taken for that
        self.kind = kind
        self._sender = held[-1].source
        self._held.clear()
        self._recent.clear()
        packets = [packet for each in held for packet in self._numbered(each)]
        packets[0].restarts = True
        return packets

    def _is_copy(self, datagram: Datagram) -> bool:
        data = datagram.payload
        if len(data) < _LEAST_COPY_BYTES or not (same := [each for each in self._recent if each.payload == data]):
            return False
        if self.kind == MPEG_TS:
            return data.count(NULL_PACKET_START) < len(data) // max(STRIDES)
        return datagram.arrival - same[-1].arrival < _COPY_SECONDS

    def _numbered(self, datagram: Datagram) -> list[Packet]:
        data = datagram.payload
        self._heard = datagram.arrival
        if not data or self._is_copy(datagram):
            self._counts["duplicate"] += 1
            return []
        self._recent.append(datagram)
        self._seq += 1
        damage = Evidence() if _is_damaged(datagram) else None
        self._counts["intact"] += not damage
        packet = Packet(
            data=data,
            arrival=datagram.arrival,
            marker=False,
            payload_type=0,
            seq=self._seq,
            timestamp=0,
            ssrc=0,
            payload=data,
            payload_offset=0,
            damage=damage,
            origin=Origin.BARE,
        )
        return [packet]


def _is_damaged(datagram: Datagram) -> bool:
    if datagram.sent_sum is None:
        return datagram.bad_fcs
    return word_sum(datagram.payload) != datagram.sent_sum
