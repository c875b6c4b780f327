"""Finds the sound that goes with a capture's video.

Rules:
- It is a flow from the video's sender, to the video's host or to where the SDP says, with adjacent sequence numbers and
  a payload type that the SDP names.
- With no SDP, G.711 is known by its payload type, and Opus by durations that agree with the timestamps.
- Of several, that nearest to the SDP's port is taken, or else to the video's. Once it has fallen silent, another may
  take its place that is about as near.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import deque

from receiver.sound.feed import SoundFeed
from receiver.sound.rtp_track import RtpTrack
from wire import rtp
from wire.datagram import Address, Datagram
from wire.errors import InputError, MalformedError
from wire.sdp import VideoDescription
from wire.sound import g711, opus
from wire.sound.payloads import STATIC_NAMES, SoundDescription, SoundType, read_type

START_WAIT_SECONDS = 5.0  # of video; sound that begins later finds the file's header written
CHOICE_SECONDS = 0.3  # after the first flow is recognised, for a nearer one to show itself
SILENCE_SECONDS = 0.3
NEAR_PORTS = 2
RECOGNISED_PACKETS = 4
MAX_FLOWS = 32
MAX_FLOW_PACKETS = 64  # kept until a flow is chosen
MAX_REPORTS = 16

_Flow = tuple[Address | None, Address]


class CapturedSound:
    def __init__(self, feed: SoundFeed) -> None:
        self._feed = feed
        self._description: SoundDescription | None = None
        self._has_told = False  # of a track that cannot be carried
        self._track: RtpTrack | None = None
        self._chosen: _Flow | None = None
        self._heard = -math.inf
        self._flows: dict[_Flow, deque[Datagram]] = {}
        self._recognised: dict[_Flow, tuple[SoundType, ...]] = {}
        self._choose_at = math.inf
        self._described_video_port = 0
        self._wanted_port = 0
        self._max_distance = math.inf  # of a flow's port from that
        self._reports: deque[Datagram] = deque(maxlen=MAX_REPORTS)
        feed.expect([], START_WAIT_SECONDS)

    def describe(self, description: VideoDescription | None) -> None:
        """What an SDP says. Its sound may not have been captured, so only packets make a track."""
        sound = description.sound if description else None
        if sound and self._description and sound.types != self._description.types:
            self._track = None
            self._heard = -math.inf
        self._description = sound
        self._described_video_port = description.port if description else 0
        for why in description.sound_left_out if description else ():
            self._feed.leave_out(why)
        self._has_told = bool(description and description.sound_left_out)

    def push(self, datagram: Datagram, target: Address, video_sender: Address | None, video_target: Address) -> None:
        """Any datagram that is not the video's."""
        data, now, _, sender, _ = datagram
        flow = sender, target
        if rtp.is_rtcp(data):
            self.push_rtcp(datagram)
        elif self._track and flow == self._chosen:
            self._heard = now
            self._track.push(datagram)
        elif now > self._heard + SILENCE_SECONDS and (sender or ())[:1] == (video_sender or ())[:1]:
            is_rtp = len(data) > rtp.HEADER.size and data[0] & 0xC0 == rtp.VERSION_BITS
            if is_rtp and self._may_go_to(target, video_target):
                self._survey(flow, datagram)
        if now >= self._choose_at:
            self.finish()

    def push_rtcp(self, datagram: Datagram) -> None:
        self._reports.append(datagram)
        if self._track:
            self._track.push(datagram)

    def _may_go_to(self, target: Address, video_target: Address) -> bool:
        """An SDP that has another port for the video, as the other side's in a call has, has one for the sound too."""
        named = self._description if self._described_video_port == video_target[1] else None
        self._wanted_port = named.port if named else video_target[1]
        is_for_host = target[0] == video_target[0] or (named is not None and target == (named.host, named.port))
        return is_for_host and abs(target[1] - self._wanted_port) <= self._max_distance

    def _survey(self, flow: _Flow, datagram: Datagram) -> None:
        if flow not in self._flows and len(self._flows) >= MAX_FLOWS:
            if self._recognised:
                return
            del self._flows[next(iter(self._flows))]
        kept = self._flows.setdefault(flow, deque(maxlen=MAX_FLOW_PACKETS))
        kept.append(datagram)
        if flow in self._recognised or len(kept) < RECOGNISED_PACKETS:
            return
        with contextlib.suppress(MalformedError):
            packets = [rtp.parse(kept[at].payload) for at in range(-RECOGNISED_PACKETS, 0)]
            if _are_adjacent(packets) and (types := self._types_of(packets)):
                self._recognised[flow] = types
                self._choose_at = min(self._choose_at, datagram.arrival + CHOICE_SECONDS)

    def _types_of(self, packets: list[rtp.RtpPacket]) -> tuple[SoundType, ...]:
        number = packets[0].payload_type
        if self._description and any(each.number == number for each in self._description.types):
            return self._description.types
        if number in STATIC_NAMES:
            try:
                return tuple(map(read_type, dict.fromkeys([number, *g711.STATIC_TYPES])))
            except InputError as error:
                if not self._has_told:
                    self._feed.leave_out(str(error))
        elif number >= rtp.FIRST_DYNAMIC_TYPE and not (self._description or self._has_told):
            steps = [rtp.ticks_between(a.timestamp, b.timestamp) for a, b in itertools.pairwise(packets)]
            if all(step > 0 and step % 1024 == 0 for step in steps) and packets[0].payload[:1] == b"\0":
                self._feed.leave_out(f"payload type {number} looks like AAC, which needs --sdp")
            elif steps == [opus.samples(each.payload) for each in packets[:-1]]:
                return (read_type(number, "opus"),)
        return ()

    def finish(self) -> None:
        """Chooses among the flows that have been recognised."""
        if not self._recognised:
            return
        distances = {flow: abs(flow[1][1] - self._wanted_port) for flow in self._recognised}
        self._chosen = min(distances, key=distances.__getitem__)
        self._max_distance = max(distances[self._chosen], NEAR_PORTS)
        if len(self._recognised) > 1 and distances[self._chosen]:
            self._feed.leave_out("the capture has several tracks, and only that nearest the video's port is taken")
        self._track = RtpTrack(self._feed, self._recognised[self._chosen])
        for datagram in (*self._reports, *self._flows[self._chosen]):
            self._track.push(datagram)
        self._heard = self._flows[self._chosen][-1].arrival
        self._flows.clear()
        self._recognised.clear()
        self._choose_at = math.inf


def _are_adjacent(packets: list[rtp.RtpPacket]) -> bool:
    first = packets[0]
    expected = [(first.ssrc, first.payload_type, (first.seq + at) % rtp.SEQUENCE_MODULUS) for at in range(len(packets))]
    return [(each.ssrc, each.payload_type, each.seq) for each in packets] == expected
