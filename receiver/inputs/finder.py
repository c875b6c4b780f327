"""Finds the video streams among a capture's datagrams, in one pass.

Rules:
- A source is an SSRC on a flow (addresses and ports). It is judged a moment after its first packet.
- It is RTP if many of its sequence numbers are adjacent, in any order. Those of packets whose SSRC was damaged
  alike are not, so they make no source.
- A video source continues a stream that goes to the same address and has fallen silent: its sender restarted.
  Otherwise it is a new stream. Streams are numbered as they are found, so a number means the same in every run.
- A flow of MPEG-TS or Annex B with no RTP is one source, for as long as it does not turn to RTP.
- A source of RTX or ULPFEC for a video, to the same host, belongs to that video's stream.
"""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import islice

from receiver.codecs.bare_kind import classify_bare, is_next_rtp, may_be_rtp
from receiver.inputs.bare_flow import BareFlow
from receiver.inputs.rtp_source import RtpSource
from wire import fec, rtp
from wire.datagram import Address, Datagram
from wire.sdp import VideoDescription
from wire.urls import join_address

# Whichever comes first, since some captures' times are not real.
JUDGE_AFTER_SECONDS = 0.5
JUDGE_AFTER_PACKETS = 1000
# The last packets of a sender may come after the first of its successor, by this much.
OVERLAP_SECONDS = 0.1
OVERLAP_PACKETS = 8
MAX_SOURCES = 4096
MAX_STREAMS = 1000

_MAX_UNJUDGED = 8  # sources that a new one is compared with; among junk there may be a thousand


@dataclass(eq=False)
class VideoStream:
    number: int
    target: Address
    first: RtpSource
    last: RtpSource
    payload_types: set[int] = field(default_factory=set)
    restarts: int = 0
    _earlier_packets: int = 0

    @property
    def packets(self) -> int:
        return self._earlier_packets + self.last.packets

    def adopt(self, source: RtpSource) -> None:
        if source is not self.last:
            self._earlier_packets = self.packets
            self.last = source
            self.restarts += 1
        self.payload_types |= {source.payload_type, *source.red_types}
        source.stream = self

    def __str__(self) -> str:
        first = self.first
        restarts = f", {self.restarts} restarts" if self.restarts else ""
        return (
            f"{self.number}: {join_address(first.sender or ('?', 0))} -> {join_address(self.target)}, "
            f"{first}, {self.packets} packets"
            f" in {self.last.last_time - first.first_time:.1f} s{restarts}"
        )


