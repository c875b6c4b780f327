"""One RTSP session, from connecting until the video stops."""

from __future__ import annotations

import asyncio
import contextlib
import re
import secrets
import socket
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import NoReturn
from urllib.parse import urljoin

from receiver.inputs import sockets
from receiver.inputs.input import Deliver
from receiver.inputs.locations import RtspSource
from receiver.inputs.rtsp.connection import REPLY_SECONDS, Connection, LoginError
from receiver.inputs.sockets import SocketReader
from wire import rtcp, sdp
from wire.datagram import Address, Datagram
from wire.errors import InputError
from wire.rtsp import messages
from wire.rtsp.messages import Interleaved, Message

FIRST_PACKET_SECONDS = 4.0  # before UDP is taken to be blocked
SILENCE_SECONDS = 10.0
DEFAULT_SESSION_TIMEOUT = 60
_CHECK_SECONDS = 0.5
_UNSUPPORTED_TRANSPORT = 461


class UdpBlockedError(InputError):
    pass


class RedirectedError(Exception):
    def __init__(self, location: str) -> None:
        self.location = location


def control_url(base: str, control: str | None) -> str:
    """Cameras expect a relative control to be appended, query and all, and not resolved as RFC 2326, C.1.1 says."""
    if not control or control == "*":
        return base
    if control.lower().startswith("rtsp://"):
        return control
    return f"{base.removesuffix('/')}/{control.removeprefix('/')}"


def _pair(text: str | None, highest: int) -> tuple[int, int] | None:
    if not (match := re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", text or "")):
        return None
    pair = int(match[1]), int(match[2] or int(match[1]) + 1)
    return pair if max(pair) <= highest else None


def _accepted(method: str, reply: Message) -> Message:
    """The server's own words are left out, since they may repeat the URL."""
    status = reply.status or 0
    if 200 <= status < 300:
        return reply
    phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status and status < 450), "")
    raise (LoginError if status == HTTPStatus.FORBIDDEN else InputError)(f"{method} was answered {status}{phrase}")


