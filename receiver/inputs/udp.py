"""udp:// and raw://, unicast or multicast."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import ipaddress
import logging
import socket
from dataclasses import replace

from receiver.inputs import raw_socket, sockets, spare_ports
from receiver.inputs.input import Deliver
from receiver.inputs.locations import UdpSource
from receiver.inputs.sockets import SocketAddress, SocketReader
from receiver.packets.feedback import Outgoing
from wire.datagram import Address
from wire.errors import InputError

log = logging.getLogger(__name__)

NEXT_PORT = 0  # as an RTCP port: the one after RTP's


async def _resolve(host: str, port: int, family: int = socket.AF_UNSPEC) -> SocketAddress:
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, family=family, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        version = {socket.AF_INET.value: "IPv4", socket.AF_INET6.value: "IPv6"}.get(family, "IP")
        raise InputError(f"{host!r} is neither an {version} address nor a known name") from None
    return min(found, key=lambda entry: entry[0])[4]  # IPv4, where a name has both


class UdpInput:
    """A LiveInput. With `rtcp_port` it also listens there, if that is free."""

    def __init__(
        self,
        source: UdpSource,
        interface: str | None = None,
        rtcp_port: int | None = None,
        feedback_to: Address | None = None,
        is_for_sound: bool = False,
    ) -> None:
        self.feedback_target: Address | None = None
        self.state = "starting"
        self._source = source
        self._interface = interface
        self._is_for_sound = is_for_sound
        self._rtcp_port = rtcp_port
        self._feedback_to = feedback_to
        self._rtcp: socket.socket | None = None
        self._rtcp_cleanup = contextlib.ExitStack()
        self._raw: list[socket.socket] = []
        self._cleanup = contextlib.ExitStack()

    def __str__(self) -> str:
        return str(self._source)

    async def open(self) -> None:
        try:
            await self._open()
        except OSError as error:
            raise InputError(f"cannot listen on {self}: {self._explain(error)}") from None
        if self._feedback_to:
            self.feedback_target = await self._reachable(self._feedback_to)

    def _explain(self, error: OSError) -> str:
        if error.errno == errno.EADDRINUSE:
            return f"port {self._source.port} is already in use"
        if self._source.is_multicast and error.errno in (errno.ENODEV, errno.EINVAL, errno.EADDRNOTAVAIL):
            return "no route says where to join the group; name an interface with --interface"
        if error.errno == errno.EADDRNOTAVAIL:
            return "that is not an address of this machine (0.0.0.0 stands for all of them)"
        return error.strerror or str(error)

    async def _open(self) -> None:
        try:
            self._rtp = await self._bind_rtp()
        except OSError as error:
            if error.errno != errno.EADDRINUSE or self._is_for_sound:
                raise
            await spare_ports.ask_for(self._source.port)
            self._rtp = await self._bind_rtp()
        address = self._rtp.getsockname()
        host, port = address[:2]
        self._source = replace(self._source, host=host, port=port)
        if self._source.raw:
            self._raw.append(self._cleanup.enter_context(raw_socket.bind(address)))
            if host == "::":  # unlike a UDP socket, a raw one takes only its own IP version
                self._raw.append(self._cleanup.enter_context(raw_socket.bind(("0.0.0.0", port))))
            raw_socket.drop_everything(self._rtp)
        rtcp_port = port + 1 if self._rtcp_port == NEXT_PORT else self._rtcp_port
        if rtcp_port is not None and rtcp_port != port:
            await self._open_rtcp(host, rtcp_port)

    async def _open_rtcp(self, host: str, port: int) -> None:
        try:
            rtcp = await self._bind(host, port)
        except (OSError, OverflowError, InputError):
            log.info("port %d is not free for RTCP, so that shares the port of the RTP", port)
            return
        self._cleanup.push(self._rtcp_cleanup)
        spare_ports.offer(port, self._rtcp_cleanup, to_anyone=True)
        self._rtcp = self._rtcp_cleanup.enter_context(rtcp)
        self._rtcp_cleanup.callback(setattr, self, "_rtcp", None)

    async def _bind_rtp(self) -> socket.socket:
        source = self._source
        try:
            return await self._bind(source.host or "::", source.port)
        except (OSError, InputError) as error:
            # An SDP may name the sender, or our address as seen through a NAT. A machine may lack IPv6.
            no_such_address = getattr(error, "errno", None) in (None, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
            if not no_such_address or source.is_multicast or (source.host and not source.host_is_a_hint):
                raise
            return await self._bind("::" if ":" in source.host else "0.0.0.0", source.port)

    async def _bind(self, host: str, port: int) -> socket.socket:
        address = sockets.with_port(await _resolve(host, 0), port)
        if not ipaddress.ip_address(address[0]).is_multicast:
            return self._cleanup.enter_context(sockets.bind(address))
        family = sockets.family_of(address)
        interface = self._interface_index()
        if family == socket.AF_INET6:
            group, _, flow, scope = address
            interface = interface or scope  # as in ff02::1%eth0
            address = group, port, flow, interface
        sock = self._cleanup.enter_context(sockets.bind(address))
        senders = [(await _resolve(sender, 0, family))[0] for sender in self._source.senders]
        sockets.join(sock, address[0].partition("%")[0], interface, senders)
        return sock

    def _interface_index(self) -> int:
        """0 leaves the choice to the routing table."""
        try:
            return socket.if_nametoindex(self._interface) if self._interface else 0
        except OSError:
            raise InputError(f"there is no network interface named {self._interface!r}") from None

    async def _reachable(self, address: Address) -> Address:
        """In numbers, of an IP version that the open socket can send to."""
        family = socket.AF_UNSPEC if self._source.host == "::" else self._rtp.family
        return (await _resolve(address[0], 0, family))[0], address[1]

    def start(self, deliver: Deliver) -> None:
        readers: list[SocketReader] = [
            raw_socket.RawSocketReader(sock, deliver, self._source.port) for sock in self._raw
        ]
        if not self._raw:
            readers.append(SocketReader(self._rtp, deliver))
        if self._rtcp:
            self._rtcp_cleanup.callback(SocketReader(self._rtcp, deliver, on_rtcp_port=True).stop)
        for reader in readers:
            self._cleanup.callback(reader.stop)
        if self._is_for_sound:
            spare_ports.offer(self._source.port, self._cleanup, to_anyone=False)
        self.state = f"listening for sound on {self}" if self._is_for_sound else f"listening on {self}"
        log.info("%s", self.state)

    def send(self, outgoing: Outgoing) -> None:
        if outgoing.target:
            sock = self._rtcp if outgoing.from_rtcp_port and self._rtcp else self._rtp
            sockets.send(sock, outgoing.payload, outgoing.target)

    async def close(self) -> None:
        self._cleanup.close()
