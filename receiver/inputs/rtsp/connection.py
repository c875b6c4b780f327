"""One TCP connection to an RTSP server: requests with their replies, the login, and interleaved packets."""

from __future__ import annotations

import asyncio
import functools
import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import cast

from receiver.inputs.locations import RtspSource
from receiver.inputs.rtsp import tls
from receiver.inputs.rtsp.errors import RedirectedError, RefusedError
from wire.errors import InputError
from wire.rtsp import messages
from wire.rtsp.messages import Interleaved, Message
from wire.rtsp.requests import Requests

log = logging.getLogger(__name__)

MAX_UNSENT_BYTES = 64 << 10  # beyond it the server has stopped reading, and is sent nothing more
BATCH_BYTES = 16 << 10  # parsed before other streams, timers and HTTP get their turn


class Connection(asyncio.Protocol):
    def __init__(self, credentials: tuple[str, str] | None, on_packet: Callable[[Interleaved], None]) -> None:
        self.requests = Requests(credentials)
        self.messages = 0  # that the server has sent
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[Exception] = self._loop.create_future()  # with the reason
        self._on_packet = on_packet
        self._parser = messages.Parser()
        self._reply: asyncio.Future[Message] | None = None
        self._backlog: deque[bytes] = deque()  # one read's worth, since reading pauses while there is any
        self._loss: Exception | None = None  # which takes effect after the backlog

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._loss = exc or ConnectionError("the server closed the connection")
        if not self._backlog:
            self.end(self._loss)

    def end(self, reason: Exception) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
        self._backlog.clear()

    def close(self) -> None:
        self.end(ConnectionError("the connection is closed"))
        self.transport.close()

    def data_received(self, data: bytes) -> None:
        if self.ended.done():
            return
        was_idle = not self._backlog
        self._backlog.extend(data[at : at + BATCH_BYTES] for at in range(0, len(data), BATCH_BYTES))
        if was_idle and data:
            self._parse_batch()
            if self._backlog:
                self.transport.pause_reading()
                self._loop.call_soon(self._work_off_backlog)

    def _work_off_backlog(self) -> None:
        if self._backlog:
            self._parse_batch()
        if self._backlog:
            self._loop.call_soon(self._work_off_backlog)
        elif self._loss:
            self.end(self._loss)
        elif not self.transport.is_closing():
            self.transport.resume_reading()

    def _parse_batch(self) -> None:
        had_strays = self._parser.stray_bytes
        try:
            for item in self._parser.feed(self._backlog.popleft()):
                if isinstance(item, Interleaved):
                    self._on_packet(item)
                else:
                    self._on_message(item)
        except Exception as error:  # the client tells a fault of the input from a bug
            self.end(error)
        if self._parser.stray_bytes and not had_strays:
            log.info("the server sends stray bytes between its frames; they are skipped")

    def _on_message(self, message: Message) -> None:
        self.messages += 1
        if message.status is None:  # some servers ask whether we are still here
            self.write(messages.build("RTSP/1.0 200 OK", {"CSeq": message.get("cseq")}))
            if message.method == "REDIRECT" and message.get("location"):  # RFC 2326, 10.10
                self.end(RedirectedError(message.get("location")))
        elif self.requests.is_answered_by(message) and self._reply and not self._reply.done():
            self._reply.set_result(message)

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing() and self.transport.get_write_buffer_size() < MAX_UNSENT_BYTES:
            self.transport.write(data)

    def send(self, method: str, url: str, headers: Mapping[str, str] | None = None) -> None:
        self.write(self.requests.build(method, url, headers))

    async def request(self, method: str, url: str, wait: float, headers: Mapping[str, str] | None = None) -> Message:
        """A challenge is answered once, which also renews a nonce that has gone stale. A redirect is raised."""
        reply = await self._exchange(method, url, wait, headers)
        if reply.status == HTTPStatus.UNAUTHORIZED:
            if not self.requests.log_in(reply):
                raise RefusedError("the server asks for a login (401): put the user and password in the URL")
            reply = await self._exchange(method, url, wait, headers)
        if reply.status == HTTPStatus.UNAUTHORIZED:
            raise RefusedError("the server refused the user or the password (401)")
        if 300 <= (reply.status or 0) < 400 and reply.get("location"):
            raise RedirectedError(reply.get("location"))
        return reply

    async def _exchange(self, method: str, url: str, wait: float, headers: Mapping[str, str] | None) -> Message:
        reply: asyncio.Future[Message] = self._loop.create_future()
        self._reply = reply
        self.send(method, url, headers)
        awaited: list[asyncio.Future[Message] | asyncio.Future[Exception]] = [reply, self.ended]
        await asyncio.wait(awaited, timeout=wait if wait < math.inf else None, return_when=asyncio.FIRST_COMPLETED)
        if reply.done():
            return reply.result()
        raise self.ended.result() if self.ended.done() else TimeoutError(f"no reply to {method} in {wait:g} s")


async def connect(source: RtspSource, trust: tls.Trust, on_packet: Callable[[Interleaved], None]) -> Connection:
    make = functools.partial(Connection, source.login, on_packet)
    if source.is_secure:
        return await tls.connect(make, source.host, source.port, trust)
    return (await asyncio.get_running_loop().create_connection(make, source.host, source.port))[1]


def accepted(method: str, reply: Message) -> Message:
    if reply.is_success:
        return reply
    raise (RefusedError if reply.status == HTTPStatus.FORBIDDEN else InputError)(complaint(method, reply))


def complaint(method: str, reply: Message) -> str:
    """The server's own words are left out, since they may repeat the URL."""
    status = reply.status or 0
    phrase = next((f" {known.phrase}" for known in HTTPStatus if known == status and status < 450), "")
    return f"{method} was answered {status}{phrase}"
