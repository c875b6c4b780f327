"""Figures of the whole run, from which the advice follows. They cover the incidents that are left out too."""

from __future__ import annotations

from collections import Counter, deque

from receiver.diagnosis.fec_trial import FecTrial
from receiver.diagnosis.incident import Cause, Cure, Incident, Kind
from receiver.diagnosis.series import Series
from receiver.journal import Found, HandedOn, Way

MAX_SAMPLES = 2000  # the latest of each measure


def _samples() -> deque[float]:
    return deque(maxlen=MAX_SAMPLES)


class Tallies:
    def __init__(self) -> None:
        self.series = Series()
        self.fec_trial = FecTrial()
        self.repaired_packets = 0
        self.unmended_packets = 0  # lost or damaged for good, and to a frame's harm; but for those of outages
        self.decoder_restarts = 0
        self.media_bytes = 0
        self.repair_bytes = 0
        self.found: Counter[Way] = Counter()  # in time or not
        # Seconds from a gap to its packet, for those that came after their turn.
        self.healing_waits = {way: _samples() for way in Way}
        self.vain_waits = {way: _samples() for way in Way}  # and were of no more use
        self.keyframe_intervals = _samples()
        self.last_keyframe: float | None = None  # `Frame.time`; the start of an intra refresh counts as one
        self.has_refresh = False
        self.damage_seconds = _samples()  # of the incidents whose damage stayed until a keyframe, or to the end
        self.seconds: dict[Kind, deque[float]] = {kind: _samples() for kind in Kind}
        self.harmful: Counter[Kind] = Counter()  # incidents that left a frame untrusted

    @property
    def fec_share(self) -> float:
        return self.repair_bytes / max(self.media_bytes, 1)

    def note_packet(self, packet: HandedOn, is_missed: bool) -> None:
        step = self.series.at(packet.arrival)
        step.packets += 1
        self.media_bytes += packet.size
        if packet.is_damaged or packet.is_repaired:
            step.damaged += 1
        elif is_missed:
            step.lost += 1
        self.fec_trial.add(packet, is_missed)

    def note_gap(self, count: int, since: float, until: float, is_outage: bool) -> None:
        self.series.add_lost(count, since, until)
        if not is_outage:
            self.fec_trial.add_lost(count, until)

    def note_late(self, found: Found, missed: float) -> None:
        (self.vain_waits if found.is_too_late else self.healing_waits)[found.way].append(found.arrival - missed)
        if found.way == Way.REORDERED and not found.was_damaged:
            self.series.take_back_lost(missed)
            if not found.is_too_late:
                self.fec_trial.take_back_lost(missed)

    def note_keyframe(self, time: float, is_refresh: bool) -> None:
        if self.last_keyframe is not None:
            self.keyframe_intervals.append(time - self.last_keyframe)
        self.last_keyframe = time
        self.has_refresh = is_refresh

    def note_incident(self, incident: Incident, now: float) -> None:
        self.seconds[incident.kind].append(incident.duration)
        self.decoder_restarts += incident.cause == Cause.DECODER
        if packets := incident.packets:
            self.found += packets.found + packets.too_late
            self.repaired_packets += packets.repaired
            if incident.damaged_frames and incident.kind in (Kind.LOSS, Kind.DAMAGE):
                self.unmended_packets += max(packets.count - packets.found.total() - packets.repaired, 0)
        if incident.damaged_frames:
            self.harmful[incident.kind] += 1
            if incident.cure in (None, Cure.KEYFRAME, Cure.REFRESH):
                self.damage_seconds.append((incident.healed_at or now) - incident.end)
