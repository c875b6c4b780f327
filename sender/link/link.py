"""The link as a UDP relay: sockets and a clock round three channels.

RTP and its repair packets cross one channel, whose counts are the ground truth. Other RTCP, on the same port or the
next, crosses another, so that its timing cannot change what a seed does to the video. What the receiver sends back
crosses the third.
"""

from __future__ import annotations

import asyncio
import contextlib
import heapq
import itertools
import logging
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from typing import Self

from sender import network
from sender.link.channel import Channel, Delivery
from sender.link.profiles import Profile
from sender.link.raw import RawOutput, open_raw_socket
from sender.link.settings import LinkSettings
from sender.link.tagging import Tagger
from sender.network import SocketAddress, Target
from wire import fec, rtp, tag
from wire.datagram import Address, Datagram, word_sum

log = logging.getLogger(__name__)

MAX_HELD_BYTES = 64 << 20  # ten seconds of delay at 50 Mbit/s
_HELD_OVERHEAD_BYTES = 400  # the objects round one payload, so that tiny datagrams are bounded too


class ReturnPath(StrEnum):
    SAME = "same"  # the delay, loss and outages of the way out; no rate limit
    CLEAN = "clean"
    NONE = "none"


@dataclass
class _Lane:
    """One port's two sockets."""

    from_sender: socket.socket
    to_receiver: socket.socket | None = None
    media_source: SocketAddress | None = None
    report_source: SocketAddress | None = None


