"""One video stream out of a capture. The capture is read once, so it may be a pipe."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator

from receiver.codecs.formats import FORMAT_NAMES
from receiver.codecs.payload_kind import ADVICE, SRTP
from receiver.inputs.finder import StreamFinder, VideoStream
from receiver.inputs.rtp_source import NO_TYPE, RtpSource
from receiver.inputs.sessions import MAX_LEAD_SECONDS, Described, refusal_in, session_of
from wire.capture.reader import CaptureReader
from wire.datagram import Address, Datagram
from wire.errors import InputError, UnsupportedError
from wire.sdp import VideoDescription

# After the first stream is found, others have this long to show themselves before one is played.
SURVEY_SECONDS = 2.0
SURVEY_PACKETS = 5000
MAX_HELD_BYTES = 32 << 20  # until a stream is chosen; several times the survey's packets at an ordinary MTU
_HELD_OVERHEAD_BYTES = 300
_MAX_NAMED = 8


class CapturedVideo:
    def __init__(self, reader: CaptureReader, description: VideoDescription | None, number: int | None = None) -> None:
        # Gets the datagrams that are not the video's, each with where it went and the video's stream.
        self.on_other: Callable[[Datagram, Address, VideoStream], None] = lambda datagram, target, stream: None
        # Gets the video's SDP from the capture's own RTSP or SIP, before its first datagram and whenever it changes.
        self.on_described: Callable[[Described], None] = lambda described: None
        self.described: Described | None = None
        self._reader = reader
        self._description = description
        self._number = number
        self._runs = reader.runs()
        self._finder = StreamFinder(description or VideoDescription())
        self._held: deque[tuple[Datagram, Address, RtpSource | None]] = deque()
        self._guessed: VideoStream | None = None
        self._looked_at: tuple[int, RtpSource | None] = (0, None)  # the signalling's changes, and the video's source
        self._look_again = math.inf

    def list_streams(self) -> list[VideoStream]:
        for datagrams, target in self._runs:
            for datagram in datagrams:
                self._finder.add(datagram, target)
        self._finder.finish()
        if not self._finder.streams:
            raise self._no_video()
        return self._finder.streams

    def warnings(self) -> list[str]:
        found = self._reader.warnings()
        if self._guessed and (later := [stream for stream in self._finder.streams if stream is not self._guessed]):
            found.append(f"only stream {self._guessed.number} was played; --stream NUMBER picks {_naming(later)}")
        return found

    def __iter__(self) -> Iterator[Datagram]:
        return itertools.chain.from_iterable(self.runs())

    def runs(self) -> Iterator[list[Datagram]]:
        """The same datagrams, with those of one picture mostly together."""
        chosen = self._choose()
        signalling = self._reader.signalling
        for datagrams in self._runs_of(chosen):
            if signalling.changes and self._description is None:
                self._follow_signalling(chosen, datagrams[0].arrival)
            yield datagrams

    def _pass_on(self, datagram: Datagram, target: Address, chosen: VideoStream) -> None:
        """Sound may come before the first picture, and needs the SDP as well."""
        if self._reader.signalling.changes and self._description is None:
            self._follow_signalling(chosen, datagram.arrival)
        self.on_other(datagram, target, chosen)

    def _follow_signalling(self, chosen: VideoStream, now: float) -> None:
        signalling = self._reader.signalling
        if self._looked_at == (signalling.changes, chosen.last) and now < self._look_again:
            return
        self._looked_at = signalling.changes, chosen.last
        sessions = signalling.sessions
        self._look_again = min((each.arrival for each in sessions if each.arrival > now), default=math.inf)
        found = session_of(chosen, sessions, now)
        if not found and not self.described:
            found = session_of(chosen, sessions, now + MAX_LEAD_SECONDS)
        if found and (not self.described or found.session.text != self.described.session.text):
            self.described = found
            self.on_described(found)

    def _runs_of(self, chosen: VideoStream) -> Iterator[list[Datagram]]:
        for datagrams, target in self._runs:
            if not self._held and self._finder.add_run(datagrams, target, chosen):
                yield datagrams
                continue
            for datagram in datagrams:
                source = self._finder.add(datagram, target)
                is_related = source is not None and (source.served or source.stream is chosen)
                if self._held or target == chosen.target or is_related:
                    self._held.append((datagram, target, source))
                else:
                    self._pass_on(datagram, target, chosen)
                yield from self._release(chosen)
        self._finder.finish()
        yield from self._release(chosen)

    def _release(self, chosen: VideoStream) -> Iterator[list[Datagram]]:
        """In order, up to the first datagram whose source is still to be judged."""
        while self._held and not ((source := self._held[0][2]) and source.pending and source.target == chosen.target):
            datagram, target, source = self._held.popleft()
            if self._finder.owner(datagram, target, source) is chosen:
                yield [datagram]
            else:
                self._pass_on(datagram, target, chosen)

    def _survey(self) -> None:
        finder = self._finder
        held_bytes = 0
        deadline: tuple[float, int] | None = None
        for datagrams, target in self._runs:
            for datagram in datagrams:
                self._held.append((datagram, target, finder.add(datagram, target)))
                held_bytes += len(datagram.payload) + _HELD_OVERHEAD_BYTES
            while held_bytes > MAX_HELD_BYTES:
                held_bytes -= len(self._held.popleft()[0].payload) + _HELD_OVERHEAD_BYTES
            if len(finder.streams) >= (self._number or 1):
                now = datagrams[-1].arrival
                deadline = deadline or (now + SURVEY_SECONDS, finder.datagrams + SURVEY_PACKETS)
                crowded = held_bytes > MAX_HELD_BYTES * 0.9
                if self._number or crowded or now >= deadline[0] or finder.datagrams >= deadline[1]:
                    return
        finder.finish()

    def _choose(self) -> VideoStream:
        self._survey()
        streams = self._finder.streams
        if not streams:
            raise self._no_video()
        if self._number:
            if self._number > len(streams):
                raise InputError(f"there is no stream {self._number}; the capture holds {_naming(streams)}")
            return streams[self._number - 1]
        if description := self._description:
            fitting = [stream for stream in streams if stream.payload_types & (description.payload_types | {NO_TYPE})]
            if not fitting:
                wanted = " or ".join(map(str, sorted(description.payload_types)))
                raise InputError(f"the SDP says payload type {wanted}, but the capture holds {_naming(streams)}")
            streams = [stream for stream in fitting if stream.target[1] == description.port] or fitting
        first = streams[0].first
        streams = [each for each in streams if each.first.head_starts.get(id(first), 0) <= SURVEY_SECONDS]
        if len(streams) > 1:
            streams = self.list_streams()
            raise InputError(f"{len(streams)} video streams; choose one with --stream NUMBER: {_naming(streams)}")
        if len(self._finder.streams) == 1 or not self._description:
            self._guessed = streams[0]
        return streams[0]

    def _no_video(self) -> InputError:
        if refusals := self._finder.refusals():
            return UnsupportedError(f"no {FORMAT_NAMES} in the capture: {refusals[0]}")
        if refusal := refusal_in(self._reader.signalling.sessions):
            return UnsupportedError(f"no {FORMAT_NAMES} in the capture: {refusal}")
        others = self._finder.others()
        kinds = [kind for (kind, _), _ in others.most_common() if kind in ADVICE]
        if kinds:
            # Compressed audio looks as random as SRTP does.
            return UnsupportedError(
                f"no {FORMAT_NAMES} in the capture: {ADVICE[min(kinds, key=lambda kind: kind == SRTP)]}"
            )
        if others:
            types = ", ".join(str(number) for number in sorted({number for _, number in others})[:_MAX_NAMED])
            found = f"its RTP (payload type {types}) is something else"
        elif self._finder.datagrams:
            found = f"none of its {self._finder.datagrams} UDP datagrams is RTP video"
        else:
            found = f"none of its {self._reader.frames} packets is UDP"
        return InputError("; ".join([f"no {FORMAT_NAMES} in the capture: {found}", *self._reader.warnings()]))


def _naming(streams: list[VideoStream]) -> str:
    more = f" and {len(streams) - _MAX_NAMED} more (see --list-streams)" if len(streams) > _MAX_NAMED else ""
    return " ".join(f"[{stream}]" for stream in streams[:_MAX_NAMED]) + more
