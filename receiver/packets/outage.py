"""Works out how many packets an outage took, when the 16 bits of the sequence number cannot say."""

from __future__ import annotations

from collections import deque

from receiver.packets.packet import Packet
from wire import rtp

RATE_SECONDS = 30  # the packet rate is the mean over so long
# Sequence numbers that go on as if nothing was lost are most often a sender's pause. They count as whole wraps only if
# the packet rate says so within this share.
_WRAP_TOLERANCE = 0.15
_RATE_SWING = 3.0  # otherwise the rate may have been so many times higher in the outage


def clocks_agree(last: Packet, packet: Packet, clock_rate: int, slack: float = 0.5) -> bool:
    """Whether the sender's clock has moved on by as much as the receiver's."""
    waited = packet.arrival - last.arrival
    expected = last.timestamp + round(waited * clock_rate)
    return abs(rtp.ticks_between(expected, packet.timestamp)) / clock_rate < slack + 0.1 * waited


class PacketRate:
    def __init__(self) -> None:
        self._marks: deque[tuple[float, int]] = deque(maxlen=RATE_SECONDS)

    def mark(self, arrival: float, index: int) -> None:
        """About once a second."""
        self._marks.append((arrival, index))

    def step_across(self, last: Packet, highest: int, packet: Packet, clock_rate: int) -> int:
        """How far `packet` lies beyond `highest`, if the sender has only been out of reach; otherwise 0."""
        if not clocks_agree(last, packet, clock_rate):
            return 0
        waited = packet.arrival - last.arrival
        since, first = self._marks[0]
        expected = waited * (highest - first) / max(last.arrival - since, 0.5)
        step = (packet.seq - highest) % rtp.SEQUENCE_MODULUS
        wraps = max(round((expected - step) / rtp.SEQUENCE_MODULUS), 0)
        unwrapped = step + wraps * rtp.SEQUENCE_MODULUS
        if 0 < step <= rtp.MAX_MISORDER:
            return unwrapped if abs(unwrapped - expected) <= _WRAP_TOLERANCE * expected else step
        if unwrapped < rtp.SEQUENCE_MODULUS // 2:
            return unwrapped if unwrapped < max(rtp.MAX_DROPOUT * max(1.0, waited), _RATE_SWING * expected) else 0
        return unwrapped if unwrapped < _RATE_SWING * expected else 0
