"""Who sent what: each SSRC's packets, and what its RTCP said."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from wire import rtcp, rtp
from wire.datagram import Address, Datagram
from wire.errors import MalformedError

MAX_SOURCES = 64  # the least heard gives way
_MIN_PACKETS = 3  # fewer, and the SSRC is more likely another's with a flipped bit
_MESSAGE_NAMES = {
    rtcp.SenderReport: "sender_reports",
    rtcp.ReceiverReport: "receiver_reports",
    rtcp.Nack: "nacks",
    rtcp.PictureLoss: "keyframe_requests",
    rtcp.FullIntraRequest: "keyframe_requests",
}


@dataclass(slots=True, kw_only=True)
class _Source:
    address: Address | None
    first_time: float
    last_time: float
    is_played: bool = False
    packets: int = 0
    received_bytes: int = 0
    payload_types: Counter[int] = field(default_factory=Counter)
    messages: Counter[str] = field(default_factory=Counter)
    cname: str | None = None
    report: tuple[float, rtcp.SenderReport] | None = None  # the latest, and when it came
    goodbye: tuple[float, str] | None = None

    @property
    def weight(self) -> tuple[bool, int]:
        return self.is_played, self.packets + _MIN_PACKETS * self.messages.total()


class Sources:
    def __init__(self) -> None:
        self._sources: dict[int, _Source] = {}
        self._evicted = 0
        self._played: _Source | None = None

    @property
    def has_said_goodbye(self) -> bool:
        """The source that was played last."""
        return self._played is not None and self._played.goodbye is not None

    def _of(self, ssrc: int, address: Address | None, time: float) -> _Source:
        if (source := self._sources.get(ssrc)) is None:
            if len(self._sources) >= MAX_SOURCES:
                del self._sources[min(self._sources, key=lambda each: self._sources[each].weight)]
                self._evicted += 1
            source = self._sources[ssrc] = _Source(address=address, first_time=time, last_time=time)
        source.last_time = time
        return source

    def note_played(self, ssrc: int) -> None:
        if source := self._sources.get(ssrc):
            source.is_played = True
            self._played = source

    def note_datagram(self, datagram: Datagram, time: float) -> None:
        data = datagram.payload
        if rtp.is_rtcp(data):
            self.note_rtcp(datagram, time)
        elif len(data) >= rtp.HEADER.size and data[0] & 0xC0 == rtp.VERSION_BITS:
            source = self._of(int.from_bytes(data[8:12]), datagram.source, time)
            source.address = datagram.source
            source.packets += 1
            source.received_bytes += len(data)
            source.payload_types[data[1] & ~rtp.MARKER_BIT] += 1

    def note_rtcp(self, datagram: Datagram, time: float) -> None:
        if datagram.is_damaged:
            return
        for message in _messages(datagram.payload):
            if isinstance(message, rtcp.Goodbye):
                for ssrc in message.ssrcs:
                    self._of(ssrc, datagram.source, time).goodbye = time, message.reason
                continue
            source = self._of(message.ssrc, datagram.source, time)
            if isinstance(message, rtcp.SourceDescription):
                source.cname = message.cname
                continue
            source.messages[_MESSAGE_NAMES[type(message)]] += 1
            if isinstance(message, rtcp.SenderReport):
                source.report = time, message

    def as_json(self, started: float | None) -> dict[str, Any]:
        """`started` is the time of day of the first packet."""
        listed = [
            _record(ssrc, source, started)
            for ssrc, source in self._sources.items()
            if source.weight >= (False, _MIN_PACKETS)
        ]
        return {"sources": listed, "sources_left_out": self._evicted + len(self._sources) - len(listed)}


def _messages(data: bytes) -> list[rtcp.Message]:
    """Some cameras get the lengths wrong after their sender report."""
    for parse in (rtcp.parse, lambda data: [rtcp.leading_sender_report(data)]):
        try:
            return list(parse(data))
        except MalformedError:
            continue
    return []


def _address(address: Address | None) -> str | None:
    if address is None:
        return None
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _record(ssrc: int, source: _Source, started: float | None) -> dict[str, Any]:
    said: dict[str, Any] = {name: source.messages[name] for name in _MESSAGE_NAMES.values()}
    said |= {"cname": source.cname, "last_sender_report": None, "goodbye": None}
    if source.report:
        time, report = source.report
        senders_time = rtcp.unix_seconds(report.ntp_time) if report.ntp_time else None
        said["last_sender_report"] = {
            "time": round(time, 6),
            "packets": report.packet_count,
            "payload_bytes": report.octet_count,
            "clock_offset": None
            if senders_time is None or started is None
            else round(senders_time - started - time, 3),
        }
    if source.goodbye:
        said["goodbye"] = {"time": round(source.goodbye[0], 6), "reason": source.goodbye[1]}
    least = min(_MIN_PACKETS, source.packets)
    return {
        "ssrc": ssrc,
        "address": _address(source.address),
        "played": source.is_played,
        "payload_types": sorted(each for each, count in source.payload_types.items() if count >= least),
        "packets": source.packets,
        "received_bytes": source.received_bytes,
        "first_time": round(source.first_time, 6),
        "last_time": round(source.last_time, 6),
        "rtcp": said,
    }
