"""The latest sender report of each source (RFC 3550, 6.4.1)."""

from __future__ import annotations

from receiver.clock import SenderTime
from wire import rtcp
from wire.datagram import Datagram
from wire.errors import MalformedError

MAX_SOURCES = 64  # the one that has been silent for longest gives way


class SenderReports:
    def __init__(self) -> None:
        self._latest: dict[int | None, SenderTime] = {}

    def of(self, ssrc: int | None) -> SenderTime | None:
        return self._latest.get(ssrc)

    def push(self, datagram: Datagram) -> None:
        """Anything but an intact report is passed over."""
        if datagram.is_damaged:
            return
        try:
            report = rtcp.leading_sender_report(datagram.payload)
        except MalformedError:
            return
        if not report.ntp_time:  # the sender has no clock
            return
        self._latest.pop(report.ssrc, None)
        if len(self._latest) >= MAX_SOURCES:
            del self._latest[next(iter(self._latest))]
        self._latest[report.ssrc] = SenderTime(
            timestamp=report.rtp_timestamp, unix_seconds=rtcp.unix_seconds(report.ntp_time), arrival=datagram.arrival
        )
