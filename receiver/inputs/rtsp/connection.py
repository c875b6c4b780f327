"""One TCP connection to an RTSP server: requests with their replies, the login, and interleaved packets."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import cast

from wire.errors import InputError
from wire.rtsp import messages
from wire.rtsp.messages import Interleaved, Message
from wire.rtsp.requests import Requests

REPLY_SECONDS = 10.0
MAX_UNSENT_BYTES = 64 << 10  # beyond it the server has stopped reading, and is sent nothing more


class LoginError(InputError):
    pass


class Connection(asyncio.Protocol):
    def __init__(self, credentials: tuple[str, str] | None, on_packet: Callable[[Interleaved], None]) -> None:
        self.requests = Requests(credentials)
        self.ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()  # with the reason
        self._on_packet = on_packet
        self._parser = messages.Parser()
        self._reply: asyncio.Future[Message] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._end(exc or ConnectionError("the server closed the connection"))

    def _end(self, reason: Exception) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)
        self.transport.close()

    def data_received(self, data: bytes) -> None:
        try:
            for item in self._parser.feed(data):
                if isinstance(item, Interleaved):
                    self._on_packet(item)
                elif item.status is None:  # some servers ask whether we are still here
                    self.write(messages.build("RTSP/1.0 200 OK", {"CSeq": item.get("cseq")}))
                elif self._reply and not self._reply.done() and self.requests.is_answered_by(item):
                    self._reply.set_result(item)
        except InputError as error:
            self._end(error)

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing() and self.transport.get_write_buffer_size() < MAX_UNSENT_BYTES:
            self.transport.write(data)

    def send(self, method: str, url: str, headers: Mapping[str, str] | None = None) -> None:
        self.write(self.requests.build(method, url, headers))

    async def request(self, method: str, url: str, headers: Mapping[str, str] | None = None) -> Message:
        """A challenge is answered once, which also renews a nonce that has gone stale."""
        reply = await self._exchange(method, url, headers)
        if reply.status != HTTPStatus.UNAUTHORIZED:
            return reply
        if not self.requests.log_in(reply):
            raise LoginError("the server asks for a login (401): put the user and password in the URL")
        reply = await self._exchange(method, url, headers)
        if reply.status == HTTPStatus.UNAUTHORIZED:
            raise LoginError("the server refused the user or the password (401)")
        return reply

    async def _exchange(self, method: str, url: str, headers: Mapping[str, str] | None) -> Message:
        reply: asyncio.Future[Message] = asyncio.get_running_loop().create_future()
        self._reply = reply
        self.send(method, url, headers)
        awaited: list[asyncio.Future[Message] | asyncio.Future[Exception]] = [reply, self.ended]
        await asyncio.wait(awaited, timeout=REPLY_SECONDS, return_when=asyncio.FIRST_COMPLETED)
        if reply.done():
            return reply.result()
        raise self.ended.result() if self.ended.done() else TimeoutError(f"no reply to {method}")
