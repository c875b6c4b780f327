"""What the receiver tells the sender: receiver reports, and requests for packets (NACK) and keyframes (PLI).

Rules:
- Plain UDP is sent nothing unless the user asks, so it needs no return path. An RTSP session has one, and gets reports.
- Every datagram is compound (RFC 4585, 3.1), since nobody negotiated reduced size.
- It goes to where the source's sender reports come from; before the first, to where its RTP comes from (RFC 5761).
  A sender that listens elsewhere, as GStreamer's `udpsrc` does, needs a `target`.
- `resends.py` says when a packet is asked for. A keyframe is asked for ever more rarely while none helps, since a
  keyframe is the largest picture and the likeliest to be damaged in turn.
"""

from __future__ import annotations

import random
import secrets
from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple, Protocol

from receiver.stats import Reception
from wire import rtcp, rtp
from wire.datagram import Address, Datagram
from wire.errors import MalformedError

POLL_INTERVAL = 0.005  # seconds; a twentieth of the default latency
REPORT_INTERVAL = 1.0  # RFC 3550's reduced minimum (6.2) for 360 kbit/s
SOURCE_TIMEOUT = 5.0  # a source that has been silent for this long is sent nothing
MIN_PLI_INTERVAL = 0.5
MAX_PLI_INTERVAL = 4.0


class FeedbackKind(StrEnum):
    REPORTS = "reports"  # the other two include it
    NACK = "nack"
    PLI = "pli"


class Stream(Protocol):
    """The part of `LiveStream` that feedback reads."""

    def reception(self) -> Reception | None: ...
    def take_resend_requests(self, now: float) -> list[int]: ...
    @property
    def wants_keyframe(self) -> bool: ...


class Outgoing(NamedTuple):
    payload: bytes
    target: Address | None  # None if the datagrams came with no source, as over RTSP
    from_rtcp_port: bool  # send it from the RTP port plus one, where the sender's reports came in


class _LastReport(NamedTuple):
    ssrc: int
    short_ntp: int
    arrival: float
    source: Address | None
    on_rtcp_port: bool


def new_identity() -> rtcp.SourceDescription:
    return rtcp.SourceDescription(secrets.randbits(32), rtcp.random_cname())


