"""udp:// and raw://, unicast or multicast."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import ipaddress
import logging
import socket
from dataclasses import replace

from receiver.inputs import raw_socket, sockets
from receiver.inputs.input import Deliver
from receiver.inputs.locations import UdpSource
from receiver.inputs.sockets import Intake, SocketAddress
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
    ) -> None:
        self.feedback_target: Address | None = None
        self._source = source
        self._interface = interface
        self._rtcp_port = rtcp_port
        self._feedback_to = feedback_to
        self._rtcp: socket.socket | None = None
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
        source = self._source
        try:
            self._rtp = await self._bind(source.host or "::", source.port)
        except (OSError, InputError) as error:
            # An SDP may name the sender, or our address as seen through a NAT. A machine may lack IPv6.
            no_such_address = getattr(error, "errno", None) in (None, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
            if not no_such_address or source.is_multicast or (source.host and not source.host_is_a_hint):
                raise
            self._rtp = await self._bind("::" if ":" in source.host else "0.0.0.0", source.port)
        address = self._rtp.getsockname()
        self._source = replace(source, host=address[0], port=address[1])
        if source.raw:
            for each in [address, ("0.0.0.0", address[1])] if address[0] == "::" else [address]:
                self._raw.append(self._cleanup.enter_context(raw_socket.bind(each)))
            raw_socket.deafen(self._rtp)
        if self._rtcp_port is not None and (rtcp_port := self._rtcp_port or address[1] + 1) != address[1]:
            try:
                self._rtcp = await self._bind(address[0], rtcp_port)
            except (OSError, OverflowError, InputError):
                log.info("port %d is not free for RTCP, so feedback goes to where the RTP comes from", rtcp_port)

    async def _bind(self, host: str, port: int) -> socket.socket:
        address = sockets.with_port(await _resolve(host, 0), port)
        if not ipaddress.ip_address(address[0]).is_multicast:
            return self._cleanup.enter_context(sockets.bind(address))
        try:
            interface = socket.if_nametoindex(self._interface) if self._interface else (*address, 0, 0)[3]
        except OSError:
            raise InputError(f"there is no network interface named {self._interface!r}") from None
        family = sockets.family_of(address)
        sock = self._cleanup.enter_context(sockets.bind((*address[:3], interface) if len(address) > 2 else address))
        senders = [(await _resolve(sender, 0, family))[0] for sender in self._source.senders]
        sockets.join(sock, address[0].partition("%")[0], interface, senders)
        return sock

    async def _reachable(self, address: Address) -> Address:
        """In numbers, of an IP version that the open socket can send to."""
        family = socket.AF_UNSPEC if self._source.host == "::" else self._rtp.family
        return (await _resolve(address[0], 0, family))[0], address[1]

    def start(self, deliver: Deliver) -> None:
        intakes: list[Intake] = [raw_socket.RawIntake(sock, deliver, self._source.port) for sock in self._raw]
        if not self._raw:
            intakes.append(Intake(self._rtp, deliver))
        if self._rtcp:
            intakes.append(Intake(self._rtcp, deliver, on_rtcp_port=True))
        for intake in intakes:
            self._cleanup.callback(intake.stop)
        log.info("listening on %s", self)

    def send(self, outgoing: Outgoing) -> None:
        if outgoing.target:
            sock = self._rtcp if outgoing.from_rtcp_port and self._rtcp else self._rtp
            sockets.send(sock, outgoing.payload, outgoing.target)

    async def close(self) -> None:
        self._cleanup.close()
