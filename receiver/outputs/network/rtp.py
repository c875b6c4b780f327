"""The mended video as plain RTP, for any player that takes an SDP file."""

from __future__ import annotations

import contextlib
import logging
import random
import secrets
import socket
import time
from pathlib import Path
from typing import Protocol
from urllib.parse import parse_qs, urlsplit

from receiver.codecs.copying import Bitstream
from receiver.outputs.files.output_file import OutputFile
from wire import rtcp, sdp
from wire.codecs import H264, H265, TITLES
from wire.errors import InputError
from wire.packetizer import Packetizer
from wire.rtp import CLOCK_RATE
from wire.urls import redact

log = logging.getLogger(__name__)

REPORT_SECONDS = 2.5
# A default receive buffer on Linux holds about 90 packets, fewer than a 720p keyframe has.
BURST_PACKETS = 16
BURST_SECONDS = 0.001
MAX_SDP_BYTES = 4096
# Constrained Baseline up to level 5.2 (4K at 60 frames a second). Left out, it would mean level 1 (RFC 6184, 8.1).
PROFILE_LEVEL_ID = "42c034"
COPY_PROFILE_LEVEL_ID = "640034"  # High, which covers nearly every sender
_CODEC_NAMES = {"h264": H264, "h265": H265, "hevc": H265}


class Destination(Protocol):
    """Where a stream of RTP goes. After an error it is down for a while, or tries again with the next frame."""

    def connect(self) -> bool:
        """Before each frame. True if a new stream begins with it."""

    def send(self, bitstream: Bitstream, seconds: float, clock: float) -> None:
        """`seconds` is when the frame is shown, and `clock` is now on the same scale."""

    def keep_alive(self) -> None:
        """While there is nothing to send."""

    def close(self) -> None: ...


class RtpSource:
    """Coded frames in; RTP packets and RTCP reports out."""

    def __init__(self) -> None:
        self._packetizer = Packetizer(tagged=False)
        self._first_timestamp = secrets.randbits(32)
        self.cname = rtcp.random_cname()
        self._report_due = 0.0
        self._origin = 0.0  # of the frames' times, on the machine's clock

    def packets(self, bitstream: Bitstream, seconds: float, clock: float) -> list[bytes]:
        self._origin = time.monotonic() - clock
        nals = (*bitstream.parameter_sets, *bitstream.nals)
        return self._packetizer.packets(nals, self._timestamp(seconds), bitstream.codec)

    def now(self) -> float:
        """On the scale of the frames' times."""
        return time.monotonic() - self._origin

    def _timestamp(self, seconds: float) -> int:
        return self._first_timestamp + round(seconds * CLOCK_RATE)

    def report(self, leaving: bool = False) -> bytes | None:
        """None until one is due."""
        if time.monotonic() < self._report_due and not leaving:
            return None
        self._report_due = time.monotonic() + REPORT_SECONDS * random.uniform(0.5, 1.5)  # RFC 3550, 6.3.1
        sent = self._packetizer
        now = self._timestamp(self.now())
        parts: list[rtcp.SenderReport | rtcp.SourceDescription | rtcp.Goodbye] = [
            rtcp.SenderReport(sent.ssrc, rtcp.ntp_time(time.time()), now, sent.packet_count, sent.octet_count),
            rtcp.SourceDescription(sent.ssrc, self.cname),
        ]
        if leaving:
            parts.append(rtcp.Goodbye((sent.ssrc,)))
        return rtcp.build(*parts)


class RtpDestination:
    """`rtp://HOST:PORT[?OPTIONS]`, with RTCP on the next port. A player may come and go at any time."""

    def __init__(self, spec: str, copies: bool, overwrite: bool) -> None:
        url = urlsplit(spec)
        options = {name: values[-1] for name, values in parse_qs(url.query.replace("+", "%2B")).items()}
        ttl = options.get("ttl", "1")
        if not (ttl.isdecimal() and 0 <= int(ttl) <= 255):
            raise InputError(f"output {redact(spec)}: ttl must be from 0 to 255, not {ttl!r}")
        try:
            family, *_, address = min(socket.getaddrinfo(url.hostname, url.port, type=socket.SOCK_DGRAM))
        except (OSError, UnicodeError):
            raise InputError(f"output {redact(spec)}: the host is neither an IP address nor a known name") from None
        host = str(address[0])
        port = int(address[1])
        self._address = address
        self._report_address = (host, min(port + 1, 65_535), *address[2:])
        # Parameter sets come before each keyframe, so the description holds for any picture size.
        profile = COPY_PROFILE_LEVEL_ID if copies else PROFILE_LEVEL_ID
        plain_host = host.partition("%")[0]
        self._descriptions = {
            codec: sdp.write(plain_host, port, codec=codec, profile_level_id=profile, multicast_ttl=int(ttl))
            for codec in ((H264, H265) if copies else (H264,))
        }
        self._sdp_path = Path(options["sdp"]) if "sdp" in options else None
        self._overwrite = overwrite
        self._codec = H264
        expected = _CODEC_NAMES.get(options.get("codec", "").lower())
        if "codec" in options and expected not in self._descriptions:
            raise InputError(f"output {redact(spec)}: codec must be h264 or, with copy=1, h265")
        if self._sdp_path:
            self._codec = expected or _described_codec(self._sdp_path, self._descriptions) or H264
            self._describe(self._sdp_path, self._codec)
        else:
            log.info("players need an SDP file for %s: add ?sdp=FILE to have it written", redact(spec))
        self._source = RtpSource()
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        if family == socket.AF_INET6:
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, int(ttl))
        else:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, int(ttl))
        self._started = False

    def _describe(self, path: Path, codec: str) -> None:
        """Our own text, from this run or an earlier one, is no reason to refuse."""
        described = _described_codec(path, self._descriptions)
        if described != codec:
            with contextlib.closing(OutputFile(path, self._overwrite or described is not None)) as file:
                file.append(self._descriptions[codec].encode())

    def connect(self) -> bool:
        return False

    def send(self, bitstream: Bitstream, seconds: float, clock: float) -> None:
        if self._sdp_path and bitstream.codec != self._codec:
            self._codec = bitstream.codec
            self._describe(self._sdp_path, bitstream.codec)
            title = TITLES[bitstream.codec]
            advice = "" if self._started else f"; &codec={title.lower().replace('.', '')} says so from the start"
            log.warning("%s now describes %s, so players must open it again%s", self._sdp_path, title, advice)
        for index, packet in enumerate(self._source.packets(bitstream, seconds, clock)):
            if index and index % BURST_PACKETS == 0:
                time.sleep(BURST_SECONDS)
            self._socket.sendto(packet, self._address)
        self._started = True
        self.keep_alive()

    def keep_alive(self) -> None:
        if self._started and (report := self._source.report()):
            self._socket.sendto(report, self._report_address)

    def close(self) -> None:
        with self._socket, contextlib.suppress(OSError):
            if self._started and (goodbye := self._source.report(leaving=True)):
                self._socket.sendto(goodbye, self._report_address)


def _described_codec(path: Path, descriptions: dict[str, str]) -> str | None:
    """That whose description the file holds."""
    with contextlib.suppress(OSError):
        if path.is_file() and path.stat().st_size <= MAX_SDP_BYTES:
            text = path.read_bytes()
            return next((codec for codec, each in descriptions.items() if each.encode() == text), None)
    return None
