"""UDP sockets to receive on: binding, multicast, and the loop that reads them."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import ipaddress
import logging
import socket
import struct
import sys
import time
from collections.abc import Sequence
from typing import Any

from receiver.inputs.input import Deliver
from wire.datagram import Address, Datagram

log = logging.getLogger(__name__)

SocketAddress = tuple[Any, ...]

# The kernel charges about 2.3 KB for each packet, so this holds four seconds of 8 Mbit/s, keyframes and all.
RECEIVE_BUFFER_BYTES = 4 << 20
BATCH = 64  # datagrams read before other streams and timers get their turn
MAX_PACKET_BYTES = 0xFFFF
_SMALL_BUFFER_BYTES = 1 << 20
_PAIR_TRIES = 50
_MAPPED = "::ffff:"
# Linux's numbers; the socket module lacks them.
_SO_RCVBUFFORCE = 33
_MCAST_JOIN_SOURCE_GROUP = 46


def family_of(address: SocketAddress) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address[0] else socket.AF_INET


@functools.cache
def _note_small_buffer() -> None:
    advice = f"sysctl net.core.rmem_max={RECEIVE_BUFFER_BYTES}"
    log.info("the system allows only a small receive buffer; if large keyframes lose packets, run `%s`", advice)


def prepare(sock: socket.socket) -> None:
    sock.setblocking(False)
    options = [socket.SO_RCVBUF]
    if sys.platform == "linux":
        options.append(_SO_RCVBUFFORCE)  # goes past rmem_max, given CAP_NET_ADMIN
    for option in options:
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, RECEIVE_BUFFER_BYTES)
    if sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) < _SMALL_BUFFER_BYTES:
        _note_small_buffer()


def bind(address: SocketAddress) -> socket.socket:
    """On `::` it takes IPv4 too. A multicast port is shared with the group's other listeners."""
    with contextlib.ExitStack() as on_error:
        sock = on_error.enter_context(socket.socket(family_of(address), socket.SOCK_DGRAM))
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if ipaddress.ip_address(address[0]).is_multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(address)
        prepare(sock)
        on_error.pop_all()
    return sock


def with_port(address: SocketAddress, port: int) -> SocketAddress:
    return address[0], port, *address[2:]


def bind_pair(local: SocketAddress) -> list[socket.socket]:
    """Any even port for RTP and the next for RTCP (RFC 3550, 11)."""
    for _ in range(_PAIR_TRIES):
        first = bind(with_port(local, 0))
        try:
            second = bind(with_port(local, first.getsockname()[1] ^ 1))
        except OSError:
            first.close()
        else:
            return sorted((first, second), key=lambda sock: sock.getsockname()[1])
    raise OSError("no two adjacent UDP ports are free")


def _sockaddr_storage(family: socket.AddressFamily, host: str) -> bytes:
    before_address = struct.pack("=H2x" if family == socket.AF_INET else "=H6x", family)
    return (before_address + socket.inet_pton(family, host)).ljust(128, b"\0")


def join(sock: socket.socket, group: str, interface: int, senders: Sequence[str]) -> None:
    """`interface` is an index; 0 leaves it to the routing table."""
    packed = socket.inet_pton(sock.family, group)
    level = socket.IPPROTO_IP if sock.family == socket.AF_INET else socket.IPPROTO_IPV6
    for sender in senders:  # RFC 3678, 5.1.2
        addresses = _sockaddr_storage(sock.family, group) + _sockaddr_storage(sock.family, sender)
        sock.setsockopt(level, _MCAST_JOIN_SOURCE_GROUP, struct.pack("@I0P", interface) + addresses)
    if not senders and sock.family == socket.AF_INET:
        sock.setsockopt(level, socket.IP_ADD_MEMBERSHIP, packed + struct.pack("=4xi", interface))
    elif not senders:
        sock.setsockopt(level, socket.IPV6_JOIN_GROUP, packed + struct.pack("=I", interface))


def send(sock: socket.socket, payload: bytes, target: Address) -> None:
    """Best effort, like the link that it crosses."""
    host, port = target
    with contextlib.suppress(OSError):
        if sock.family == socket.AF_INET6:
            sock.sendto(payload, (host if ":" in host else _MAPPED + host, port, 0, sock.getsockname()[3]))
        else:
            sock.sendto(payload, target)


class SocketReader:
    """Reads a socket whenever it is readable. asyncio's datagram transports manage half as many packets a second."""

    def __init__(self, sock: socket.socket, deliver: Deliver, on_rtcp_port: bool = False) -> None:
        self._socket = sock
        self._deliver = deliver
        self._on_rtcp_port = on_rtcp_port
        asyncio.get_running_loop().add_reader(sock.fileno(), self._drain)

    def stop(self) -> None:
        """What has already arrived is still delivered."""
        asyncio.get_running_loop().remove_reader(self._socket.fileno())
        for _ in range(RECEIVE_BUFFER_BYTES // 1024 // BATCH):
            if not self._drain():
                return

    def _drain(self) -> bool:
        """Returns whether more may be waiting."""
        datagrams = []
        is_drained = False
        try:
            for _ in range(BATCH):
                if datagram := self._read():
                    datagrams.append(datagram)
        except OSError:  # nothing is left, or an ICMP error has come back for our feedback
            is_drained = True
        if datagrams:
            self._deliver(datagrams, self._on_rtcp_port)
        return not is_drained

    def _read(self) -> Datagram | None:
        payload, source = self._socket.recvfrom(MAX_PACKET_BYTES)
        if len(source) > 2:  # from an IPv6 socket, which gives an IPv4 sender as ::ffff:192.0.2.1
            host = source[0].removeprefix(_MAPPED) if "." in source[0] else source[0]
            source = host, source[1]
        return Datagram(payload, arrival=time.monotonic(), source=source)
