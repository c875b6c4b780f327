"""The sender: sockets and a clock round a source, the packetizer and RTCP."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import random
import secrets
import threading
import time
from collections.abc import AsyncIterator, Callable
from enum import StrEnum
from fractions import Fraction
from typing import NamedTuple, Protocol

import asyncio_dgram
import av

from sender import network, pictures
from sender.control import Control, SenderCounts
from sender.encoder import EncoderSettings
from sender.nal_units import KINDS
from sender.network import SocketAddress, Target
from sender.pictures import Picture
from sender.read_ahead import read_ahead
from sender.source import Source
from wire import fec, rtp, sdp
from wire.datagram import Address
from wire.fec.encoder import MIN_PAUSE
from wire.packetizer import Packetizer

log = logging.getLogger(__name__)

READ_AHEAD = 3  # pictures: room for a slow keyframe, and the longest that a requested one waits
# A default receive buffer on Linux holds about 90 packets, fewer than a 720p keyframe has.
BURST_PACKETS = 8
BURST_INTERVAL = 0.002
MAX_LATENESS = 0.5  # seconds; further behind, the schedule moves and we do not rush to catch up
REPORT_INTERVAL = 1.0
LINGER = 0.25  # seconds at the end, for the last requests to be answered
LINGER_FOR_HEALING = 1.0  # the same, once a receiver has asked for a packet: its default --heal


def burst_size(packets: int, rate: Fraction) -> int:
    """However large the picture, it is gone in about half a frame's time."""
    return max(BURST_PACKETS, round(packets * BURST_INTERVAL * 2 * rate))


class RtcpPort(StrEnum):
    SAME = "same"  # RFC 5761
    NEXT = "next"
    OFF = "off"


class SentPicture(NamedTuple):
    index: int  # type: ignore[assignment]
    rtp_timestamp: int
    keyframe: bool
    image: av.VideoFrame | None  # what was encoded; None when copying


class Outlet(Protocol):
    """Where the packets go."""

    target: Target

    async def send(self, data: bytes, address: SocketAddress | None = None) -> None: ...


class _Socket:
    """Not connected, so that a receiver which is not there yet is no error."""

    def __init__(self, stream: asyncio_dgram.DatagramServer, target: Target) -> None:
        self._stream = stream
        self.target = target

    async def send(self, data: bytes, address: SocketAddress | None = None) -> None:
        try:
            await self._stream.send(data, address or self.target.address)
        except OSError as error:
            self.target.report(error)

    async def receive(self) -> bytes:
        while True:
            try:
                return bytes((await self._stream.recv())[0])
            except OSError as error:  # an earlier send's
                self.target.report(error)


