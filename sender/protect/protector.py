"""What `protect` does to each datagram, with no sockets or clocks. It reads no payload, so any codec will do."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from sender.history import History
from wire import fec, rtcp, rtp, tag
from wire.errors import MalformedError, UnsupportedError
from wire.fec.packet import MAX_MEDIA_BYTES
from wire.packetizer import MAX_PACKET_BYTES

log = logging.getLogger(__name__)

MAX_SOURCES = 8  # on one port: video, audio, their retransmissions, and their successors after a restart
IDLE_SECONDS = 2.0
ETHERNET_DATAGRAM_BYTES = 1472


@dataclass
class ProtectCounts:
    packets: int = 0
    media_bytes: int = 0
    repairs: int = 0
    repair_bytes: int = 0
    resent: int = 0
    keyframe_requests: int = 0
    others: int = 0  # datagrams passed on as they came

    def summary(self) -> str:
        parts = [f"{self.packets} packets"]
        if self.repairs:
            parts.append(f"{self.repairs} repair packets ({self.repair_bytes / self.media_bytes:.1%} more bytes)")
        if self.resent or self.keyframe_requests:
            parts.append(f"{self.resent} resent, {self.keyframe_requests} keyframe requests")
        if self.others:
            parts.append(f"{self.others} other datagrams")
        return ", ".join(parts)


class Answer(NamedTuple):
    resends: list[bytes]  # for the receiver
    rest: bytes  # RTCP for the sender; empty if there is none


@dataclass
class _Source:
    encoder: fec.Encoder | None
    heard: float
    packets: int = 0
    own_tag_lead: bytes | None = None  # if the sender tags: what stands between the fixed header and the CRC


def is_rtp(data: bytes) -> bool:
    if len(data) >= rtp.HEADER.size and data[0] == rtp.VERSION_BITS:  # only the fixed header, as nearly always
        return not rtp.is_rtcp(data)
    try:
        rtp.parse(data)
    except MalformedError:
        return False
    return not rtp.is_rtcp(data)


class Protector:
    """`fec_share` is of the stream's bytes, and 0 for no repair packets. Call `poll` at `deadline`."""

    def __init__(self, fec_share: float = 0.0, add_tag: bool = True, resend: bool = True) -> None:
        self.counts = ProtectCounts()
        self.fec_share = fec_share
        self._add_tag = add_tag
        self._history = History() if resend else None
        self._sources: dict[bytes, _Source] = {}
        self._warned: set[str] = set()

    @property
    def deadline(self) -> float:
        return min((each.encoder.deadline for each in self._sources.values() if each.encoder), default=math.inf)

    def forward(self, data: bytes, now: float) -> Iterator[bytes]:
        """The datagram as it goes on, and then any repair packets. Those are computed only once it has been taken."""
        if not is_rtp(data):
            self.counts.others += 1
            yield data
            return
        source = self._source(data[8:12], now)
        offset = tag.find(data) if data[0] & rtp.EXTENSION_BIT else None
        if offset is not None:
            source.own_tag_lead = data[rtp.HEADER.size : offset]
            packet = data
        elif source.own_tag_lead and data.startswith(source.own_tag_lead, rtp.HEADER.size):
            self.counts.others += 1
            yield data  # damaged on its way here, which a second tag would hide
            return
        else:
            packet = self._tagged(data)
        yield packet

        self.counts.packets += 1
        self.counts.media_bytes += len(packet)
        if self._history:
            self._history.remember(packet, now)
        if len(packet) > ETHERNET_DATAGRAM_BYTES:
            self._check_size(len(data), len(packet))
        is_tagged = offset is not None or len(packet) > len(data)
        if source.encoder and (repairs := source.encoder.add(packet, now, tagged=is_tagged)):
            self._check_size(len(data), len(repairs[0]))
            yield from self._counted(repairs)

    def poll(self, now: float) -> list[bytes]:
        """The repair packets of streams that have paused. At `math.inf`, they have all ended."""
        encoders = [source.encoder for source in self._sources.values() if source.encoder]
        return self._counted([repair for encoder in encoders for repair in encoder.poll(now)])

    def answer(self, data: bytes, now: float) -> Answer:
        """Takes a receiver's RTCP. The sender gets all of it, but for the NACKs of packets that passed through here."""
        try:
            parts = [(part, rtcp.parse(part)) for part in _compound_parts(data)]
        except MalformedError:
            return Answer(resends=[], rest=b"")
        resends: list[bytes] = []
        rest = []
        for part, messages in parts:
            match messages:
                case [rtcp.Nack() as nack]:
                    rest.append(self._answer_nack(nack, now, resends))
                case [rtcp.PictureLoss() | rtcp.FullIntraRequest(), *_]:
                    self.counts.keyframe_requests += 1
                    rest.append(part)
                case _:
                    rest.append(part)
        self.counts.resent += len(resends)
        return Answer(resends=resends, rest=b"".join(rest))

    def _answer_nack(self, nack: rtcp.Nack, now: float, resends: list[bytes]) -> bytes:
        """Adds to `resends`, and returns a NACK for the packets that were lost before they came here."""
        unseen = []
        for seq in dict.fromkeys(nack.seqs):
            if not (self._history and self._history.has(nack.media_ssrc, seq)):
                unseen.append(seq)
            elif packet := self._history.resend(nack.media_ssrc, seq, now):
                resends.append(packet)
        if not unseen:
            return b""
        return rtcp.build(rtcp.Nack(nack.ssrc, nack.media_ssrc, tuple(unseen)))

    def _source(self, ssrc: bytes, now: float) -> _Source:
        sources = self._sources
        if ssrc not in sources:
            for idle in [key for key, each in sources.items() if now - each.heard > IDLE_SECONDS]:
                del sources[idle]
            if len(sources) >= MAX_SOURCES:  # stray packets must not push out a running stream
                del sources[min(sources, key=lambda each: sources[each].packets)]
            encoder = fec.Encoder(int.from_bytes(ssrc), self.fec_share) if self.fec_share else None
            sources[ssrc] = _Source(encoder=encoder, heard=now)
        source = sources[ssrc]
        source.heard = now
        source.packets += 1
        return source

    def _tagged(self, data: bytes) -> bytes:
        if not self._add_tag or len(data) + tag.OVERHEAD_BYTES > MAX_PACKET_BYTES:
            return data
        try:
            return tag.add(data)
        except UnsupportedError as error:
            self._warn_once(f"passing packets on without the tag: {error}")
            return data

    def _counted(self, repairs: list[bytes]) -> list[bytes]:
        self.counts.repairs += len(repairs)
        self.counts.repair_bytes += sum(map(len, repairs))
        return repairs

    def _check_size(self, came: int, leaves: int) -> None:
        advice = "have the sender keep to 1400 bytes (FFmpeg: ?pkt_size=1400)"
        if came <= ETHERNET_DATAGRAM_BYTES < leaves:
            self._warn_once(f"tagged or repair packets outgrow an MTU of 1500, so IP splits them; {advice}")
        if self.fec_share and came > MAX_MEDIA_BYTES - tag.OVERHEAD_BYTES:
            self._warn_once(f"repair packets do not cover packets of over {MAX_MEDIA_BYTES} bytes; {advice}")

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)


def _compound_parts(data: bytes) -> Iterator[bytes]:
    """Each packet of a compound one (RFC 3550, 6.1), so that kinds which we do not know are passed on unchanged."""
    at = 0
    while at < len(data):
        end = at + 4 + 4 * int.from_bytes(data[at + 2 : at + 4])
        yield data[at:end]
        at = end
