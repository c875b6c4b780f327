"""Ties frames to incidents, and tells when and how each has healed.

Rules:
- An incident touches the frames that are made of its packets, and every untrusted frame from there on.
- It has healed at the first trusted frame whose packets all come after its own. Amid the damage of another, it has
  healed once all its own packets are had.
- An untrusted frame that no incident accounts for begins one.
- Without sequence numbers, times take their place.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from receiver.diagnosis.incident import CURES, Cause, Cure, Frames, Incident, Kind
from receiver.diagnosis.incident_list import IncidentList
from receiver.diagnosis.link_watcher import OUTAGE_SECONDS
from receiver.frame import Frame, FrameState
from receiver.journal import Shown

_PICTURE_SECONDS = 0.1  # from a picture's first packet to its last, at most


class Place(NamedTuple):
    """Of a frame's picture."""

    first: int  # positions; both are 0 where there are no sequence numbers
    last: int
    time: float
    picture: Shown


class _Lost(NamedTuple):
    """A run of frames for lost pictures. Where they belong is known once a picture follows."""

    first: Frame  # whose pixels are no longer ours
    last_index: int
    frames: int
    worst_damage: float


class FrameWatcher:
    def __init__(self, incidents: IncidentList, offer_still: Callable[[Incident, Frame], None]) -> None:
        self._incidents = incidents
        self._offer_still = offer_still
        self._place: Place | None = None  # of the latest picture
        self._frame_time = 0.0  # of its frame
        self._lost: _Lost | None = None

    def time_of_lost(self, frame: Frame) -> float:
        """When its picture would have come."""
        return self._place.time + frame.time - self._frame_time if self._place else 0.0

    def note_lost(self, frame: Frame) -> None:
        lost = self._lost or _Lost(first=frame, last_index=frame.index, frames=0, worst_damage=0.0)
        worst = max(lost.worst_damage, frame.damage)
        self._lost = lost._replace(last_index=frame.index, frames=lost.frames + 1, worst_damage=worst)

    def note_frame(self, frame: Frame, place: Place) -> None:
        if self._lost:
            self._place_lost(self._lost, place, frame)
        self._place = place
        self._frame_time = frame.time
        if not frame.damage and not self._incidents.recent:
            return
        if frame.state == FrameState.REPAIRED and place.picture.damaged_packets:
            self._note_repair(place)
        causes = self._causes(frame, place) if frame.damage else []
        for incident in self._open():
            if incident in causes or _overlaps(incident, place):
                if incident.frames is None and incident.kind in (Kind.STALL, Kind.RESTART):
                    self._offer_still(incident, frame)
                _touch(incident, frame, frame.index, count=1, is_damaged=incident in causes)
            if incident not in causes and _is_before(incident, place):
                _close(incident, frame, place)
        if causes:
            self._note_damage(causes[-1], frame.damage, frame)

    def _open(self) -> list[Incident]:
        return [each for each in self._incidents.recent if each.is_open]

    def _note_repair(self, place: Place) -> None:
        """The decoder has put right packets that were handed on as damaged."""
        for incident in self._open():
            if (packets := incident.packets) and incident.kind == Kind.DAMAGE and _overlaps(incident, place):
                count = min(place.picture.damaged_packets, packets.count - packets.had_in_time)
                packets.repaired += count
                packets.had_in_time += count
                return

    def _causes(self, frame: Frame, place: Place) -> list[Incident]:
        """Of an untrusted frame, the latest last."""
        is_flawed = frame.state not in (FrameState.INTACT, FrameState.REPAIRED)
        reach = place._replace(last=place.last + is_flawed)  # a picture's last packets may be the lost ones
        possible = [each for each in self._open() if _may_harm(each, reach)]
        causes = [each for each in possible if not _is_cleared(each, place, is_flawed)] or possible
        if not causes or (not place.last and frame.state == FrameState.CONCEALED):
            if not frame.index and not frame.keyframe:
                return [self._incidents.note_event(Kind.DAMAGE, place.time, place.time, Cause.NO_KEYFRAME)]
            self._explain(causes, place.time, place)
        return causes

    def _place_lost(self, lost: _Lost, following: Place, frame: Frame | None) -> None:
        self._lost = None
        before = self._place or following
        reach = following._replace(last=max(before.last, following.last))
        causes = [each for each in self._open() if _may_harm(each, reach)]
        first = min(before.first, following.first)
        if not any(each.packets is None or each.packets.last >= first for each in causes):
            # A lost B picture is sent after the picture that follows it in display.
            causes += [each for each in self._open() if each not in causes and _lacked_packets(each)][:1]
        if not causes or not following.last:
            self._explain(causes, min(self.time_of_lost(lost.first), following.time), following)
        for incident in causes:
            _touch(incident, lost.first, lost.last_index, count=lost.frames, is_damaged=True)
        self._note_damage(causes[-1], lost.worst_damage, frame)

    def _explain(self, causes: list[Incident], since: float, place: Place) -> None:
        """Adds an incident for harm that no packet has shown."""
        if causes and causes[-1].cause in (Cause.FLIPPED_BITS, Cause.SENDER) and causes[-1].end >= since:
            return
        if place.picture.is_wrapped and not place.last:
            kind = Kind.OUTAGE if place.time - since >= OUTAGE_SECONDS else Kind.LOSS
            incident = self._incidents.note_event(kind, since, place.time)
        else:
            incident = self._incidents.note_event(Kind.DAMAGE, since, place.time, Cause.BITSTREAM)
        if incident not in causes:
            causes.append(incident)

    def _note_damage(self, incident: Incident, damage: float, frame: Frame | None) -> None:
        incident.worst_damage = max(incident.worst_damage, damage)
        if frame:
            self._offer_still(incident, frame)

    def finish(self, is_cut_short: bool) -> None:
        """If the frames were cut short, what lies beyond the last of them is dropped."""
        place = self._place
        if self._lost and place:
            self._place_lost(self._lost, place._replace(last=place.last + bool(place.last)), None)
        for incident in self._open():
            packets = incident.packets
            is_beyond = place and (packets.first > place.last if packets else incident.time > place.time)
            if is_cut_short and is_beyond and not incident.frames:
                self._incidents.recent.remove(incident)
            elif not incident.damaged_frames and not _is_unsettled(incident):
                incident.cure = _cure_without_damage(incident)


