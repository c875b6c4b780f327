"""The sender, writing a capture in place of sending. It opens no socket."""

from __future__ import annotations

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator, Callable
from typing import Any, BinaryIO

from sender.network import SocketAddress, Target
from sender.sender import Outlet, Sender
from wire.capture.writer import DEFAULT_SOURCE, PcapWriter
from wire.datagram import Datagram, word_sum

_LOOPBACK = {socket.AF_INET: "127.0.0.1", socket.AF_INET6: "::1"}


class _Capture:
    def __init__(self, file: BinaryIO, target: Target, wall: Callable[[], float]) -> None:
        self.target = target
        self._writer = PcapWriter(file)
        self._wall = wall
        self._source = _LOOPBACK[target.family], DEFAULT_SOURCE[1]

    async def send(self, data: bytes, address: SocketAddress | None = None) -> None:
        host, port, *_ = address or self.target.address
        datagram = Datagram(payload=data, arrival=self._wall(), sent_sum=word_sum(data), source=self._source)
        self._writer.write(datagram, (host.partition("%")[0], port))


class CaptureSender(Sender):
    """Its clock jumps over every wait, unless the source is live and keeps its own time.

    `open_file` is called once the source has given a picture, so that a bad source spoils no file.
    """

    def __init__(self, open_file: Callable[[], BinaryIO], *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._open_file = open_file
        self._started = time.time()
        self._elapsed = 0.0
        self._capture: _Capture | None = None

    def now(self) -> float:
        return super().now() if self._source.is_live else self._elapsed

    def _wall(self) -> float:
        return super()._wall() if self._source.is_live else self._started + self._elapsed

    async def _sleep(self, seconds: float) -> None:
        if self._source.is_live:
            await super()._sleep(seconds)
            return
        end = self._elapsed + seconds
        if self._fec and self._capture and self._fec.deadline <= end:  # a pause, which repair packets cover
            self._elapsed = max(self._elapsed, self._fec.deadline)
            await self._send_repairs(self._fec.poll(self._elapsed), self._capture)
        self._elapsed = end

    @contextlib.asynccontextmanager
    async def _connected(self) -> AsyncIterator[Outlet]:
        target = await Target.resolve(self._target_name, self._resolve_timeout)
        with self._open_file() as file:
            capture = self._capture = _Capture(file, target, self._wall)
            pauses = asyncio.create_task(self._protect_pauses(capture)) if self._source.is_live else None
            try:
                yield capture
            finally:
                if pauses:
                    pauses.cancel()
                if self.counts.packets:
                    await self._report(capture, leaving=True)
