"""One stream's journal: it takes the core's events and the frames, and sums them up at the end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from receiver.diagnosis.advice import Setup, advise
from receiver.diagnosis.bare_watcher import BareWatcher
from receiver.diagnosis.frame_watcher import FrameWatcher, Place
from receiver.diagnosis.incident import Cause, Incident, Kind
from receiver.diagnosis.incident_list import IncidentList
from receiver.diagnosis.link_watcher import LinkWatcher
from receiver.diagnosis.records import incident_record
from receiver.diagnosis.sources import Sources
from receiver.diagnosis.stills import Still, Stills
from receiver.diagnosis.tallies import Tallies
from receiver.frame import Frame
from receiver.journal import Found, HandedOn, Shown
from receiver.outputs.files.recording_index import RecordingPlace
from receiver.stats import Stats
from wire import fec
from wire.datagram import Datagram

FINAL_OUTAGE_SECONDS = 10.0  # at the end of a live run, where a shorter silence may be a sender's ordinary stop
_TICK_SECONDS = 0.5
_SHEDDING_SECONDS = 0.5  # for about so long, pictures have waited before work on them is left out
_YEAR_1980 = 315_532_800  # an earlier time is a count of seconds from some start, and no date


class Surroundings(NamedTuple):
    """What a diagnosis needs of the run that it is made of."""

    stats: Stats
    locate: Callable[[float], RecordingPlace | None]  # as `Outputs.locate`
    day_offset: Callable[[], float] = lambda: 0.0  # Unix time less the time of arrival
    is_live: bool = False
    has_arrivals: bool = True  # otherwise the datagrams are made up, from a file of MPEG-TS


class Findings(NamedTuple):
    fields: dict[str, Any]  # of the JSON report
    stills: dict[int, Still]  # by the incident's place in `fields["incidents"]`


class Diagnosis:
    def __init__(self, run: Surroundings, encode_still: Callable[[Frame], bytes] | None = None) -> None:
        self._run = run
        self._stats = run.stats
        self._origin: float | None = None  # the arrival of the first packet
        self._now = 0.0
        self._next_tick = 0.0
        self._tallies = Tallies()
        self._incidents = IncidentList(self._complete)
        self._link = LinkWatcher(self._incidents, self._tallies)
        self._bare = BareWatcher(self._incidents, self._tallies.series, run.stats.packets["lost"])
        self._is_bare = False
        self._last_arrival: float | None = None  # of a packet that was handed on
        self._stills = Stills(encode_still)
        self._frames = FrameWatcher(self._incidents, self._stills.offer)
        self._sources = Sources()
        self._played_ssrc: int | None = None
        self._shown: Shown | None = None
        self._senders_start: float | None = None  # the time of day of the first packet, by the frames'
        self._shed = dict(run.stats.shed)
        self._worker_restarts = sum(run.stats.worker_restarts.values())

    def note_datagram(self, datagram: Datagram, now: float) -> None:
        if self._origin is None:
            if not self._run.has_arrivals:
                return
            self._origin = now
        self._now = time = max(now - self._origin, self._now)
        step = self._tallies.series.at(time)
        step.received_bytes += len(datagram.payload)
        step.jitter = max(step.jitter, self._stats.jitter)
        if not self._is_bare:
            self._sources.note_datagram(datagram, time)
        if fec.is_repair(datagram.payload):
            self._tallies.repair_bytes += len(datagram.payload)
        self._follow_overload()
        if time >= self._next_tick:
            self._next_tick = time + _TICK_SECONDS
            self._incidents.expire(time)

    def note_rtcp(self, datagram: Datagram) -> None:
        time = 0.0 if self._origin is None else max(datagram.arrival - self._origin, self._now)
        self._sources.note_rtcp(datagram, time)

    def note_packet(self, packet: HandedOn) -> None:
        if self._origin is None:
            return
        if packet.ssrc != self._played_ssrc and not packet.is_damaged:
            self._played_ssrc = packet.ssrc
            self._sources.note_played(packet.ssrc)
        packet = packet._replace(arrival=packet.arrival - self._origin)
        self._is_bare = packet.is_bare
        if packet.is_bare:
            self._bare.note_packet(packet, self._last_arrival, self._stats.packets["lost"])
        else:
            self._link.note_packet(packet)
        self._last_arrival = packet.arrival

    def note_found(self, found: Found) -> None:
        if (origin := self._origin) is not None:
            missed = None if found.missed is None else found.missed - origin
            self._link.note_found(found._replace(arrival=found.arrival - origin, missed=missed))

    def note_shown(self, picture: Shown | None) -> None:
        self._shown = picture

    def note_frame(self, frame: Frame) -> None:
        """One that was given out, straight after `note_shown`."""
        place = self._place(self._shown, frame) if self._shown else None
        time = place.time if place else self._frames.time_of_lost(frame)
        self._follow_overload()
        self._follow_worker(time)
        if self._origin is None:
            self._now = time
            self._incidents.expire(time)
        step = self._tallies.series.at(min(time, self._now))
        step.frames += 1
        step.damage = max(step.damage, frame.damage)
        if place is None:
            self._frames.note_lost(frame)
            return
        if self._is_bare and self._shown:
            self._bare.note_picture(time, self._shown.timestamp)
        self._frames.note_frame(frame, place)
        if frame.keyframe or (self._shown and self._shown.starts_refresh):
            self._tallies.note_keyframe(frame.time, is_refresh=not frame.keyframe)
        if self._senders_start is None and frame.time_of_day is not None:
            self._senders_start = frame.time_of_day - time

    def _place(self, picture: Shown, frame: Frame) -> Place:
        if picture.arrival is None or self._origin is None:
            return Place(first=0, last=0, time=frame.time, picture=picture)
        time = max(picture.arrival - self._origin, 0.0)
        if self._is_bare:
            return Place(first=0, last=0, time=time, picture=picture)
        first = self._link.position_of(picture.first_seq, time)
        last = first + max(picture.last_seq - picture.first_seq, 0)
        return Place(first=first, last=last, time=time, picture=picture)

    def _follow_overload(self) -> None:
        shed = self._stats.shed
        if shed == self._shed or not self._run.is_live:
            return
        incident = self._incidents.note_event(Kind.OVERLOAD, max(self._now - _SHEDDING_SECONDS, 0.0), self._now)
        incident.shed.update({work: count - self._shed[work] for work, count in shed.items()})
        self._shed = dict(shed)

    def _follow_worker(self, time: float) -> None:
        restarts = sum(self._stats.worker_restarts.values())
        if restarts > self._worker_restarts:
            self._worker_restarts = restarts
            self._incidents.add(Incident(kind=Kind.RESTART, cause=Cause.DECODER, time=time, end=time))

    def _started(self) -> float | None:
        """The time of day of the first packet: by our clock or the capture's, or else by the sender's."""
        if self._origin is not None and (ours := self._origin + self._run.day_offset()) >= _YEAR_1980:
            return ours
        return self._senders_start

    def _complete(self, incident: Incident) -> None:
        """The machine's clock may be set later, and old segments are forgotten, so this cannot wait for the end."""
        self._tallies.note_incident(incident, self._now)
        self._place_in_the_world(incident)

    def _place_in_the_world(self, incident: Incident) -> None:
        if incident.time_of_day is None and (started := self._started()) is not None:
            incident.time_of_day = started + incident.time
        if incident.recording is None and incident.frame_time is not None:
            incident.recording = self._run.locate(incident.frame_time)

    def _note_final_silence(self, now: float) -> None:
        if self._origin is None or self._last_arrival is None or self._sources.has_said_goodbye:
            return
        if now - self._origin - self._now >= FINAL_OUTAGE_SECONDS:
            self._incidents.add(Incident(kind=Kind.OUTAGE, time=self._now, end=now - self._origin))

    def finish(self, setup: Setup, is_cut_short: bool = False, now: float | None = None) -> Findings:
        """`now` is for a live run, on the clock of arrival."""
        self._follow_overload()
        self._frames.finish(is_cut_short)
        if now is not None and not is_cut_short:
            self._note_final_silence(now)
        self._incidents.finish()
        kept = self._incidents.kept
        for incident in kept:
            self._place_in_the_world(incident)
        duration = max([self._now, *(each.end for each in kept)])
        self._tallies.series.at(duration)
        started = self._started()
        counts = self._incidents.counts
        fields = {
            "started": None if started is None else round(started, 6),
            "duration": round(duration, 6),
            "incidents": [incident_record(each) for each in kept],
            "incidents_left_out": counts.total() - len(kept),
            "incident_counts": {kind.value: counts[kind] for kind in Kind},
            "series_step": self._tallies.series.step_seconds,
            "series": self._tallies.series.as_json(duration),
            **self._sources.as_json(started),
            "advice": [each._asdict() for each in advise(self._tallies, counts, setup)],
        }
        stills = {at: still for at, each in enumerate(kept) if (still := self._stills.of(each))}
        return Findings(fields=fields, stills=stills)