def _overlaps(incident: Incident, place: Place) -> bool:
    if packets := incident.packets:
        if incident.kind == Kind.RESTART:  # its packet may hold only parameter sets
            return packets.first <= place.last and incident.frames is None
        return packets.first <= place.last and place.first <= packets.last
    return incident.time <= place.time <= incident.end


def _is_before(incident: Incident, place: Place) -> bool:
    if incident.packets:
        return incident.packets.last < place.first
    return incident.cause in (Cause.BITSTREAM, Cause.NO_KEYFRAME) or incident.end < place.time


def _lacked_packets(incident: Incident) -> bool:
    """When their turn came. A picture that is shed counts as lost."""
    packets = incident.packets
    if packets is None:
        return incident.kind == Kind.OVERLOAD and incident.can_harm
    return incident.can_harm and packets.had_in_time < packets.count


def _is_unsettled(incident: Incident) -> bool:
    """At the end: no frame has shown what came of it."""
    return incident.frames is None and _lacked_packets(incident)


def _may_harm(incident: Incident, reach: Place) -> bool:
    if (packets := incident.packets) is None:
        has_begun = incident.kind == Kind.OVERLOAD or incident.time <= reach.time + _PICTURE_SECONDS
        return incident.can_harm and (has_begun or bool(incident.damaged_frames))
    return packets.first <= reach.last and (incident.kind == Kind.RESTART or _lacked_packets(incident))


def _is_cleared(incident: Incident, place: Place, is_flawed: bool) -> bool:
    """Whether another incident, if there is one, is the likelier cause of an untrusted frame."""
    if (packets := incident.packets) is None:
        return False
    if packets.are_all_had and packets.last_found < place.time:
        return True
    return incident.kind == Kind.DAMAGE and not incident.damaged_frames and not is_flawed


def _touch(incident: Incident, first: Frame, last_index: int, count: int, is_damaged: bool) -> None:
    if (frames := incident.frames) is None:
        frames = incident.frames = Frames(first=first.index, last=last_index)
        incident.frame_time = first.time
    frames.last = last_index
    frames.count += count
    if is_damaged:
        frames.damaged += count


def _close(incident: Incident, frame: Frame, place: Place) -> None:
    incident.is_open = False
    if incident.frame_time is None:
        incident.frame_time = frame.time
    if not incident.damaged_frames:
        incident.cure = _cure_without_damage(incident)
        return
    incident.healed_at = max(place.time, incident.end)
    packets = incident.packets
    if frame.keyframe:
        incident.cure = Cure.KEYFRAME
    elif packets and packets.are_all_had and packets.found:
        incident.cure = CURES[packets.found.most_common(1)[0][0]]
    elif place.picture.is_refreshed and incident.damaged_frames > 1:
        incident.cure = Cure.REFRESH
    else:
        incident.cure = Cure.UNREFERENCED


def _cure_without_damage(incident: Incident) -> Cure:
    packets = incident.packets
    if incident.kind == Kind.STALL:
        return incident.cure or Cure.RESUMED
    if incident.kind == Kind.OVERLOAD:
        return Cure.CAUGHT_UP
    if incident.cause == Cause.SENDER:
        return Cure.KEYFRAME
    if packets and packets.found:
        return CURES[packets.found.most_common(1)[0][0]]
    return Cure.REPAIR if packets and packets.repaired else Cure.HARMLESS
