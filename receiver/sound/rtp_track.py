"""One track of sound in RTP: datagrams go in, and frames with a place on their sender's clock go to the feed.

A damaged packet is dropped, and so becomes silence. Of two sources, the first is followed until it falls silent.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from receiver.clock import DOUBT_SECONDS, MIN_PAUSE_SECONDS, SourceClock, Stamp
from receiver.packets.sender_reports import SenderReports
from receiver.sound.feed import SoundFeed, SoundFrame
from wire import rtp
from wire.datagram import Datagram
from wire.errors import MalformedError, UnsupportedError
from wire.sound.format import CodedSound, SoundFormat
from wire.sound.payloads import SoundType

TAKEOVER_SECONDS = 0.25  # of silence, before another source is followed
MAX_JUMP_SECONDS = 1.5  # by which the timestamps may step back, or outrun the arrivals
MAX_DOUBTED_PACKETS = 256


class _Unpacked(NamedTuple):
    frames: list[CodedSound]
    seq: int
    packets: int  # that they came in
    timestamp: int
    arrival: float

    @property
    def times(self) -> tuple[int, float]:
        return self.timestamp, self.arrival


class _TrackClock:
    """Begins a new clock wherever the timestamps jump, or have stood still through a pause."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self._clock: SourceClock | None = None
        self._last = (0, 0.0)  # timestamp and arrival
        self._doubted: list[_Unpacked] = []  # since a silence that may have been a stalled link

    def stamp(self, packet: _Unpacked) -> list[tuple[_Unpacked, Stamp]]:
        """The packets whose place is now known."""
        clock = self._clock
        last, self._last = self._last, packet.times
        later_by = clock.lateness(*packet.times) - clock.lateness(*last) if clock else 0.0
        steps_back = rtp.ticks_between(last[0], packet.timestamp) < -MAX_JUMP_SECONDS * self.rate
        if clock is None or steps_back or later_by < -MAX_JUMP_SECONDS:
            self._doubted = []
            clock = SourceClock(self.rate, *packet.times)
        elif self._doubted or later_by > MIN_PAUSE_SECONDS:
            first = self._doubted[0] if self._doubted else packet
            if not clock.is_catching_up(first.times, packet.times):
                if packet.arrival - first.arrival < DOUBT_SECONDS and len(self._doubted) < MAX_DOUBTED_PACKETS:
                    self._doubted.append(packet)
                    return []
                clock = SourceClock(self.rate, *first.times)
        self._clock = clock
        known, self._doubted = [*self._doubted, packet], []
        return [(each, clock.observe(*each.times)) for each in known]


class FormatFilter:
    """A change of format begins a new file, so one damaged header must not pass for it."""

    def __init__(self) -> None:
        self._format: SoundFormat | None = None
        self._proposed: SoundFormat | None = None

    def allows(self, format: SoundFormat) -> bool:
        if self._format is None or format == self._proposed:
            self._format = format
        self._proposed = format
        return format == self._format


class RtpTrack:
    def __init__(self, feed: SoundFeed, types: Iterable[SoundType]) -> None:
        self._feed = feed
        self._types = {each.number: (each, each.depacketizer()) for each in types}
        self._reports = SenderReports()
        self._clock = _TrackClock(rate=0)
        self._heard = -math.inf
        self._formats = FormatFilter()
        self._ssrc: int | None = None
        self._fragments = 0  # packets since the last that ended a frame
        feed.expect([each.format for each, _ in self._types.values()])

    def takes(self, data: bytes) -> bool:
        """Whether a packet on a port that is shared with the video is this track's."""
        return len(data) > rtp.HEADER.size and data[1] & 0x7F in self._types and not rtp.is_rtcp(data)

    def push(self, datagram: Datagram) -> None:
        """RTP or RTCP. It never raises."""
        data = datagram.payload
        if rtp.is_rtcp(data):
            self._reports.push(datagram)
        elif not datagram.is_damaged:
            try:
                self._take(rtp.parse(data), datagram.arrival)
            except UnsupportedError as error:
                self._feed.leave_out(str(error))
            except MalformedError:
                pass

    def _take(self, packet: rtp.RtpPacket, arrival: float) -> None:
        if packet.payload_type not in self._types:  # such as comfort noise, or a key press
            return
        if packet.ssrc != self._ssrc and arrival - self._heard < TAKEOVER_SECONDS:
            return
        kind, depacketize = self._types[packet.payload_type]
        if packet.ssrc != self._ssrc or kind.clock_rate != self._clock.rate:
            self._ssrc = packet.ssrc
            self._clock = _TrackClock(kind.clock_rate)
        self._heard = arrival
        self._fragments += 1
        if not (frames := depacketize(packet)):
            return
        unpacked = _Unpacked(
            frames=frames, seq=packet.seq, packets=self._fragments, timestamp=packet.timestamp, arrival=arrival
        )
        self._fragments = 0
        for each, stamp in self._clock.stamp(unpacked):
            stamp.clock.follow(self._reports.of(packet.ssrc))
            self._write(each, stamp)

    def _write(self, unpacked: _Unpacked, stamp: Stamp) -> None:
        for format, data, samples, offset in unpacked.frames:
            frame = SoundFrame(
                format=format,
                data=data,
                samples=samples,
                stamp=stamp.plus(offset / format.rate),
                packet=unpacked.seq,
                packets=unpacked.packets,
            )
            if self._formats.allows(format):
                self._feed.write(frame)
