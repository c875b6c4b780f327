"""A picture of each of the worst incidents, at about its worst."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from receiver.diagnosis.incident import Incident, Kind
from receiver.frame import Frame, is_blank

MAX_STILLS = 48
_WORSE = 1.2  # times as much damage is worth another encode
_WEIGHT_OF_A_SECOND = 0.5  # of silence, in damage


class Still(NamedTuple):
    jpeg: bytes
    frame: int  # its index
    damage: float
    weight: float  # the least gives way


class Stills:
    def __init__(self, encode: Callable[[Frame], bytes] | None) -> None:
        """Without `encode`, none are kept."""
        self._encode = encode
        self._stills: dict[Incident, Still] = {}

    def of(self, incident: Incident) -> Still | None:
        return self._stills.get(incident)

    def offer(self, incident: Incident, frame: Frame) -> None:
        if self._encode is None or is_blank(frame):
            return
        weight = frame.damage
        if incident.kind in (Kind.STALL, Kind.OUTAGE, Kind.RESTART):
            weight += _WEIGHT_OF_A_SECOND * incident.duration
        if own := self._stills.get(incident):
            if frame.damage <= _WORSE * own.damage:
                return
        elif len(self._stills) >= MAX_STILLS:
            least = min(self._stills, key=lambda each: self._stills[each].weight)
            if weight <= self._stills[least].weight:
                return
            del self._stills[least]
        self._stills[incident] = Still(jpeg=self._encode(frame), frame=frame.index, damage=frame.damage, weight=weight)
