"""Remembers the packets whose turn has passed, to tell a duplicate or a latecomer from a sender's restart."""

from __future__ import annotations

from receiver.packets.packet import Fingerprint, Packet

MAX_PACKETS = 4096
DUPLICATE_SECONDS = 0.8  # a later copy may be a sender that starts again with the same numbers
LATE_SECONDS = 5.0

_GIVEN_UP: Fingerprint = (-1, b"")
_DAMAGED: Fingerprint = (-2, b"")
_NOTHING = (None, _GIVEN_UP, 0.0)


class History:
    """A ring, by unwrapped sequence number."""

    def __init__(self) -> None:
        self._ring: list[tuple[int | None, Fingerprint, float]] = [_NOTHING] * MAX_PACKETS

    def note(self, index: int, packet: Packet) -> None:
        fingerprint = _DAMAGED if packet.damage else packet.fingerprint()
        self._ring[index % MAX_PACKETS] = index, fingerprint, packet.arrival

    def note_run(self, run: list[Packet]) -> None:
        """Of intact packets whose numbers are unwrapped."""
        ring = self._ring
        for packet in run:
            ring[packet.seq % MAX_PACKETS] = packet.seq, packet.fingerprint(), packet.arrival

    def note_late(self, index: int, packet: Packet) -> None:
        """Unless the ring has gone round since."""
        if self._ring[index % MAX_PACKETS][0] == index:
            self.note(index, packet)

    def note_given_up(self, indices: range, now: float) -> None:
        for index in indices[-MAX_PACKETS:]:
            self._ring[index % MAX_PACKETS] = index, _GIVEN_UP, now

    def fingerprint(self, index: int) -> Fingerprint | None:
        """That of the intact packet that came under this number."""
        known, fingerprint, _ = self._ring[index % MAX_PACKETS]
        return fingerprint if known == index and fingerprint not in (_GIVEN_UP, _DAMAGED) else None

    def came_after(self, index: int, arrival: float) -> bool:
        known, fingerprint, own_arrival = self._ring[index % MAX_PACKETS]
        return known == index and fingerprint != _GIVEN_UP and own_arrival > arrival

    def was_given_up(self, index: int) -> bool:
        return self._ring[index % MAX_PACKETS][:2] == (index, _GIVEN_UP)

    def is_latecomer(self, index: int, packet: Packet) -> bool:
        return self.was_given_up(index) and packet.arrival - self._ring[index % MAX_PACKETS][2] < LATE_SECONDS

    def is_duplicate(self, index: int, packet: Packet) -> bool:
        known, fingerprint, arrival = self._ring[index % MAX_PACKETS]
        is_recent = known == index and packet.arrival - arrival < DUPLICATE_SECONDS
        return is_recent and fingerprint in (_DAMAGED, packet.fingerprint())
