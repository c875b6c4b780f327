"""The packets that were sent lately, from which NACKs are answered at a bounded rate."""

from __future__ import annotations

import math
from collections import OrderedDict
from dataclasses import dataclass

HISTORY_SECONDS = 5.0  # several times the receiver's default --heal
MAX_HISTORY_PACKETS = 8192
MAX_HISTORY_BYTES = 4 << 20  # four seconds at 8 Mbit/s
MIN_RESEND_INTERVAL = 0.01  # a duplicated request, or several receivers', is answered once
MAX_RESENDS = 10
# Each byte sent earns this much for resending. On a congested line, more would only add to the loss.
RESEND_SHARE = 0.5
MAX_RESEND_CREDIT = 1 << 20


@dataclass(slots=True)
class _Sent:
    packet: bytes
    time: float
    resends: int = 0
    resent_at: float = -math.inf


def _key(ssrc: int, seq: int) -> bytes:
    return ssrc.to_bytes(4) + seq.to_bytes(2)


class History:
    def __init__(self) -> None:
        self._sent: OrderedDict[bytes, _Sent] = OrderedDict()  # oldest first
        self._bytes = 0
        self._credit = 0.0

    def remember(self, packet: bytes, now: float) -> None:
        key = packet[8:12] + packet[2:4]
        if replaced := self._sent.pop(key, None):
            self._bytes -= len(replaced.packet)
        self._sent[key] = _Sent(packet, now)
        self._bytes += len(packet)
        while len(self._sent) > MAX_HISTORY_PACKETS or self._bytes > MAX_HISTORY_BYTES:
            _, oldest = self._sent.popitem(last=False)
            self._bytes -= len(oldest.packet)
        self._credit = min(self._credit + RESEND_SHARE * len(packet), MAX_RESEND_CREDIT)

    def has(self, ssrc: int, seq: int) -> bool:
        return _key(ssrc, seq) in self._sent

    def resend(self, ssrc: int, seq: int, now: float) -> bytes | None:
        """The packet exactly as it was, which an ordinary receiver takes for a late one. None if a limit forbids it."""
        sent = self._sent.get(_key(ssrc, seq))
        if sent is None or now - sent.time > HISTORY_SECONDS or len(sent.packet) > self._credit:
            return None
        if sent.resends >= MAX_RESENDS or now - sent.resent_at < MIN_RESEND_INTERVAL:
            return None
        sent.resends += 1
        sent.resent_at = now
        self._credit -= len(sent.packet)
        return sent.packet
