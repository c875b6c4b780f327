"""A run of intact packets that is no part of the current sequence: another source, or the start of a new one."""

from __future__ import annotations

from collections import deque

from receiver.codecs.payload_kind import PayloadSurvey
from receiver.packets.packet import Packet
from wire.h264 import nal

MAX_BYTES = 4 << 20  # three pictures at well over 100 Mbit/s
MAX_PACKETS = 8192
RIVAL_SECONDS = 0.5  # running beside the current source for longer than this is no reordering
_CLEAR_PAYLOADS = 4


def _carries_video(payload: bytes) -> bool:
    """Audio can pass for parameter sets packet after packet, but not for these."""
    return len(payload) > 1 and payload[0] & 0x1F in (0, nal.SLICE, nal.IDR, nal.STAP_A, nal.FU_A)


class CandidateSource:
    def __init__(self, first: Packet) -> None:
        self.ssrc, self.payload_type = first.ssrc, first.payload_type
        self.packets: deque[Packet] = deque()
        self.survey = PayloadSurvey()
        self.heard = self._met = first.arrival
        self.pictures = 0  # since the current source was last heard
        self.is_rival = self.has_slices = False
        self.is_rewind = False  # the current source has used these sequence numbers for other packets
        self.is_retyped = False  # the current source, under another payload type
        self._bytes = 0
        self._timestamp: int | None = None

    def add(self, packet: Packet) -> int:
        """Returns how many older packets had to make room."""
        self.packets.append(packet)
        self._bytes += len(packet.data)
        self.heard = packet.arrival
        self.survey.add(packet.payload)
        self.has_slices = self.has_slices or _carries_video(packet.payload)
        self.pictures += packet.timestamp != self._timestamp
        self._timestamp = packet.timestamp
        dropped = 0
        while self._bytes > MAX_BYTES or len(self.packets) > MAX_PACKETS:
            self._bytes -= len(self.packets.popleft().data)
            dropped += 1
        return dropped

    @property
    def has_sequence_start(self) -> bool:
        return self.survey.has_sequence_start

    def is_clear(self) -> bool:
        return self.survey.payloads >= _CLEAR_PAYLOADS

    def ended_before(self, other: CandidateSource) -> bool:
        return self.heard <= other._met

    def interrupted(self) -> None:
        """The current source has been heard again."""
        self.pictures = 0
        self.is_rival = self.is_rival or (self.heard - self._met > RIVAL_SECONDS and self.is_clear())

    def take(self, packet: Packet) -> Packet:
        self.packets.remove(packet)
        self._bytes -= len(packet.data)
        return packet

    def drop(self, before: float) -> int:
        dropped = 0
        while self.packets and self.packets[0].arrival < before:
            self._bytes -= len(self.packets.popleft().data)
            dropped += 1
        return dropped
