"""The fate of each packet of one sequence that does not simply come in its turn, and the counting of it.

A good packet whose turn has passed is handed on as late, if it is still missing or came damaged, and if it comes
within the time to heal. Indices are sequence numbers that do not wrap.
"""

from __future__ import annotations

from receiver.journal import Found, Way
from receiver.packets.gaps import Gap, Gaps
from receiver.packets.history import History
from receiver.packets.link import Link
from receiver.packets.packet import Origin, Packet

MAX_RECOVERED = 1024  # packets remembered as resent or rebuilt, whose originals may yet come


class Ledger:
    def __init__(self, link: Link) -> None:
        self.gaps = Gaps(max(link.settings.heal, link.settings.latency), link.stats)
        self.history = History()
        self.late: list[Packet] = []  # to be handed on
        self.lost = 0  # as a receiver report has it: a late packet is not lost, but a rebuilt one is (RFC 3550, 6.4.1)
        self._link = link
        self._counts = link.stats.packets
        self._recovered: dict[int, Origin] = {}

    def add_past(self, packet: Packet, index: int) -> bool:
        """True if it is a latecomer or a duplicate."""
        if (gap := self.gaps.get(index)) and gap.fits(packet.timestamp):
            self.add_late(packet, index, gap)
        elif self.history.is_latecomer(index, packet):
            self.history.note(index, packet)
            self._link.stats.recovery["too_late"] += 1
            self._note_copy(packet, index, gap=None, is_too_late=True)
            if packet.is_original:
                self.lost -= 1
        elif self.history.is_duplicate(index, packet):
            self.count_duplicate(packet, index)
        else:
            return False
        return True

    def add_late(self, packet: Packet, index: int, gap: Gap) -> None:
        if not gap.has_damaged_copy:
            self._counts["late"] += 1
            if packet.is_original:
                self.lost -= 1
        elif packet.origin is not Origin.FEC:
            self._counts["duplicate"] += 1
        self.history.note_late(index, packet)
        if packet.damage:
            self.gaps.note_damaged_copy(index, gap)
            return
        delay = packet.arrival - gap.noticed
        heal = self._link.settings.heal
        is_useful = heal > 0 and delay <= heal
        self._note_found(packet, index, gap, is_useful)
        self._link.stats.recovery["healed" if is_useful else "too_late"] += 1
        if is_useful:
            self._link.stats.heal_delays.observe(delay)
            self._hand_on_late(packet, index)

    def add_late_assumed(self, packet: Packet, index: int) -> None:
        """For an empty packet in place of one that was given up, and held no video."""
        gap = self.gaps.get(index)
        if gap and not gap.has_damaged_copy and packet.arrival - gap.noticed < self._link.settings.heal:
            self.gaps.forget(index)
            self._counts["lost"] += 1
            self._hand_on_late(packet, index)

    def _hand_on_late(self, packet: Packet, index: int) -> None:
        packet.seq = index
        packet.is_late = True
        self.late.append(packet)

    def note_in_time(self, packet: Packet, index: int, has_rival: bool) -> None:
        """For a good packet whose turn is yet to come. It `has_rival` if it displaces another."""
        gap = self.gaps.get(index)
        if packet.origin is Origin.ASSUMED:
            self.gaps.forget(index)
        elif gap or not packet.is_original:
            self._note_found(packet, index, gap, is_useful=True)
            if not packet.is_original and not has_rival:
                self.lost += 1

    def _note_found(self, packet: Packet, index: int, gap: Gap | None, is_useful: bool) -> None:
        """The first good copy of a packet that was overtaken, lost or damaged."""
        self._note_copy(packet, index, gap, is_too_late=not is_useful)
        if gap:
            self.gaps.fill(index, is_useful)
        if gap and (self._link.settings.retransmission or not gap.has_damaged_copy):
            self._link.latency.note_filled(gap.noticed, packet.arrival - gap.noticed)
        if not packet.is_original and not (gap and gap.has_damaged_copy):
            self._recovered[index] = packet.origin
            if len(self._recovered) > MAX_RECOVERED:
                del self._recovered[next(iter(self._recovered))]

    def _note_copy(self, packet: Packet, index: int, gap: Gap | None, is_too_late: bool) -> None:
        way = Way.REORDERED
        if self._link.resends.note_copy(index, packet, is_too_late):
            way = Way.RESENT
            self._link.stats.recovery["resent"] += 1
        elif packet.origin is Origin.FEC:
            way = Way.REBUILT
            self._link.stats.recovery["rebuilt"] += 1
        if journal := self._link.stats.journal:
            found = Found(
                seq=index,
                way=way,
                arrival=packet.arrival,
                missed=gap.noticed if gap else None,
                was_damaged=gap is not None and gap.has_damaged_copy,
                is_too_late=is_too_late,
            )
            journal.note_found(found)

    def count_duplicate(self, packet: Packet, index: int) -> None:
        """A rebuilt packet and its original are one packet sent."""
        earlier = self._recovered.pop(index, None) if packet.is_original else None
        if earlier:
            self.lost -= 1
        if Origin.FEC not in (earlier, packet.origin):
            self._counts["duplicate"] += 1
        if not packet.damage:
            self._link.resends.note_copy(index, packet)

    def note_given_up(self, indices: range, now: float) -> None:
        self.history.note_given_up(indices, now)
        self.gaps.give_up(indices)
        self.lost += len(indices)