class Session:
    def __init__(self, source: RtspSource, over_tcp: bool, deliver: Deliver) -> None:
        self.packets = 0
        self._source = source
        self._over_tcp = over_tcp
        self._deliver = deliver
        self._connection = Connection(source.login, self._on_interleaved)
        self._server: Address = ("", 0)
        self._senders: set[str] = set()
        self._channels = (0, 1)
        self._server_ports: tuple[int, int] | None = None
        self._sockets: list[socket.socket] = []
        self._cleanup = contextlib.ExitStack()

    async def run(self, describe: Callable[[sdp.VideoDescription], None], on_play: Callable[[], None]) -> NoReturn:
        """Ends with the reason: InputError, OSError or RedirectedError."""
        connection = self._connection
        source = self._source
        with self._cleanup:
            async with asyncio.timeout(REPLY_SECONDS):
                await asyncio.get_running_loop().create_connection(lambda: connection, source.host, source.port)
            self._cleanup.callback(connection.transport.close)
            self._server = (connection.transport.get_extra_info("peername") or (source.host, source.port))[:2]
            methods = (await connection.request("OPTIONS", source.url)).get("public")
            description, base = await self._describe()
            describe(description)
            timeout = await self._set_up(control_url(base, description.control))
            url = control_url(base, description.session_control)
            self._cleanup.callback(connection.send, "TEARDOWN", url)
            _accepted("PLAY", await connection.request("PLAY", url, {"Range": "npt=0.000-"}))
            on_play()
            await self._keep_alive("GET_PARAMETER" if "GET_PARAMETER" in methods else "OPTIONS", url, timeout)

    async def _describe(self) -> tuple[sdp.VideoDescription, str]:
        url = self._source.url
        reply = await self._connection.request("DESCRIBE", url, {"Accept": "application/sdp"})
        if 300 <= (reply.status or 0) < 400 and reply.get("location"):
            raise RedirectedError(reply.get("location"))
        description = sdp.read(_accepted("DESCRIBE", reply).body)
        try:
            base = urljoin(url, reply.get("content-base") or reply.get("content-location"))
        except ValueError:
            base = url
        return description, base

    async def _set_up(self, url: str) -> int:
        """Returns the seconds for which the server keeps a silent session."""
        wanted = "RTP/AVP/TCP;unicast;interleaved=0-1"
        if not self._over_tcp:
            self._sockets = sockets.bind_pair(self._connection.transport.get_extra_info("sockname"))
            for sock in self._sockets:
                self._cleanup.enter_context(sock)
            wanted = "RTP/AVP;unicast;client_port=" + "-".join(str(sock.getsockname()[1]) for sock in self._sockets)
        reply = await self._connection.request("SETUP", url, {"Transport": wanted})
        if not self._over_tcp and reply.status in (_UNSUPPORTED_TRANSPORT, HTTPStatus.BAD_REQUEST):
            raise UdpBlockedError("the server does not send over UDP")
        self._connection.requests.join_session(_accepted("SETUP", reply))
        transport = messages.parameters(reply.get("transport"))
        if "interleaved" in transport:
            self._over_tcp = True
            self._channels = _pair(transport["interleaved"], 0xFF) or self._channels
        self._senders = {self._server[0], transport.get("source", "")}
        self._server_ports = _pair(transport.get("server_port"), 0xFFFF)
        identity = rtcp.SourceDescription(secrets.randbits(32), rtcp.random_cname())
        for sock, on_rtcp_port in zip(self._sockets, (False, True), strict=False):
            self._cleanup.callback(SocketReader(sock, self._on_datagram, on_rtcp_port).stop)
            # An empty report opens the way back through a NAT or firewall. It too needs a CNAME (RFC 3550, 6.1).
            self._send_udp(rtcp.build(rtcp.ReceiverReport(identity.ssrc), identity), on_rtcp_port)
        timeout = re.fullmatch(r"[0-9]{1,6}", messages.parameters(reply.get("session")).get("timeout", ""))
        return (timeout and int(timeout[0])) or DEFAULT_SESSION_TIMEOUT

    async def _keep_alive(self, method: str, url: str, lifetime: int) -> NoReturn:
        ended = self._connection.ended
        packets = 0
        heard = asked = time.monotonic()
        while not (await asyncio.wait([ended], timeout=_CHECK_SECONDS))[0]:
            now = time.monotonic()
            if self.packets != packets:
                heard = now
                packets = self.packets
            if not packets and not self._over_tcp and now - heard > FIRST_PACKET_SECONDS:
                raise UdpBlockedError("no packet came over UDP, which a firewall may be blocking")
            if now - heard > SILENCE_SECONDS:
                raise TimeoutError(f"no packet for {SILENCE_SECONDS:g} s")
            if now - asked >= min(lifetime, DEFAULT_SESSION_TIMEOUT) / 3:
                asked = now
                # Some cameras never answer while they play; the packets tell whether the session lives.
                with contextlib.suppress(TimeoutError):
                    await self._connection.request(method, url)
        raise ended.result()

    def _on_datagram(self, datagram: Datagram, on_rtcp_port: bool) -> None:
        if datagram.source and datagram.source[0] in self._senders:
            if not on_rtcp_port:
                self.packets += 1
            self._deliver(datagram, on_rtcp_port)

    def _on_interleaved(self, packet: Interleaved) -> None:
        if packet.channel in self._channels:
            on_rtcp_port = packet.channel != self._channels[0]
            if not on_rtcp_port:
                self.packets += 1
            self._deliver(Datagram(packet.payload, time.monotonic(), None, self._server), on_rtcp_port)

    def _send_udp(self, payload: bytes, to_rtcp_port: bool) -> None:
        if self._server_ports and self._sockets:
            sockets.send(self._sockets[to_rtcp_port], payload, (self._server[0], self._server_ports[to_rtcp_port]))

    def send_rtcp(self, payload: bytes) -> None:
        if not self._over_tcp:
            self._send_udp(payload, to_rtcp_port=True)
        elif self._connection.requests.session:
            self._connection.write(messages.interleave(self._channels[1], payload))
