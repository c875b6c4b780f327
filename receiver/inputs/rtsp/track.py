"""One medium of a session: its sockets or channels, the packets that come by them, and the RTCP that goes back."""

from __future__ import annotations

import contextlib
import socket
import time

from receiver.inputs import sockets
from receiver.inputs.input import Deliver
from receiver.inputs.rtsp.connection import Connection
from receiver.inputs.rtsp.ssrc_filter import SsrcFilter
from receiver.inputs.sockets import SocketReader
from wire import rtcp
from wire.datagram import Address, Datagram
from wire.errors import MalformedError
from wire.rtsp import messages
from wire.rtsp.messages import Interleaved
from wire.rtsp.transport import Transport

REPORT_SECONDS = 2.0  # longer than `Feedback` ever waits, so an empty report goes only while that has nothing to say


class Track:
    """`number` counts the session's tracks from 0. The order is `offer`, `start`, `close`."""

    def __init__(self, number: int, connection: Connection, identity: rtcp.SourceDescription, deliver: Deliver) -> None:
        self.packets = 0  # of RTP, less those of other sessions
        self.reports = 0  # datagrams of RTCP
        self.has_left = False  # a BYE has come, and no packet since
        self.channels: tuple[int, int] | None = None  # over TCP
        self._wanted_channels = (2 * number, 2 * number + 1)
        self._connection = connection
        self._server: Address = (connection.transport.get_extra_info("peername") or ("", 0))[:2]
        self._senders: set[str] = set()
        self._server_ports: tuple[int, int] | None = None
        self._sockets: list[socket.socket] = []
        self._deliver = deliver
        self._empty_report = rtcp.build(rtcp.ReceiverReport(identity.ssrc), identity)  # RFC 3550, 6.1 and 6.4.2
        self._reported_at = time.monotonic()
        self._cleanup = contextlib.ExitStack()
        self.ssrc_filter = SsrcFilter(frozenset(), frozenset(), False, self._on_rtp)

    def offer(self, over_tcp: bool) -> str:
        """SETUP's Transport header."""
        if over_tcp:
            return "RTP/AVP/TCP;unicast;interleaved={}-{}".format(*self._wanted_channels)
        self._sockets = sockets.bind_pair(self._connection.transport.get_extra_info("sockname"))
        for sock in self._sockets:
            self._cleanup.enter_context(sock)
        return "RTP/AVP;unicast;client_port=" + "-".join(str(sock.getsockname()[1]) for sock in self._sockets)

    def start(self, agreed: Transport, payload_types: frozenset[int], waits_for_ssrc: bool) -> None:
        is_interleaved = agreed.is_interleaved or not self._sockets
        # Our UDP ports are new, so another session is unlikely there, and not worth a delay on RTP-Info's word.
        holds = waits_for_ssrc and (is_interleaved or bool(agreed.ssrcs))
        self.ssrc_filter = SsrcFilter(agreed.ssrcs, payload_types, holds, self._on_rtp)
        if is_interleaved:
            self.channels = agreed.channels or self._wanted_channels
            return
        self._senders = {self._server[0], agreed.source}
        self._server_ports = agreed.server_ports
        for sock, on_rtcp_port in zip(self._sockets, (False, True), strict=True):
            self._cleanup.callback(SocketReader(sock, self._on_datagrams, on_rtcp_port).stop)
            self._send_udp(self._empty_report, on_rtcp_port)  # opens the way back through a NAT or firewall

    def close(self) -> None:
        self._cleanup.close()

    def advance(self, now: float, sends_reports: bool) -> None:
        """A camera that wants reports wants them during a pause too, when a NAT would also forget the way to us."""
        self.ssrc_filter.advance(now)
        if sends_reports and now - self._reported_at >= REPORT_SECONDS:
            self.send_rtcp(self._empty_report)
            self._send_udp(self._empty_report, to_rtcp_port=False)

    def send_rtcp(self, payload: bytes) -> None:
        self._reported_at = time.monotonic()
        if self.channels:
            self._connection.write(messages.interleave(self.channels[1], payload))
        else:
            self._send_udp(payload, to_rtcp_port=True)

    def _send_udp(self, payload: bytes, to_rtcp_port: bool) -> None:
        if self._server_ports:
            sockets.send(self._sockets[to_rtcp_port], payload, (self._server[0], self._server_ports[to_rtcp_port]))

    def take_interleaved(self, packet: Interleaved) -> bool:
        """False if it is not this track's."""
        if not self.channels or packet.channel not in self.channels:
            return False
        self._receive(
            Datagram(packet.payload, time.monotonic(), None, self._server), packet.channel != self.channels[0]
        )
        return True

    def _on_datagrams(self, datagrams: list[Datagram], on_rtcp_port: bool) -> None:
        for datagram in datagrams:
            if datagram.source and datagram.source[0] in self._senders:
                self._receive(datagram, on_rtcp_port)

    def _receive(self, datagram: Datagram, on_rtcp_port: bool) -> None:
        if not on_rtcp_port:
            self.ssrc_filter.push(datagram)
            return
        self.reports += 1
        with contextlib.suppress(MalformedError):
            self.has_left |= any(isinstance(each, rtcp.Goodbye) for each in rtcp.parse(datagram.payload))
        self._deliver([datagram], True)

    def _on_rtp(self, datagram: Datagram) -> None:
        self.packets += 1
        self.has_left = False
        self._deliver([datagram], False)