class Sender:
    """`run` sends the source to its end, or until it is cancelled. With `encoder=None` its video is passed through.

    `on_description` gets the SDP, `start_delay` seconds before the first packet. `on_picture` runs just before each
    picture's packets leave. `fec_share` is the share of the stream's bytes that is added as repair packets.
    """

    def __init__(
        self,
        source: Source,
        target: Address,
        encoder: EncoderSettings | None = EncoderSettings(),  # noqa: B008
        packetizer: Packetizer | None = None,
        *,
        fec_share: float = 0.0,
        rtcp_port: RtcpPort = RtcpPort.SAME,
        start_delay: float = 0.0,
        resolve_timeout: float = network.RESOLVE_TIMEOUT,
        on_description: Callable[[str], None] | None = None,
        on_picture: Callable[[SentPicture], None] | None = None,
    ) -> None:
        self.counts = SenderCounts()
        self._source = source
        self._target_name = target
        self._encoder = encoder
        self._packetizer = packetizer or Packetizer()
        self._rtcp_port = rtcp_port
        self._start_delay = start_delay
        self._resolve_timeout = resolve_timeout
        self._on_description = on_description
        self._on_picture = on_picture
        self._control = Control(self._packetizer, self.counts, self.request_keyframe)
        self._wants_keyframe = threading.Event()
        self._first_timestamp = secrets.randbits(32)
        self._origin = 0.0  # the steady clock's time at tick 0
        self._report_due = 0.0
        self._warned_late = False
        self._fec: fec.Encoder | None = None
        self.set_fec(fec_share)

    def now(self) -> float:
        """The steady clock by which the pictures are paced."""
        return time.monotonic()

    def _wall(self) -> float:
        return time.time()

    async def _sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def set_fec(self, share: float) -> None:
        self._fec = fec.Encoder(self._packetizer.ssrc, share) if share else None

    def request_keyframe(self) -> None:
        if self._encoder is None and not self._wants_keyframe.is_set():
            log.warning("a receiver asks for a keyframe, which cannot be made while copying")
        self._wants_keyframe.set()

    async def run(self) -> None:
        if self._encoder is None:
            coded = pictures.copied(self._source)
        else:
            coded = pictures.encoded(self._source, self._encoder, self._packetizer.room, self._wants_keyframe)
        async with contextlib.aclosing(read_ahead(coded, READ_AHEAD)) as rest:
            first = await anext(rest)  # a bad source fails now, not after waiting for a name
            async with self._connected() as socket:
                if self._on_description:
                    self._on_description(self._describe(first, socket.target))
                await self._sleep(self._start_delay)
                self._origin = self.now()
                await self._send(first, socket)
                async for picture in rest:
                    await self._wait_for(picture)
                    await self._send(picture, socket)
                if self._fec:
                    await self._send_repairs(self._fec.poll(math.inf), socket)
                await self._sleep(LINGER)
                if self.counts.resent:
                    await self._sleep(LINGER_FOR_HEALING - LINGER)

    @contextlib.asynccontextmanager
    async def _connected(self) -> AsyncIterator[Outlet]:
        target = await Target.resolve(self._target_name, self._resolve_timeout)
        stream = await asyncio_dgram.from_socket(network.udp_socket(target.family))
        socket = _Socket(stream, target)
        jobs = (target.follow(), self._answer(socket), self._protect_pauses(socket))
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            yield socket
        finally:
            for task in tasks:
                task.cancel()
            if self.counts.packets:
                await self._report(socket, leaving=True)
            stream.close()

    def _describe(self, first: Picture, target: Target) -> str:
        attributes = [f"framerate:{float(first.rate):.5g}"]
        if self._rtcp_port == RtcpPort.SAME:
            attributes.append("rtcp-mux")
        kinds = KINDS[first.codec]
        return sdp.write(
            target.address[0].partition("%")[0],
            target.address[1],
            self._packetizer.payload_type,
            [nal for nal in first.nals if kinds.type_of(nal) in kinds.parameter_sets],
            codec=first.codec,
            tagged=self._packetizer.tagged,
            feedback=self._rtcp_port != RtcpPort.OFF,
            attributes=attributes,
        )

    async def _wait_for(self, picture: Picture) -> None:
        late = self.now() - self._origin - picture.due / rtp.CLOCK_RATE
        if self._source.is_live:
            self._origin += late
        elif late < 0:
            await self._sleep(-late)
        elif late > MAX_LATENESS:
            self._origin += late
            if not self._warned_late:
                self._warned_late = True
                log.warning("falling behind real time; a faster --preset or a smaller --size would help")

    async def _send(self, picture: Picture, socket: Outlet) -> None:
        counts = self.counts
        timestamp = (self._first_timestamp + picture.ticks) % rtp.TIMESTAMP_MODULUS
        if self._on_picture:
            self._on_picture(SentPicture(counts.pictures, timestamp, picture.keyframe, picture.image))
        packets = self._packetizer.packets(picture.nals, timestamp, picture.codec)
        burst = burst_size(len(packets), picture.rate)
        for index, packet in enumerate(packets):
            if index and index % burst == 0:
                await self._sleep(BURST_INTERVAL)
            self._control.remember(packet, self.now())
            await socket.send(packet)
            counts.packets += 1
            counts.sent_bytes += len(packet)
            if self._fec:
                repairs = self._fec.add(packet, self.now(), tagged=self._packetizer.tagged)
                await self._send_repairs(repairs, socket)
        counts.pictures += 1
        if picture.keyframe:
            counts.keyframes += 1
        if self.now() >= self._report_due:
            await self._report(socket)

    async def _send_repairs(self, repairs: list[bytes], socket: Outlet) -> None:
        for repair in repairs:
            await socket.send(repair)
            self.counts.repairs += 1

    async def _protect_pauses(self, socket: Outlet) -> None:
        while True:
            await self._sleep(MIN_PAUSE / 2)
            if self._fec:
                await self._send_repairs(self._fec.poll(self.now()), socket)

    async def _report(self, socket: Outlet, leaving: bool = False) -> None:
        if self._rtcp_port == RtcpPort.OFF:
            return
        now = self.now()
        self._report_due = now + REPORT_INTERVAL * random.uniform(0.5, 1.5)  # RFC 3550, 6.3.1
        timestamp = self._first_timestamp + round((now - self._origin) * rtp.CLOCK_RATE)
        address = socket.target.next_port() if self._rtcp_port == RtcpPort.NEXT else None
        await socket.send(self._control.report(self._wall(), timestamp, leaving), address)

    async def _answer(self, socket: _Socket) -> None:
        """A request may come from anywhere, as in multicast, but must name our SSRC; answers go only to the target."""
        while True:
            data = await socket.receive()
            if self._rtcp_port != RtcpPort.OFF:
                for packet in self._control.receive(data, self.now(), self._wall()):
                    await socket.send(packet)
