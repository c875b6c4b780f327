"""A run of intact packets that is no part of the current sequence: another source, or the start of a new one."""

from __future__ import annotations

from collections import deque

from receiver.codecs.payload_kind import PayloadSurvey
from receiver.packets.packet import Packet

MAX_BYTES = 4 << 20  # three pictures at well over 100 Mbit/s
MAX_PACKETS = 8192
RIVAL_SECONDS = 0.5  # running beside the current source for longer than this is no reordering
_CLEAR_PAYLOADS = 4


class CandidateSource:
    def __init__(self, first: Packet) -> None:
        self.ssrc = first.ssrc
        self.payload_type = first.payload_type
        self.packets: deque[Packet] = deque()
        self.survey = PayloadSurvey()
        self.first_arrival = first.arrival
        self.last_arrival = first.arrival
        self.pictures = 0  # since the current source was last heard
        self.is_rival = False  # it has been running beside the current source
        self.is_rewind = False  # the current source has used these sequence numbers for other packets
        self.is_retyped = False  # the current source, under another payload type
        self._bytes = 0
        self._timestamp: int | None = None

    def add(self, packet: Packet) -> int:
        """Returns how many older packets were dropped: to make room, or since they were of another format."""
        self.packets.append(packet)
        self._bytes += len(packet.data)
        self.last_arrival = packet.arrival
        if packet.timestamp != self._timestamp:
            self.pictures += 1
        self._timestamp = packet.timestamp
        has_changed = self.survey.add(packet.payload)
        most = min(self.survey.payloads, MAX_PACKETS) if has_changed else MAX_PACKETS
        dropped = 0
        while self._bytes > MAX_BYTES or len(self.packets) > most:
            self._bytes -= len(self.packets.popleft().data)
            dropped += 1
        return dropped

    def is_clear(self) -> bool:
        """Whether enough has come to tell what it is."""
        return self.survey.payloads >= _CLEAR_PAYLOADS

    def ended_before(self, other: CandidateSource) -> bool:
        return self.last_arrival <= other.first_arrival

    def interrupt(self) -> None:
        """The current source has been heard again."""
        self.pictures = 0
        if self.last_arrival - self.first_arrival > RIVAL_SECONDS and self.is_clear():
            self.is_rival = True

    def take(self, packet: Packet) -> Packet:
        self.packets.remove(packet)
        self._bytes -= len(packet.data)
        return packet

    def take_before(self, arrival: float) -> list[Packet]:
        taken = []
        while self.packets and self.packets[0].arrival < arrival:
            taken.append(self.packets.popleft())
            self._bytes -= len(taken[-1].data)
        return taken
