"""`protect` as a UDP relay: sockets and a clock round a `Protector`.

The sender's RTP comes to one port, and its RTCP to that or the next. Everything leaves through one socket, so the
receiver's feedback comes back to that, whichever of the two it answers.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import socket
import time
from typing import NamedTuple, Self

from sender import network
from sender.network import SocketAddress, Target
from sender.protect.protector import Protector, is_rtp
from wire import fec, rtp
from wire.datagram import Address
from wire.errors import InputError


class _WayBack(NamedTuple):
    udp: socket.socket
    address: SocketAddress


class Relay:
    """`async with Relay(...)` relays until the block ends.

    Feedback for the sender goes to where its RTCP, or else its RTP, came from, unless it listens at `return_to`.
    `send_from` fixes the address at which the receiver's feedback is heard.
    """

    def __init__(
        self,
        listen: Address,
        target: Address,
        protector: Protector,
        *,
        send_from: Address | None = None,
        return_to: Address | None = None,
        resolve_timeout: float = network.RESOLVE_TIMEOUT,
    ) -> None:
        self.address = listen
        self._target_name = target
        self._protector = protector
        self._send_from = send_from
        self._return_name = return_to
        self._resolve_timeout = resolve_timeout
        self._return_target: Target | None = None
        self._media_source: SocketAddress | None = None
        self._way_back: _WayBack | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._resources = contextlib.ExitStack()

    async def __aenter__(self) -> Self:
        try:
            await self._open()
        except BaseException:
            self._resources.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._timer:
            self._timer.cancel()
        for repair in self._protector.poll(math.inf):
            self._send(repair, self._target.address)
        self._resources.close()

    async def _open(self) -> None:
        resources = self._resources
        self._media = resources.enter_context(network.listening_socket(self.address))
        self.address = self._media.getsockname()[:2]
        # Packets that come meanwhile wait in the socket, as far as they fit.
        self._target = await network.onward_target(self._media, self._target_name, self._resolve_timeout)
        resources.callback(asyncio.create_task(self._target.follow()).cancel)
        if self._return_name:
            self._return_target = await network.return_target(self._media, self._return_name, self._resolve_timeout)
            resources.callback(asyncio.create_task(self._return_target.follow()).cancel)
        if self._send_from:
            self._out = resources.enter_context(network.listening_socket(self._send_from))
            if self._out.family != self._target.family:
                raise InputError("--from and --to must both be IPv4 or both IPv6")
        else:
            self._out = resources.enter_context(network.udp_socket(self._target.family))
        resources.enter_context(network.reading(self._media, self._from_sender))
        resources.enter_context(network.reading(self._out, self._from_receiver))
        if next_port := network.next_port_socket(self._media, self._target):
            self._next_port = resources.enter_context(next_port)
            resources.enter_context(network.reading(next_port, self._from_next_port))

    def _from_sender(self, data: bytes, source: SocketAddress) -> None:
        for datagram in self._protector.forward(data, time.monotonic()):
            self._send(datagram, self._target.address)
        if source != self._media_source and is_rtp(data):  # a restarted sender's RTCP no longer comes from the old port
            self._media_source = source
            self._way_back = _WayBack(self._media, source)
        elif rtp.is_rtcp(data) and not fec.is_repair(data):
            self._way_back = _WayBack(self._media, source)
        if self._timer is None and self._protector.fec_share:
            self._set_timer()

    def _from_next_port(self, data: bytes, source: SocketAddress) -> None:
        self._protector.counts.others += 1
        self._send(data, self._target.next_port())
        if rtp.is_rtcp(data):
            self._way_back = _WayBack(self._next_port, source)

    def _from_receiver(self, data: bytes, source: SocketAddress) -> None:
        """A request may come from anywhere, as in multicast; resends go only to the target."""
        answer = self._protector.answer(data, time.monotonic())
        for packet in answer.resends:
            self._send(packet, self._target.address)
        way_back = _WayBack(self._media, self._return_target.address) if self._return_target else self._way_back
        if answer.rest and way_back:
            with contextlib.suppress(OSError):
                way_back.udp.sendto(answer.rest, way_back.address)

    def _send(self, data: bytes, address: SocketAddress) -> None:
        try:
            self._out.sendto(data, address)
        except OSError as error:
            self._target.report(error)

    def _set_timer(self) -> None:
        """Each packet moves the deadline on. Setting the timer again only when it runs out is cheaper."""
        self._timer = None
        if (deadline := self._protector.deadline) < math.inf:
            wait = max(network.MIN_TIMER_SECONDS, deadline - time.monotonic())
            self._timer = asyncio.get_running_loop().call_later(wait, self._on_timer)

    def _on_timer(self) -> None:
        for repair in self._protector.poll(time.monotonic()):
            self._send(repair, self._target.address)
        self._set_timer()
