"""Finds the sound that goes with a capture's video.

Rules:
- A flow to the port that the SDP names is it.
- Otherwise it is a flow between the video's two hosts, with adjacent sequence numbers and a payload type that the SDP
  names. With no SDP, G.711 is known by its payload type, and Opus by durations that agree with the timestamps.
- Of several, that whose port is nearest the video's is taken. Another is looked for once it has fallen silent.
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
SILENCE_SECONDS = 1.0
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
        self._video_port = 0
        self._reports: deque[Datagram] = deque(maxlen=MAX_REPORTS)
        feed.expect([], START_WAIT_SECONDS)

    def describe(self, description: VideoDescription | None) -> None:
        """What an SDP says. Its sound may not have been captured, so only packets make a track."""
        self._description = description.sound if description else None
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
        elif len(data) > rtp.HEADER.size and data[0] & 0xC0 == rtp.VERSION_BITS and now > self._heard + SILENCE_SECONDS:
            is_beside = target[0] == video_target[0] and (sender or ())[:1] == (video_sender or ())[:1]
            if is_beside or self._is_named(target, video_target):
                self._video_port = video_target[1]
                self._survey(flow, datagram)
        if now >= self._choose_at:
            self.finish()

    def push_rtcp(self, datagram: Datagram) -> None:
        self._reports.append(datagram)
        if self._track:
            self._track.push(datagram)

    def _is_named(self, target: Address, video_target: Address) -> bool:
        named = self._description
        return named is not None and target[1] == named.port and target[0] in (named.host, video_target[0])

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
        port = self._description.port if self._description and self._description.port else self._video_port
        self._chosen = min(self._recognised, key=lambda flow: abs(flow[1][1] - port))
        if len(self._recognised) > 1:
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