class Link:
    """`async with Link(...)` relays until the block ends.

    With no `target`, deliveries go only to `on_delivery`, carrying the sum that a UDP checksum would give.
    Feedback returns to where the sender's RTCP, or else its RTP, came from, unless it listens at `return_to`.
    """

    def __init__(
        self,
        listen: Address,
        target: Address | None,
        profile: LinkSettings | Profile,
        *,
        seed: int = 0,
        add_tag: bool = False,
        raw: bool = False,
        return_path: ReturnPath = ReturnPath.SAME,
        return_to: Address | None = None,
        resolve_timeout: float = network.RESOLVE_TIMEOUT,
        on_delivery: Callable[[Datagram], None] | None = None,
    ) -> None:
        self.address = listen
        self.media = Channel(profile, seed)
        self.reports = Channel(profile, f"{seed} reports")
        self.replies = Channel(profile, f"{seed} replies")
        self.counts = self.media.counts
        self.unsent = 0  # datagrams that crossed the link, and that the system then refused to send
        self._target_name = target
        self._resolve_timeout = resolve_timeout
        self._tagger = Tagger() if add_tag else None
        self._wants_raw = raw
        self._return_path = return_path
        self._on_delivery = on_delivery
        self._hides_damage = target is not None and not raw  # until it has said so
        self._return_name = return_to
        self._return_target: Target | None = None
        self._target: Target | None = None
        self._local_lane: _Lane | None = None
        self._raw: RawOutput | None = None
        self._held: list[tuple[float, int, Delivery, Callable[[Delivery], None]]] = []
        self._held_bytes = 0
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._resources = contextlib.ExitStack()
        self.configure(profile)

    @property
    def profile(self) -> Profile:
        return self.media.profile

    @property
    def settings(self) -> LinkSettings:
        """Those in force now."""
        return self.media.phase(time.monotonic()).settings

    def configure(self, profile: LinkSettings | Profile) -> None:
        self.media.configure(profile)
        # RTCP is too thin to fill a line, and its own queue would not be the video's.
        unlimited = self.profile.changed(rate=0, trace=(), spare_headers=False)
        self.reports.configure(unlimited)
        others = {ReturnPath.CLEAN: LinkSettings(), ReturnPath.NONE: LinkSettings(down=True)}
        self.replies.configure(others.get(self._return_path, unlimited))

    def send_back(self, data: bytes) -> None:
        """Feedback from a receiver that is fed by `on_delivery`."""
        if self._local_lane:
            self._carry(self.replies, data, time.monotonic(), partial(self._to_sender, self._local_lane))
            self._release()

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
        self._resources.close()

    async def _open(self) -> None:
        if self._wants_raw:
            open_raw_socket(socket.AF_INET).close()  # fail now, not after waiting for a name
        lane = _Lane(self._resources.enter_context(network.listening_socket(self.address)))
        self.address = lane.from_sender.getsockname()[:2]
        if self._target_name is None:
            self._local_lane = lane
            self._watch(lane.from_sender, partial(self._forward, lane, False))
            return
        # Packets that come meanwhile wait in the socket, as far as they fit.
        target = self._target = await network.onward_target(lane.from_sender, self._target_name, self._resolve_timeout)
        self._resources.callback(asyncio.create_task(target.follow()).cancel)
        if self._return_name:
            self._return_target = await network.return_target(
                lane.from_sender, self._return_name, self._resolve_timeout
            )
            self._resources.callback(asyncio.create_task(self._return_target.follow()).cancel)
        port = self._connect(lane, target, False)
        if self._wants_raw:
            self._raw = self._resources.enter_context(contextlib.closing(RawOutput(target.family, port)))
        if next_port := network.next_port_socket(lane.from_sender, target):
            self._connect(_Lane(self._resources.enter_context(next_port)), target, True)

    def _connect(self, lane: _Lane, target: Target, is_next_port: bool) -> int:
        lane.to_receiver = self._resources.enter_context(network.udp_socket(target.family))
        self._watch(lane.from_sender, partial(self._forward, lane, is_next_port))
        self._watch(lane.to_receiver, partial(self._reply, lane))
        return int(lane.to_receiver.getsockname()[1])

    def _watch(self, udp: socket.socket, handle: Callable[[bytes, SocketAddress, float], None]) -> None:
        def take(data: bytes, source: SocketAddress) -> None:
            now = time.monotonic()
            for channel in (self.media, self.reports, self.replies):
                channel.start(now)
            handle(data, source, now)
            self._release()

        self._resources.enter_context(network.reading(udp, take))

    def _forward(self, lane: _Lane, is_next_port: bool, data: bytes, source: SocketAddress, now: float) -> None:
        deliver = partial(self._to_receiver, lane, is_next_port)
        if is_next_port or (rtp.is_rtcp(data) and not fec.is_repair(data)):
            lane.report_source = source
            self._carry(self.reports, data, now, deliver)
        else:
            if source != lane.media_source:  # a restarted sender's reports no longer come from the old port
                lane.media_source = source
                lane.report_source = None
            self._carry(self.media, self._tagger(data) if self._tagger else data, now, deliver)

    def _reply(self, lane: _Lane, data: bytes, source: SocketAddress, now: float) -> None:
        self._carry(self.replies, data, now, partial(self._to_sender, lane))

    def _carry(self, channel: Channel, data: bytes, now: float, deliver: Callable[[Delivery], None]) -> None:
        if self._held_bytes > MAX_HELD_BYTES:
            channel.lose(data, "queue")
            return
        for delivery in channel.send(data, now):
            # RTCP has no tag. Its receiver's kernel would drop it, where ours would give it a fresh checksum.
            if channel is self.media or not delivery.flips:
                heapq.heappush(self._held, (delivery.time, next(self._order), delivery, deliver))
                self._held_bytes += len(data) + _HELD_OVERHEAD_BYTES

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        while self._held and self._held[0][0] <= time.monotonic():
            _, _, delivery, deliver = heapq.heappop(self._held)
            self._held_bytes -= len(delivery.payload) + _HELD_OVERHEAD_BYTES
            deliver(delivery)
        if self._held:
            wait = max(network.MIN_TIMER_SECONDS, self._held[0][0] - time.monotonic())
            self._timer = asyncio.get_running_loop().call_later(wait, self._release)

    def _to_receiver(self, lane: _Lane, is_next_port: bool, delivery: Delivery) -> None:
        if self._on_delivery:
            self._on_delivery(Datagram(delivery.payload, time.monotonic(), word_sum(delivery.original)))
        if self._target is None or lane.to_receiver is None:
            return
        if self._hides_damage and delivery.flips and not _has_check(delivery.original):
            self._hides_damage = False
            log.warning(
                "flipping bits in packets that have no tag: they leave with a fresh UDP checksum, so no receiver can "
                "tell that they are damaged; use --add-tag or --raw"
            )
        try:
            if is_next_port:
                lane.to_receiver.sendto(delivery.payload, self._target.next_port())
            elif self._raw:
                self._raw.send(delivery.payload, delivery.original, self._target.address)
            else:
                lane.to_receiver.sendto(delivery.payload, self._target.address)
        except OSError as error:
            self._target.report(error)
            self.unsent += 1

    def _to_sender(self, lane: _Lane, delivery: Delivery) -> None:
        if source := self._return_target.address if self._return_target else lane.report_source or lane.media_source:
            try:
                lane.from_sender.sendto(delivery.payload, source)
            except OSError:
                self.unsent += 1


def _has_check(packet: bytes) -> bool:
    return fec.is_repair(packet) or tag.find(packet) is not None
