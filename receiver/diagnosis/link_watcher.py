"""Finds incidents among the packets.

Rules:
- A gap is a loss. It is an outage if nothing came for a second, and it took about as many packets as that time would.
- If all of a gap's packets come by themselves, it was reordering.
- A silence is a stall only by as much as the timestamps do not account for. So a still screen is none.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from receiver.diagnosis.incident import Cause, Cure, Incident, Kind, Packets
from receiver.diagnosis.incident_list import RECENT_SECONDS, IncidentList
from receiver.diagnosis.tallies import Tallies
from receiver.journal import Found, HandedOn, Way
from wire import rtp

STALL_SECONDS = 0.25
OUTAGE_SECONDS = 1.0
MAX_EARLY_FINDS = 8192  # as many as the jitter buffer holds
MAX_SEQUENCES = 16  # whose pictures may still be on their way to display
_OUTAGE_SHARE = 0.25  # of the packets that the mean rate gives for the silence
_CAUGHT_UP_SECONDS = 0.1
_FIRST_PACKET_SLACK = 1.0  # seconds; the first packet of a sequence may itself have been overtaken


class _Sequence(NamedTuple):
    """A run of sequence numbers without a restart."""

    first_seq: int
    began: float
    offset: int


class _Stall(NamedTuple):
    incident: Incident
    arrival: float  # of the last packet before it
    timestamp: int


class LinkWatcher:
    """The times of its packets are seconds from the first."""

    def __init__(self, incidents: IncidentList, tallies: Tallies) -> None:
        self._position = 0  # of the latest packet
        self._last_arrival = 0.0
        self._incidents = incidents
        self._tallies = tallies
        self._sequences: deque[_Sequence] = deque(maxlen=MAX_SEQUENCES)
        self._offset = 0
        self._ssrc = 0
        self._timestamp: int | None = None  # the highest
        self._step = 0.0  # seconds by which that last rose
        self._video_arrival = 0.0
        self._early: dict[int, Found] = {}  # by sequence number: those whose turn has not come
        self._stall: _Stall | None = None

    def position_of(self, seq: int, arrival: float) -> int:
        """For a packet that has been handed on."""
        for sequence in reversed(self._sequences):
            had_begun = sequence.began <= arrival + _FIRST_PACKET_SLACK * (seq == sequence.first_seq)
            if had_begun and sequence.first_seq <= seq <= self._position - sequence.offset:
                return seq + sequence.offset
        return min(seq + self._offset, self._position)

    def note_packet(self, packet: HandedOn) -> None:
        if packet.restarts or not self._sequences:
            self._begin_sequence(packet)
        self._position = packet.seq + self._offset
        found = self._early.pop(packet.seq, None) if self._early else None
        if packet.lost_before:
            self._note_gap(packet)
        if found:
            self._note_found_in_time(found)
        elif not packet.size:
            self._add(Kind.LOSS, packet.arrival, packet.arrival, count=1).had_in_time += 1
        else:
            if packet.is_damaged or packet.is_repaired:
                damage = self._add(Kind.DAMAGE, packet.arrival, packet.arrival, count=1, cause=Cause.FLIPPED_BITS)
                damage.repaired += not packet.is_damaged
                damage.had_in_time += not packet.is_damaged
            if not packet.is_damaged:
                self._ssrc = packet.ssrc
            self._follow_clock(packet)
        is_missed = not packet.size or packet.is_damaged or (found is not None and found.way != Way.REORDERED)
        self._tallies.note_packet(packet, is_missed)

    def _begin_sequence(self, packet: HandedOn) -> None:
        is_restart = bool(self._sequences)
        self._offset = self._position + rtp.SEQUENCE_MODULUS - packet.seq  # with room for packets before the first
        self._sequences.append(_Sequence(first_seq=packet.seq, began=packet.arrival, offset=self._offset))
        self._position = packet.seq + self._offset
        self._ssrc = packet.ssrc
        self._timestamp = None
        self._stall = None
        if is_restart:
            self._add(
                Kind.RESTART, min(self._last_arrival, packet.arrival), packet.arrival, count=0, cause=Cause.SENDER
            )
        self._last_arrival = packet.arrival

    def _note_gap(self, packet: HandedOn) -> None:
        lost = packet.lost_before
        sequence = self._sequences[-1]
        silence = max(packet.arrival - self._last_arrival, 0.0)
        rate = (packet.seq - lost - sequence.first_seq) / max(self._last_arrival - sequence.began, 0.1)
        fills_silence = lost > max(_OUTAGE_SHARE * rate * silence, 1)
        kind = Kind.OUTAGE if silence >= OUTAGE_SECONDS and fills_silence else Kind.LOSS
        since = packet.arrival - (silence if fills_silence or silence < STALL_SECONDS else 0.0)
        self._add(kind, since, packet.arrival, count=lost, last=self._position - 1)
        self._tallies.note_gap(lost, since, packet.arrival, is_outage=kind == Kind.OUTAGE)
        for seq in [seq for seq in self._early if packet.seq - lost <= seq < packet.seq]:
            self.note_found(self._early.pop(seq))

    def _add(
        self, kind: Kind, time: float, end: float, count: int, last: int | None = None, cause: Cause | None = None
    ) -> Packets:
        """For `count` packets in a row up to `last`, which is the latest unless given."""
        last = self._position if last is None else last
        joins = kind in (Kind.LOSS, Kind.DAMAGE, Kind.REORDERING)
        incident = self._incidents.continued(kind, time, cause) if joins else None
        if incident and incident.packets and incident.packets.offset == self._offset:
            packets = incident.packets
            incident.go_on_until(end)
        else:
            packets = Packets(first=last - max(count - 1, 0), last=last, offset=self._offset, ssrc=self._ssrc)
            self._incidents.add(Incident(kind=kind, time=time, end=end, cause=cause, packets=packets))
        packets.last = last
        packets.count += count
        return packets

    def note_found(self, found: Found) -> None:
        if found.was_damaged and found.way == Way.REORDERED:
            found = found._replace(way=Way.RESENT)  # a second copy, whoever asked for it
        position = found.seq + self._offset
        for incident in reversed(self._incidents.recent):
            packets = incident.packets
            is_of_its_kind = incident.kind in ((Kind.DAMAGE,) if found.was_damaged else (Kind.LOSS, Kind.OUTAGE))
            if packets and is_of_its_kind and packets.first <= position <= packets.last:
                missed = incident.end if found.missed is None else found.missed
                self._count_found(packets, found, missed)
                self._tallies.note_late(found, missed)
                return
        self._early[found.seq] = found
        if len(self._early) > MAX_EARLY_FINDS:
            del self._early[next(iter(self._early))]

    def _note_found_in_time(self, found: Found) -> None:
        missed = found.arrival if found.missed is None else found.missed
        if found.was_damaged:
            packets = self._add(Kind.DAMAGE, missed, missed, count=1, cause=Cause.FLIPPED_BITS)
        elif found.way == Way.REORDERED:
            packets = self._add(Kind.REORDERING, missed, found.arrival, count=1)
        else:
            packets = self._add(Kind.LOSS, missed, missed, count=1)
        packets.had_in_time += 1
        self._count_found(packets, found._replace(is_too_late=False), missed)

    def _count_found(self, packets: Packets, found: Found, missed: float) -> None:
        (packets.too_late if found.is_too_late else packets.found)[found.way] += 1
        packets.last_found = max(packets.last_found, found.arrival)
        packets.longest_wait = max(packets.longest_wait, found.arrival - missed)

    def _follow_clock(self, packet: HandedOn) -> None:
        """For a packet that came in its order."""
        self._last_arrival = max(self._last_arrival, packet.arrival)
        timestamp = packet.timestamp
        if timestamp is None:
            if packet.is_damaged and self._timestamp is not None:
                self._video_arrival = self._last_arrival
            return
        if self._timestamp is not None:
            step = rtp.ticks_between(self._timestamp, timestamp) / rtp.CLOCK_RATE
            # A B picture's timestamp goes back, and its turn to be sent lies somewhere within the last step.
            delay = packet.arrival - self._video_arrival - (step if step >= 0 else self._step)
            if delay >= STALL_SECONDS:
                self._add(Kind.STALL, packet.arrival - delay, packet.arrival, count=1)
                self._stall = _Stall(self._incidents.recent[-1], self._video_arrival, self._timestamp)
            elif self._stall:
                self._follow_stall(self._stall, timestamp, packet.arrival)
            if step > 0:
                self._step = step
            elif step > -RECENT_SECONDS:  # otherwise the sender's clock has jumped
                timestamp = self._timestamp
        self._timestamp = timestamp
        self._video_arrival = self._last_arrival

    def _follow_stall(self, stall: _Stall, timestamp: int, arrival: float) -> None:
        """It has held up the packets that were due before it ended."""
        incident = stall.incident
        due = stall.arrival + rtp.ticks_between(stall.timestamp, timestamp) / rtp.CLOCK_RATE
        if due < incident.end and (packets := incident.packets):
            packets.count += self._position - packets.last
            packets.last = self._position
            incident.is_open = True
        elif arrival - due < _CAUGHT_UP_SECONDS:
            incident.cure = Cure.CAUGHT_UP
            incident.healed_at = arrival
            self._stall = None
        if arrival - incident.end > RECENT_SECONDS:
            self._stall = None