class StreamFinder:
    def __init__(self, description: VideoDescription) -> None:
        self.streams: list[VideoStream] = []
        self.datagrams = 0
        self._description = description
        self._has_bare_flows = False
        self._sources: dict[tuple[Address | None, Address, bytes], RtpSource] = {}
        self._pending: deque[tuple[RtpSource, float, int]] = deque()  # with when it is due, in time and in datagrams

    def add(self, datagram: Datagram, target: Address) -> RtpSource | None:
        data, now, _, sender, _ = datagram
        self.datagrams += 1
        pending = self._pending
        while pending and (now >= pending[0][1] or self.datagrams >= pending[0][2]):
            self._judge(pending.popleft()[0])
        key = sender, target, data[8:12]
        source = (self._has_bare_flows and self._bare_flow(datagram, target)) or self._sources.get(key)
        if source is None:
            if may_be_rtp(data) and not rtp.is_rtcp(data):
                source = self._enter(RtpSource(*key, now, self._description))
            elif classify_bare(data)[0]:
                self._has_bare_flows = True
                source = self._enter(BareFlow(sender, target, now))
            else:
                return None
        source.packets += 1
        source.last_time = now
        if not b"\xc8" <= data[1:2] <= b"\xcf":  # RTCP feedback has its subject's SSRC where RTP has its own
            source.last_data = data
        if source.stream is None and source.survey(data, self._neighbours) and not source.pending:
            source.pending = True
            pending.append((source, now + JUDGE_AFTER_SECONDS, self.datagrams + JUDGE_AFTER_PACKETS))
        return source

    def add_run(self, datagrams: list[Datagram], target: Address, stream: VideoStream) -> bool:
        """Takes it only if it is of that stream."""
        last = datagrams[-1]
        source = self._sources.get((last.source, target, last.payload[8:12]))
        if source is None or source.stream is not stream or self._has_bare_flows:
            return False
        self.datagrams += len(datagrams) - 1
        source.packets += len(datagrams) - 1
        self.add(last, target)
        return True

    def _bare_flow(self, datagram: Datagram, target: Address) -> RtpSource | None:
        key = datagram.source, target, b""
        if (flow := self._sources.get(key)) and is_next_rtp(flow.last_data, datagram.payload):
            del self._sources[key]
            return None
        return flow

    def refusals(self) -> list[str]:
        return [source.refusal for source in self._sources.values() if source.refusal]

    def finish(self) -> None:
        while self._pending:
            self._judge(self._pending.popleft()[0])
        # A capture of a picture or two is too short to show that it is RTP.
        short = [source for source in self._sources.values() if source.is_video]
        if short and not self.streams and not self.others():
            self._join_stream(max(short, key=lambda source: source.packets))

    def others(self) -> Counter[tuple[str | None, int]]:
        """Packets of RTP that cannot be played, by kind and payload type."""
        found: Counter[tuple[str | None, int]] = Counter()
        for source in self._sources.values():
            if source.stream is None and source.is_rtp and not source.served:
                found[source.kind, source.payload_type] += source.packets
        return found

    def _enter(self, source: RtpSource) -> RtpSource:
        if len(self._sources) >= MAX_SOURCES:
            ranked = sorted(self._sources.items(), key=lambda item: (item[1].is_rtp, item[1].last_time))
            self._sources = dict(ranked[MAX_SOURCES // 2 :])
        self._sources[source.sender, source.target, source.ssrc] = source
        neighbours = self._neighbours(source)
        source.rivals = {id(each): each.packets for each in neighbours if each.target == source.target}
        source.head_starts = {id(each): each.seconds for each in neighbours}
        return source

    def _neighbours(self, source: RtpSource) -> list[RtpSource]:
        """The sources to the same host that are video, or may turn out to be."""
        others = [stream.last for stream in self.streams] + [each[0] for each in islice(self._pending, _MAX_UNJUDGED)]
        return [each for each in others if each.target[0] == source.target[0] and each is not source]

    def _judge(self, source: RtpSource) -> None:
        source.judge()
        if source.is_video and source.is_rtp:
            self._join_stream(source)

    def _join_stream(self, source: RtpSource) -> None:
        silent = [stream for stream in self.streams if stream.target == source.target and _ended_before(stream, source)]
        if not silent and len(self.streams) < MAX_STREAMS:
            self.streams.append(VideoStream(len(self.streams) + 1, source.target, source, source))
            silent = self.streams[-1:]
        if silent:
            min(silent, key=lambda stream: _distance(stream, source.sender, source.ssrc)).adopt(source)

    def owner(self, datagram: Datagram, target: Address, source: RtpSource | None) -> VideoStream | None:
        """A datagram of no known source may be a damaged one, so it goes to the stream that it is most like."""
        if source is not None and source.stream is not None:
            return source.stream
        if source is not None and source.served and source.served.stream:
            return source.served.stream
        streams = [stream for stream in self.streams if stream.target == target]
        if not streams:
            return None
        data = datagram.payload
        ssrc = data[4:8] if fec.is_repair(data) else data[8:12]
        nearest = min(streams, key=lambda s: _distance(s, datagram.source, ssrc))
        if source and source.is_rtp and (source.kind or source.payload_type not in nearest.payload_types):
            return None
        return nearest


def _distance(stream: VideoStream, sender: Address | None, ssrc: bytes) -> tuple[bool, bool, int]:
    last = stream.last
    flipped = (int.from_bytes(last.ssrc) ^ int.from_bytes(ssrc)).bit_count()
    return last.sender != sender, (last.sender or ())[:1] != (sender or ())[:1], flipped


def _ended_before(stream: VideoStream, source: RtpSource) -> bool:
    last = stream.last
    if last.last_time <= source.first_time:
        return True
    since = last.packets - source.rivals.get(id(last), 0)
    return last.last_time - source.first_time <= OVERLAP_SECONDS and since <= OVERLAP_PACKETS