class Feedback:
    """Give it every datagram, and call `poll` every `POLL_INTERVAL` on the clock of their arrival times."""

    def __init__(
        self,
        stream: Stream,
        kinds: Iterable[FeedbackKind] = (),
        target: Address | None = None,
        identity: rtcp.SourceDescription | None = None,
    ) -> None:
        self.kinds = frozenset(kinds)
        self.sent = dict.fromkeys(FeedbackKind, 0)  # datagrams, packets asked for, keyframes asked for
        self._stream = stream
        self._target = target
        self._identity = identity or new_identity()
        self._media_ssrc: int | None = None
        self._media_source: Address | None = None
        self._heard = 0.0
        self._last_report: _LastReport | None = None
        self._reported = (0, 0)  # expected and lost, at the last report
        self._base = 0  # the sequence number from which those two count
        self._report_due = self._pli_due = -float("inf")
        self._pli_interval = MIN_PLI_INTERVAL

    def receive(self, datagram: Datagram, on_rtcp_port: bool = False) -> None:
        """RTP or RTCP, after the stream has had it. Never raises."""
        if not self.kinds:
            return
        if rtp.is_rtcp(datagram.payload):
            if counts := self._stream.reception():
                self._receive_rtcp(datagram, counts.ssrc, on_rtcp_port)
        elif not on_rtcp_port and self._follows(int.from_bytes(datagram.payload[8:12])):
            self._media_source = datagram.source
            self._heard = datagram.arrival

    def _follows(self, ssrc: int) -> bool:
        """The stream's counts are costly to gather, so they are asked for only when the SSRC is a new one."""
        if ssrc != self._media_ssrc and (counts := self._stream.reception()) and counts.ssrc == ssrc:
            self._media_ssrc = ssrc
            self._reported = (0, 0)
        return ssrc == self._media_ssrc

    def _receive_rtcp(self, datagram: Datagram, ssrc: int, on_rtcp_port: bool) -> None:
        if datagram.is_damaged:
            return
        try:
            messages = rtcp.parse(datagram.payload)
        except MalformedError:
            return
        for message in messages:
            if isinstance(message, rtcp.SenderReport) and message.ssrc == ssrc:
                short_ntp = rtcp.short_ntp(message.ntp_time)
                self._last_report = _LastReport(ssrc, short_ntp, datagram.arrival, datagram.source, on_rtcp_port)
            elif isinstance(message, rtcp.Goodbye) and self._media_ssrc in message.ssrcs:
                self._heard = -float("inf")

    def poll(self, now: float) -> Outgoing | None:
        counts = self._live_source(now)
        if counts is None:
            return None
        requests: list[rtcp.Message] = []
        if FeedbackKind.NACK in self.kinds and (seqs := tuple(self._stream.take_resend_requests(now))):
            requests.append(rtcp.Nack(self._identity.ssrc, counts.ssrc, seqs))
            self.sent[FeedbackKind.NACK] += len(seqs)
        if FeedbackKind.PLI in self.kinds and self._keyframe_is_due(now):
            requests.append(rtcp.PictureLoss(self._identity.ssrc, counts.ssrc))
            self.sent[FeedbackKind.PLI] += 1
        return self._compound(counts, now, requests) if requests or now >= self._report_due else None

    def goodbye(self, now: float) -> Outgoing | None:
        """The last datagram. One who never spoke must not say BYE (RFC 3550, 6.3.7)."""
        counts = self._live_source(now)
        if counts is None or not self.sent[FeedbackKind.REPORTS]:
            return None
        return self._compound(counts, now, [rtcp.Goodbye((self._identity.ssrc,))])

    def _live_source(self, now: float) -> Reception | None:
        counts = self._stream.reception() if self.kinds and now - self._heard < SOURCE_TIMEOUT else None
        return counts if counts is not None and counts.ssrc == self._media_ssrc else None

    def _keyframe_is_due(self, now: float) -> bool:
        if not self._stream.wants_keyframe:
            self._pli_interval = MIN_PLI_INTERVAL
            self._pli_due = min(self._pli_due, now + MIN_PLI_INTERVAL)
            return False
        if now < self._pli_due:
            return False
        self._pli_due = now + self._pli_interval
        self._pli_interval = min(2 * self._pli_interval, MAX_PLI_INTERVAL)
        return True

    def _compound(self, counts: Reception, now: float, messages: list[rtcp.Message]) -> Outgoing:
        if (base := counts.highest_seq - counts.expected) != self._base:  # the sequence restarted (RFC 3550, A.1)
            self._base = base
            self._reported = (0, 0)
        expected = counts.expected - self._reported[0]
        lost = counts.lost - self._reported[1]
        fraction = max(0, min(255, lost * 256 // expected)) if expected > 0 else 0  # RFC 3550, A.3
        block = rtcp.ReportBlock(counts.ssrc, fraction, counts.lost, counts.highest_seq, round(counts.jitter))
        target, from_rtcp_port = self._media_source, False
        if (last := self._last_report) and last.ssrc == counts.ssrc:
            delay = round(max(0.0, now - last.arrival) * rtcp.SHORT_NTP_RATE)
            block = block._replace(last_sr=last.short_ntp, delay_since_sr=delay)
            target, from_rtcp_port = last.source, last.on_rtcp_port
        blocks = (block,) if expected or lost else ()  # none for a source with nothing new (RFC 3550, 6.4)
        self._reported = counts.expected, counts.lost
        self._report_due = now + REPORT_INTERVAL * random.uniform(0.5, 1.5)  # RFC 3550, 6.3.1
        self.sent[FeedbackKind.REPORTS] += 1
        report = rtcp.ReceiverReport(self._identity.ssrc, blocks)
        return Outgoing(rtcp.build(report, self._identity, *messages), self._target or target, from_rtcp_port)
