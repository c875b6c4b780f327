"""Addresses and sockets for the sender and the relays: names that resolve late or move, IPv4 and IPv6."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import logging
import socket
from collections.abc import Callable, Iterator
from typing import Any

from wire.datagram import MAX_DATAGRAM_BYTES, Address
from wire.errors import InputError
from wire.urls import join_address

log = logging.getLogger(__name__)

SocketAddress = tuple[Any, ...]  # (host, port), and for IPv6 the flow label and scope as well

RESOLVE_TIMEOUT = 15.0  # seconds; a container's name appears once the container has started
RETRY_INTERVAL = 0.5
REFRESH_INTERVAL = 5.0  # a restarted container may come back at another address
BUFFER_BYTES = 4 << 20  # a few 1080p keyframes; the kernel may grant less
MIN_TIMER_SECONDS = 0.001  # uvloop rounds to milliseconds, and would spin on anything shorter
_READ_BATCH = 64  # datagrams, before timers and other sockets get their turn


def look_up(address: Address, family: int = socket.AF_UNSPEC) -> list[tuple[socket.AddressFamily, SocketAddress]]:
    """IPv4 comes first: `localhost` is both, and most receivers listen on IPv4 alone."""
    try:
        found = socket.getaddrinfo(*address, family, socket.SOCK_DGRAM)
    except UnicodeError as error:
        raise InputError(f"{address[0]!r} is not a host name") from error
    return sorted(((entry[0], entry[4]) for entry in found), key=lambda entry: entry[0] != socket.AF_INET)


def udp_socket(family: socket.AddressFamily, address: SocketAddress = ("", 0)) -> socket.socket:
    udp = socket.socket(family, socket.SOCK_DGRAM)
    try:
        udp.setblocking(False)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
        udp.bind(address)
    except OSError:
        udp.close()
        raise
    return udp


def listen_error(address: Address, error: OSError) -> InputError:
    causes = {errno.EADDRINUSE: "the port is in use", errno.EADDRNOTAVAIL: "it is not an address of this machine"}
    return InputError(f"cannot listen on {join_address(address)}: {causes.get(error.errno or 0, error.strerror)}")


def listening_socket(address: Address) -> socket.socket:
    try:
        return udp_socket(*look_up(address)[0])
    except OSError as error:
        raise listen_error(address, error) from error


@contextlib.contextmanager
def reading(udp: socket.socket, handle: Callable[[bytes, SocketAddress], None]) -> Iterator[None]:
    """Within the block, the running loop gives `handle` each datagram and its source."""

    def read() -> None:
        for _ in range(_READ_BATCH):
            try:
                data, source = udp.recvfrom(MAX_DATAGRAM_BYTES)
            except OSError:
                return
            handle(data, source)

    loop = asyncio.get_running_loop()
    loop.add_reader(udp.fileno(), read)
    try:
        yield
    finally:
        loop.remove_reader(udp.fileno())


def local_host_towards(family: socket.AddressFamily, target: SocketAddress) -> str:
    """The source address that the kernel picks for `target`. Nothing is sent."""
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.connect(target)
        return str(probe.getsockname()[0])


class Target:
    """Where datagrams go. Its family is fixed by the first answer; its address follows the name."""

    def __init__(self, name: Address, family: socket.AddressFamily, address: SocketAddress) -> None:
        self.name = name
        self.family = family
        self.address = address
        self._warned = False

    @classmethod
    async def resolve(cls, name: Address, timeout: float = RESOLVE_TIMEOUT) -> Target:  # noqa: ASYNC109
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        warned = False
        while True:
            try:
                return cls(name, *(await asyncio.to_thread(look_up, name))[0])
            except socket.gaierror as error:
                if loop.time() >= deadline:
                    raise InputError(f"cannot resolve {name[0]}: {error.strerror}") from error
                if not warned:
                    warned = True
                    log.warning("cannot resolve %s yet; trying for up to %g s", name[0], timeout)
            await asyncio.sleep(RETRY_INTERVAL)

    async def follow(self) -> None:
        """Runs until cancelled, or returns at once if the name is an address."""
        while self.address[0] != self.name[0]:
            await asyncio.sleep(REFRESH_INTERVAL)
            with contextlib.suppress(socket.gaierror):
                addresses = [address for _, address in await asyncio.to_thread(look_up, self.name, self.family)]
                if self.address not in addresses:
                    self.address = addresses[0]
                    self._warned = False
                    log.info("%s is now at %s", self.name[0], self.address[0])

    def next_port(self) -> SocketAddress:
        """Where RTCP goes when it does not share RTP's port (RFC 3550, 11)."""
        return (self.address[0], min(self.address[1] + 1, 65_535), *self.address[2:])

    def report(self, error: OSError) -> None:
        """A route may come back, so a failed send is a lost packet and not the end."""
        if not self._warned:
            self._warned = True
            log.warning("cannot send to %s (%s); going on", join_address(self.name), error.strerror)


async def onward_target(listener: socket.socket, name: Address, resolve_timeout: float) -> Target:
    """A relay's `--to`."""
    target = await Target.resolve(name, resolve_timeout)
    own = listener.getsockname()[:2]
    if target.address[1] == own[1] and _reaches(target, listener):
        raise InputError(f"the relay would send to itself: it listens on {join_address(own)}")
    return target


async def return_target(listener: socket.socket, name: Address, resolve_timeout: float) -> Target:
    """A relay's `--return-to`."""
    target = await Target.resolve(name, resolve_timeout)
    if target.family != listener.family:
        raise InputError("--return-to and --listen must both be IPv4 or both IPv6")
    if target.address[1] - listener.getsockname()[1] in (0, 1) and _reaches(target, listener):
        raise InputError(f"the relay would send to itself: --return-to is its own port {target.address[1]}")
    return target


def next_port_socket(listener: socket.socket, target: Target) -> socket.socket | None:
    """Where a relay hears RTCP that does not share RTP's port, if that port can be had."""
    host, port, *scope = listener.getsockname()
    # Between neighbouring ports, the next port of one end is the other end itself.
    if port == 65_535 or (abs(target.address[1] - port) == 1 and _reaches(target, listener)):
        return None
    try:
        return udp_socket(listener.family, (host, port + 1, *scope))
    except OSError as error:
        log.warning("RTCP sent to port %d will not be relayed: %s", port + 1, error.strerror)
        return None


def _reaches(target: Target, listener: socket.socket) -> bool:
    """Whether a datagram for the target's host could arrive at the listener's."""
    host = listener.getsockname()[0]
    if host not in ("0.0.0.0", "::"):
        return bool(host == target.address[0])
    try:
        udp_socket(target.family, (target.address[0], 0, *target.address[2:])).close()
    except OSError:
        return False
    return host == "::" or target.family == socket.AF_INET
