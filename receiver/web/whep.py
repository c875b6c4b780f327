"""WHEP, the WebRTC-HTTP Egress Protocol: a viewer posts an offer, and gets an answer and a session to delete."""

from __future__ import annotations

import asyncio
import contextlib
import importlib
import ipaddress
import secrets
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING
from urllib.parse import urlencode

from aiohttp import web

from receiver.web.feed import ServedStream
from receiver.web.guard import host_name, read_body
from receiver.web.offer import Offer
from receiver.web.settings import WebSettings
from wire.errors import InputError

if TYPE_CHECKING:
    from receiver.web.ice_port import IcePort
    from receiver.web.webrtc import Viewer

SDP = "application/sdp"
ICE_FRAGMENT = "application/trickle-ice-sdpfrag"
# aiortc loads in the background: not so soon as to delay the start, and before most first viewers.
PRELOAD_AFTER_SECONDS = 1.0
SEND_BUFFER_BYTES = 1 << 20

CountViewer = Callable[[ServedStream, str], contextlib.AbstractContextManager[None]]


class Whep:
    def __init__(self, settings: WebSettings, count_viewer: CountViewer) -> None:
        self._settings = settings
        self._count_viewer = count_viewer
        self._announced: list[str] = []
        self._socket: socket.socket | None = None
        self._loading: asyncio.Task[IcePort] | None = None
        self._preload: asyncio.TimerHandle | None = None
        self._sessions: dict[str, tuple[Viewer, asyncio.Task[None]]] = {}

    async def start(self, host: str) -> None:
        """Take the UDP port, on the HTTP server's own address."""
        loop = asyncio.get_running_loop()
        if name := self._settings.webrtc_address:
            try:
                found = await loop.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
            except (OSError, UnicodeError):
                raise InputError(f"the WebRTC address {name!r} is neither an IP address nor a known name") from None
            self._announced = [str(address[0]) for *_, address in found]
        self._socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES)
        try:
            self._socket.bind((host, self._settings.webrtc_port))
        except OSError as error:
            raise InputError(f"cannot use UDP port {self._settings.webrtc_port} for WebRTC: {error.strerror}") from None
        self._preload = loop.call_later(PRELOAD_AFTER_SECONDS, self._port)

    def _port(self) -> asyncio.Task[IcePort]:
        self._loading = self._loading or asyncio.create_task(self._load())
        return self._loading

    async def _load(self) -> IcePort:
        await asyncio.to_thread(importlib.import_module, "receiver.web.webrtc")
        from receiver.web.ice_port import IcePort

        assert self._socket is not None
        port = IcePort(self._socket)
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: port, sock=self._socket)
        return port

    def _hosts(self, request: web.Request) -> list[str]:
        """Where the viewer may reach us: as announced, as it named us, and where its request came in."""
        hosts = list(self._announced)
        named = host_name(request.host)
        with contextlib.suppress(ValueError):
            hosts.append(str(ipaddress.ip_address("127.0.0.1" if named == "localhost" else named)))
        if local := request.get_extra_info("sockname"):
            hosts.append(local[0].removeprefix("::ffff:"))
        return list(dict.fromkeys(hosts))

    def options(self) -> web.Response:
        return web.Response(headers={"Accept-Post": SDP, "Allow": "OPTIONS, GET, HEAD, POST"})

    async def endpoint(self, request: web.Request, stream: ServedStream, with_overlay: bool) -> web.Response:
        if request.method in ("GET", "HEAD"):
            return web.Response(content_type=SDP)
        if request.method != "POST":
            raise web.HTTPMethodNotAllowed(request.method, ("OPTIONS", "GET", "HEAD", "POST"))
        if request.content_type != SDP:
            raise web.HTTPUnsupportedMediaType(text=f"the offer must be {SDP}", headers={"Accept-Post": SDP})
        offer = Offer(await read_body(request))
        port = await asyncio.shield(self._port())
        from receiver.web.webrtc import Viewer

        async with contextlib.AsyncExitStack() as held:
            held.enter_context(self._count_viewer(stream, "webrtc"))
            viewer = Viewer(stream, with_overlay, offer)
            held.push_async_callback(viewer.close)
            answer = await viewer.answer(port, self._hosts(request))
            if stream.closed:
                raise web.HTTPNotFound(text="the stream was removed")
            session = secrets.token_urlsafe(16)
            self._sessions[session] = (
                viewer,
                asyncio.create_task(self._close_when_left(session, viewer, held.pop_all())),
            )
        # A player whose token is in the URL sends no Authorization header, so the session's URL needs it too.
        query = f"?{urlencode({'token': request.query['token']})}" if "token" in request.query else ""
        headers = {
            "Location": f"whep/{session}{query}",  # relative, so that it holds behind a proxy that adds a prefix
            "ETag": f'"{session}"',  # names the ICE session, which never changes; MediaMTX insists on it
            "Accept-Patch": ICE_FRAGMENT,
        }
        return web.Response(status=201, body=answer.encode(), content_type=SDP, headers=headers)

    async def _close_when_left(self, session: str, viewer: Viewer, held: contextlib.AsyncExitStack) -> None:
        try:
            async with held:
                await viewer.left.wait()
        finally:
            del self._sessions[session]

    async def session(self, request: web.Request) -> web.Response:
        if request.method == "OPTIONS":
            return web.Response(headers={"Accept-Patch": ICE_FRAGMENT, "Allow": "OPTIONS, GET, PATCH, DELETE"})
        if request.match_info["session"] not in self._sessions:
            raise web.HTTPNotFound(text="no such session")
        viewer, closing = self._sessions[request.match_info["session"]]
        if request.method == "DELETE":
            viewer.left.set()
            await asyncio.shield(closing)
            return web.Response()
        if request.method == "PATCH":
            if request.content_type != ICE_FRAGMENT:
                raise web.HTTPUnsupportedMediaType(text=f"only {ICE_FRAGMENT}", headers={"Accept-Patch": ICE_FRAGMENT})
            tags = {tag.strip(' \t"') for tag in request.headers.get("If-Match", "*").split(",")}  # RFC 9110, 13.1.1
            if not tags & {"*", request.match_info["session"]}:
                raise web.HTTPPreconditionFailed
            if viewer.offer.is_ice_restart(await read_body(request)):
                raise web.HTTPUnprocessableEntity(text="ICE restarts are not supported: start a new session")
        elif request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ("OPTIONS", "GET", "PATCH", "DELETE"))
        return web.Response(status=204)  # trickled candidates are not needed: the viewer's checks show its address

    async def drop_viewers(self, stream: ServedStream) -> None:
        leaving = [(viewer, closing) for viewer, closing in self._sessions.values() if viewer.stream is stream]
        for viewer, _ in leaving:
            viewer.left.set()
        await asyncio.gather(*(closing for _, closing in leaving))

    async def close(self) -> None:
        if self._preload:
            self._preload.cancel()
        if self._loading:
            (await self._loading).close()
        elif self._socket:
            self._socket.close()
