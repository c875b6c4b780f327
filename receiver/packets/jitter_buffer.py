"""Puts one source's packets in order. It waits only at a gap, and no longer than the latency.

An intact packet goes where its sequence number says. So does a damaged one whose number is the one expected. Any other
damaged packet is a stray. A packet whose turn has passed is the ledger's matter.
"""

from __future__ import annotations

import math

from receiver.packets import strays
from receiver.packets.gaps import Gap
from receiver.packets.ledger import Ledger
from receiver.packets.link import Link
from receiver.packets.packet import Fingerprint, Origin, Packet, are_copies, bits_apart
from wire import rtp
from wire.rtp import MAX_DROPOUT, MAX_MISORDER, SEQUENCE_MODULUS

MAX_HELD_PACKETS = 8192  # 100 ms at 750 Mbit/s
MAX_HELD_BYTES = 16 << 20


class JitterBuffer:
    """Indices are sequence numbers that do not wrap."""

    def __init__(self, first: Packet, link: Link, starts_sequence: bool) -> None:
        """Unless `first` starts a sequence, packets from before it are awaited too."""
        self.first = first.seq  # from which receiver reports count
        self.highest = first.seq - 1
        self.ledger = Ledger(link)
        self.gaps = self.ledger.gaps
        self._link = link
        self._counts = link.stats.packets
        self._lowest = first.seq
        self._head = first.seq  # whose turn it is
        self._opens = -math.inf if starts_sequence else first.arrival + link.latency.seconds
        self._started = False
        self._opening = Gap(first.arrival, first.timestamp, first.timestamp)  # for whatever came before `first`
        self._timestamp = first.timestamp  # of the highest packet that is intact
        self._held: dict[int, Packet] = {}  # in order of arrival
        self._runs: dict[int, list[Packet]] = {}  # among those, by their first index
        self._held_bytes = 0
        self._strays = strays.Strays(self.index, self._counts)
        self._history = self.ledger.history
        self._lost_run = 0

    def index(self, seq: int) -> int:
        return self.highest + (seq - self.highest + 0x8000) % SEQUENCE_MODULUS - 0x8000

    def pass_through(self, packet: Packet) -> bool:
        """For an intact packet: True if it is the next, and nothing waits. It is then released."""
        index = self._head
        if packet.seq != index & 0xFFFF or self._held or self._strays.waiting or not self._started:
            return False
        self._history.note(index, packet)
        self._timestamp = packet.timestamp
        packet.seq = self.highest = index
        self._head = index + 1
        return True

    def ends_with(self, packet: Packet) -> bool:
        """Whether it is the highest so far, and no stray may belong after it."""
        return self._started and not self._strays.waiting and (packet.seq - self.highest) & 0xFFFF == 0

    def add_run(self, run: list[Packet]) -> bool:
        """It follows the highest packet. True if nothing waits; it is then released."""
        first = self.highest + 1
        self.highest += len(run)
        self._timestamp = run[0].timestamp
        if self._held:
            self._held.update(enumerate(run, first))
            self._runs[first] = run
            for packet in run:
                packet.is_held_in_run = True
                self._held_bytes += len(packet.data)
            return False
        for index, packet in enumerate(run, first):
            packet.seq = index
        self._history.note_run(run)
        self._head = self.highest + 1
        return True

    def add(self, packet: Packet, confirmed: bool = False) -> bool:
        """False if the packet is no part of this sequence. A long jump must be `confirmed` (RFC 3550, A.1)."""
        index = self.index(packet.seq)
        if packet.damage and not packet.payload:
            self._add_damaged(packet, index)
        elif index > self.highest + MAX_MISORDER and not confirmed:
            return False
        elif index >= self._head:
            if index <= self.highest and self.contradicts(packet):
                return False
            self._hold(packet, index)
        elif index < self._lowest and self._precedes_first(packet, index):
            self._add_before_first(packet, index)
        else:
            return self.add_past(packet)
        return True

    def add_after_outage(self, packet: Packet, step: int) -> None:
        self._hold(packet, self.highest + step)

    def add_assumed(self, packet: Packet, index: int) -> None:
        """The packet that it stands for is lost, but nothing need wait or ask for it."""
        if index < self._head:
            self.ledger.add_late_assumed(packet, index)
        elif index not in self._held:
            self._hold(packet, index)

    def add_past(self, packet: Packet) -> bool:
        """True if it is a latecomer or a duplicate."""
        return self.ledger.add_past(packet, self.index(packet.seq))

    def count_stale(self, packet: Packet) -> None:
        """For a packet of this source that found no place, and began no new sequence."""
        index = self.index(packet.seq)
        if self._history.was_given_up(index):
            self._link.stats.recovery["too_late"] += 1
        else:
            self._counts["duplicate" if self._lowest <= index < self._head else "late"] += 1

    def awaits(self, packet: Packet) -> bool:
        """Whether it would fill a gap, or replace a damaged packet."""
        gap = self.gaps.get(self.index(packet.seq))
        return gap is not None and gap.fits(packet.timestamp)

    def has_passed(self, index: int) -> bool:
        return index < self._head

    def has(self, packet: Packet) -> bool:
        """Whether an intact copy of it has come."""
        return self._fingerprint(self.index(packet.seq)) == packet.fingerprint()

    def contradicts(self, packet: Packet) -> bool:
        """Whether another intact packet has come under the same number."""
        return bool(packet.payload) and self._fingerprint(self.index(packet.seq)) not in (None, packet.fingerprint())

    def _fingerprint(self, index: int) -> Fingerprint | None:
        if (held := self._held.get(index)) and held.payload and not held.damage:
            return held.fingerprint()
        return self._history.fingerprint(index)

    def _precedes_first(self, packet: Packet, index: int) -> bool:
        """Whether `first` has overtaken it."""
        if not self._started and index > self._lowest - MAX_MISORDER:
            return True
        is_earlier = -rtp.CLOCK_RATE <= rtp.ticks_between(self._opening.timestamp_before, packet.timestamp) <= 0
        is_in_time = packet.arrival - self._opening.noticed <= self.gaps.useful_seconds
        return self._opens > -math.inf and is_earlier and is_in_time and index > self._lowest - MAX_DROPOUT

    def _add_before_first(self, packet: Packet, index: int) -> None:
        overtaken = range(index, self._lowest)
        self.first = self._lowest = index
        self.gaps.open(overtaken, self._opening)
        if self._started:
            self.ledger.note_given_up(overtaken, packet.arrival)
            self.ledger.add_late(packet, index, self._opening)
        else:
            self._head = index
            self._hold(packet, index)

    def _hold(self, packet: Packet, index: int) -> None:
        if (rival := self._held.get(index)) and not self._displaces(packet, rival, index):
            self.ledger.count_duplicate(packet, index)
            return
        self._held[index] = packet
        self._held_bytes += len(packet.data)
        if index > self.highest + 1:
            gap = Gap(packet.arrival, self._timestamp, packet.timestamp, is_bounded=not packet.damage)
            self.gaps.open(range(self.highest + 1, index), gap)
        if packet.damage:
            self.gaps.note_damaged_copy(index, Gap(packet.arrival, self._timestamp, packet.timestamp))
        else:
            self.ledger.note_in_time(packet, index, has_rival=rival is not None)
        if index > self.highest:
            self.highest = index
            if not packet.damage:
                self._timestamp = packet.timestamp

    def _displaces(self, packet: Packet, rival: Packet, index: int) -> bool:
        if rival.origin is Origin.ASSUMED:
            return True
        if packet.damage or not (rival.damage or (packet.payload and not rival.payload)):
            return False
        self._held_bytes -= len(rival.data)
        is_other = rival.damage and not rival.payload and not are_copies(rival, packet)
        if is_other and packet.is_original:
            self._strays.keep(rival, index - 1)
        elif packet.origin is not Origin.FEC:
            self._counts["duplicate"] += 1
        return True

    def _add_damaged(self, packet: Packet, index: int) -> None:
        position = self._strays.next_position(self.highest)
        rival = self._held.get(index)
        if (rival and are_copies(rival, packet)) or self._history.fingerprint(index) == packet.fingerprint():
            self._counts["duplicate"] += 1
        elif index in (self.highest + 1, position) or (self._head <= index < self.highest and not rival):
            self._hold(packet, index)
        elif index < self._head and (gap := self.gaps.get(index)) and self._looks_late(packet, index, position):
            self.ledger.add_late(packet, index, gap)
        elif run := self._strays.take_run_before(index, self.highest):
            for at, each in enumerate([*run, packet], index - len(run)):
                self._hold(each, at)
        else:
            self._strays.keep(packet, position)

    def _looks_late(self, packet: Packet, index: int, position: int) -> bool:
        """Rather than the next packet, with a flip in its number."""
        is_newer = rtp.ticks_between(self._timestamp, packet.timestamp) > 0
        return not is_newer and self.awaits(packet) and bits_apart(index, position) > 1

    @property
    def deadline(self) -> float:
        """When `release` next has something to do, if nothing comes."""
        return min(self._patience(), self.gaps.deadline)

    def _patience(self) -> float:
        """Until when the head is waited for."""
        if not self._started and self._opens > -math.inf:
            return self._opens
        since = next(iter(self._held.values())).arrival if self._held else math.inf
        if self._strays.waiting:
            since = min(since, self._strays.waiting[0].packet.arrival)
        return since + self._link.latency.seconds

    def release(self, now: float, released: list[Packet]) -> None:
        """At `math.inf`, everything is released or given up for good."""
        self._release_late(released)
        if self._started or now >= self._opens or self.is_overfull():
            while (self._held or self._strays.waiting) and self._release_head(now, released):
                pass
        self._release_late(released)
        self.gaps.expire(now)

    def _release_late(self, released: list[Packet]) -> None:
        """Never ahead of the packet that tells of its gap."""
        if self.ledger.late and not self._lost_run:
            released += self.ledger.late
            self.ledger.late.clear()

    def _release_head(self, now: float, released: list[Packet]) -> bool:
        """False if the head must be waited for."""
        if (packet := self._held.get(self._head)) is None:
            return self._fill_gap(now)
        if packet.damage and self._link.settings.retransmission:
            if now < self._patience() and not self.is_overfull():
                return False
            if gap := self.gaps.get(self._head):
                self._link.latency.note_given_up(gap.noticed)
        del self._held[self._head]
        self._held_bytes -= len(packet.data)
        if packet.origin is Origin.ASSUMED:
            self.ledger.note_given_up(range(self._head, self._head + 1), now)
        else:
            self._history.note(self._head, packet)
        packet.seq = self._head
        packet.lost_before = self._lost_run
        packet.restarts = not self._started
        released.append(packet)
        self._head += 1
        self._lost_run = 0
        self._started = True
        while run := self._runs.pop(self._head, None):
            self._release_run(run, released)
        return True

    def _release_run(self, run: list[Packet], released: list[Packet]) -> None:
        for index, packet in enumerate(run, self._head):
            del self._held[index]
            self._held_bytes -= len(packet.data)
            packet.seq = index
        self._history.note_run(run)
        released += run
        self._head += len(run)

    def is_overfull(self) -> bool:
        return len(self._held) > MAX_HELD_PACKETS or self._held_bytes > MAX_HELD_BYTES

    def _fill_gap(self, now: float) -> bool:
        """Fills the slot at the head with a stray, or gives it up. False if it is too early for either."""
        waiting = self._strays.waiting
        if not self._is_overdue(now) and not (waiting and self._held):
            return False
        gap = range(self._head, self._next_held())
        if placed := self._strays.take_for(gap, self._held, self._is_overdue(now)):
            self._hold(*placed)
        elif not self._is_overdue(now) or not (waiting or self._held):
            return False
        elif waiting and (not self._held or waiting[0].position < gap.stop):
            self._strays.drop_oldest()
        elif len(self._held) == 1 and self._history.came_after(gap.start - strays.REACH, self._held[gap.stop].arrival):
            self._drop_impostor(gap)
        else:
            self._give_up(gap, now)
        return True

    def _next_held(self) -> int:
        """The end of the gap at the head; if nothing is held, as far as a stray may lie."""
        for index in range(self._head, self._head + len(self._held)):  # quicker than `min` among many short gaps
            if index in self._held:
                return index
        return min(self._held, default=self._head + strays.REACH)

    def _is_overdue(self, now: float) -> bool:
        return now >= self._patience() or self.is_overfull()

    def _drop_impostor(self, gap: range) -> None:
        """One that stays far ahead while others keep coming in order has a wrong number, whatever its checksum."""
        self._held_bytes -= len(self._held.pop(gap.stop).data)
        self._counts["invalid"] += 1
        self.highest = self._head - 1
        for index in range(gap.start, gap.stop + 1)[-MAX_DROPOUT:]:
            self.gaps.forget(index)

    def _give_up(self, indices: range, now: float) -> None:
        if gap := self.gaps.get(indices[-1]):
            self._link.latency.note_given_up(gap.noticed)
        self.ledger.note_given_up(indices, now)
        self._lost_run += len(indices)
        self._head = indices.stop
