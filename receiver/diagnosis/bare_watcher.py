"""Finds incidents in MPEG-TS or Annex B with no RTP, whose datagrams have neither numbers nor timestamps.

Its losses show only in the pictures, so `frame_watcher.py` finds those.
"""

from __future__ import annotations

from receiver.diagnosis.incident import Cause, Incident, Kind
from receiver.diagnosis.incident_list import IncidentList
from receiver.diagnosis.series import Series
from receiver.journal import HandedOn
from wire import rtp

STALL_SECONDS = 0.5  # a multiplexer's own bursts are shorter


class BareWatcher:
    """Times are seconds from the first packet."""

    def __init__(self, incidents: IncidentList, series: Series, lost_packets: int) -> None:
        self._incidents = incidents
        self._series = series
        self._lost_packets = lost_packets
        self._picture: tuple[float, int] | None = None  # the latest arrival of one, and the last one's timestamp

    def note_packet(self, packet: HandedOn, last_arrival: float | None, lost_packets: int) -> None:
        """`lost_packets` is the stream's count so far."""
        if lost_packets > self._lost_packets and not packet.restarts:
            self._series.add_lost(lost_packets - self._lost_packets, packet.arrival, packet.arrival)
        self._lost_packets = lost_packets
        step = self._series.at(packet.arrival)
        step.packets += 1
        if packet.restarts and last_arrival is not None:
            self._picture = None
            self._incidents.add(Incident(kind=Kind.RESTART, cause=Cause.SENDER, time=last_arrival, end=packet.arrival))
        if packet.is_damaged:
            step.damaged += 1
            self._incidents.note_event(Kind.DAMAGE, packet.arrival, packet.arrival, Cause.FLIPPED_BITS)

    def note_picture(self, arrival: float, timestamp: int | None) -> None:
        """In display order."""
        if timestamp is None:
            return
        if self._picture:
            before, timestamp_before = self._picture
            delay = arrival - before - max(rtp.ticks_between(timestamp_before, timestamp), 0) / rtp.CLOCK_RATE
            if delay >= STALL_SECONDS:
                self._incidents.add(Incident(kind=Kind.STALL, time=arrival - delay, end=arrival))
            arrival = max(arrival, before)
        self._picture = arrival, timestamp
