"""Keeps the incidents within bounds. Those that are over compete for a place, and the least severe are only counted."""

from __future__ import annotations

import heapq
import itertools
from collections import Counter
from collections.abc import Callable

from receiver.diagnosis.incident import Cause, Incident, Kind
from receiver.journal import Way

MAX_KEPT = 500
MAX_RECENT = 256  # each frame and each late packet is checked against these
RECENT_SECONDS = 15.0  # beyond the longest time to heal
JOINING_SECONDS = 0.25  # events of one kind that are closer than this make one incident
MAX_JOINED_SECONDS = 5.0


class IncidentList:
    def __init__(self, complete: Callable[[Incident], None]) -> None:
        """`complete` gets each incident once nothing more is to be learnt of it."""
        self.recent: list[Incident] = []  # in the order in which they were noticed
        self.counts: Counter[Kind] = Counter()  # of all that are complete, kept or not
        self._complete = complete
        self._kept: list[tuple[float, int, Incident]] = []
        self._numbers = itertools.count()

    @property
    def kept(self) -> list[Incident]:
        return sorted((incident for _, _, incident in self._kept), key=lambda each: each.time)

    def add(self, incident: Incident) -> Incident:
        self.recent.append(incident)
        if len(self.recent) > MAX_RECENT:
            self._retire(next((each for each in self.recent if not each.is_open), self.recent[0]))
        return incident

    def continued(self, kind: Kind, time: float, cause: Cause | None = None) -> Incident | None:
        """The incident that an event at this time is a part of."""
        latest = next((each for each in reversed(self.recent) if (each.kind, each.cause) == (kind, cause)), None)
        if latest and time - latest.end < JOINING_SECONDS and time - latest.time < MAX_JOINED_SECONDS:
            return latest
        return None

    def note_event(self, kind: Kind, time: float, end: float, cause: Cause | None = None) -> Incident:
        """One that has no sequence numbers."""
        incident = self.continued(kind, time, cause) or self.add(Incident(kind=kind, cause=cause, time=time, end=end))
        incident.go_on_until(end)
        return incident

    def expire(self, now: float) -> None:
        for incident in [each for each in self.recent if not each.is_open and now - each.end > RECENT_SECONDS]:
            self._retire(incident)

    def finish(self) -> None:
        while self.recent:
            self._retire(self.recent[0])

    def _retire(self, incident: Incident) -> None:
        self.recent.remove(incident)
        if incident.kind == Kind.LOSS and (packets := incident.packets):
            came_by_themselves = packets.found[Way.REORDERED] + packets.too_late[Way.REORDERED]
            if came_by_themselves >= packets.count:
                incident.kind = Kind.REORDERING
        self._complete(incident)
        self.counts[incident.kind] += 1
        push = heapq.heappush if len(self._kept) < MAX_KEPT else heapq.heappushpop
        push(self._kept, (incident.severity, next(self._numbers), incident))
