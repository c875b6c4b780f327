"""The HTTP server: its routes, its streams and its limits."""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import logging
import os
import socket
import time
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any, cast

from aiohttp import web
from aiohttp.http import HttpProcessingError
from prometheus_client.exposition import choose_encoder

from receiver.outputs.group import Outputs
from receiver.stats import InputStatus, Stats
from receiver.web import overlay, stills, stream_metrics
from receiver.web.feed import ServedStream
from receiver.web.guard import CHALLENGE, MAX_BODY_BYTES, Guard
from receiver.web.health import SAMPLE_SECONDS, no_input
from receiver.web.settings import WebSettings
from receiver.web.thumbnails import Thumbnails
from receiver.web.whep import Whep
from wire.errors import InputError

log = logging.getLogger(__name__)
# aiohttp reports each malformed request with a traceback, and may quote a token from it.
log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))

STATUS_VERSION = 1
# Beside the viewers'. It keeps idle connections from taking the descriptors that streams and recordings need.
MAX_OTHER_CONNECTIONS = 256
IDLE_SECONDS = 20.0
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class _TooManyConnections(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        answer = b"HTTP/1.1 503 Too many connections\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
        cast(asyncio.Transport, transport).write(answer)
        transport.close()


class WebServer:
    def __init__(self, settings: WebSettings) -> None:
        self.settings = settings
        self.ready = False
        self.port = settings.port
        self.extra_status: Callable[[], dict[str, Any]] = dict
        self._streams: dict[str, ServedStream] = {}
        self._unmeasured: set[str] = set()
        self._viewers = 0
        self.registry = stream_metrics.registry(self._measured, lambda: self.ready and not self._without_worker())
        self._guard = Guard(settings)
        self._whep = Whep(settings, self._count_viewer)
        self._snapshots = stills.Snapshots()
        self._thumbnails = Thumbnails()
        self._assets = {file.name: file.read_bytes() for file in (resources.files(__package__) / "static").iterdir()}
        self._running = contextlib.AsyncExitStack()
        self.app = web.Application(middlewares=[self._guard.check], client_max_size=MAX_BODY_BYTES)
        self.app.on_response_prepare.append(self._guard.add_headers)
        self._add_routes(self.app.router)

    def _add_routes(self, router: web.UrlDispatcher) -> None:
        router.add_get("/", self._page, name="page")
        router.add_get("/static/{file}", self._asset, name="asset")
        router.add_get("/healthz", self._health)
        router.add_get("/readyz", self._readiness)
        router.add_get("/metrics", self._metrics)
        router.add_get("/status", self._status)
        for prefix in ("", "/streams/{stream:[^/]+}"):
            router.add_route("*", f"{prefix}/whep", self._whep_endpoint)
            router.add_route("*", f"{prefix}/whep/{{session}}", self._whep.session)
            router.add_get(f"{prefix}/snapshot.jpg", self._snapshot)
            router.add_get(f"{prefix}/thumbnail.jpg", self._thumbnail)
            router.add_get(f"{prefix}/video.mjpeg", self._motion_jpeg, allow_head=False)

    @property
    def url(self) -> str:
        host = {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(self.settings.host, self.settings.host)
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"

    async def start(self) -> None:
        async with contextlib.AsyncExitStack() as running:
            listener = running.enter_context(await self._bind())
            host, self.port = listener.getsockname()[:2]
            running.push_async_callback(self._whep.close)
            await self._whep.start(host)
            runner = web.AppRunner(
                self.app,
                access_log=None,  # URLs may hold the token
                logger=log,
                handler_cancellation=True,
                keepalive_timeout=IDLE_SECONDS,
                shutdown_timeout=0.5,
                auto_decompress=False,
            )
            await runner.setup()
            running.push_async_callback(runner.cleanup)
            server = await asyncio.get_running_loop().create_server(lambda: self._connection(runner), sock=listener)
            running.callback(server.close)
            running.callback(asyncio.create_task(self._sample_health()).cancel)
            self._running = running.pop_all()

    async def _sample_health(self) -> None:
        """Also while no page is open, so that the first to ask learns of the last few seconds."""
        while True:
            await asyncio.sleep(SAMPLE_SECONDS)
            for stream in self._measured():
                stream.health.sample(time.monotonic())

    async def _bind(self) -> socket.socket:
        host = self.settings.host or "0.0.0.0"
        port = self.settings.port
        try:
            found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            raise InputError(f"cannot serve HTTP on {host!r}: it is neither an IP address nor a known name") from None
        family, *_, address = min(found, key=lambda entry: entry[0])  # IPv4, where a name has both
        if not (ipaddress.ip_address(address[0]).is_loopback or self.settings.token or self.settings.no_auth):
            raise InputError(f"HTTP on {host} is open to the network: set --http-token, or pass --http-no-auth")
        try:
            return socket.create_server(address, family=family, dualstack_ipv6=address[0] == "::")
        except OSError as error:
            raise InputError(f"cannot serve HTTP on {host} port {port}: {os.strerror(error.errno or 0)}") from None

    def _connection(self, runner: web.AppRunner) -> asyncio.Protocol:
        assert runner.server is not None
        is_full = len(runner.server.connections) >= MAX_OTHER_CONNECTIONS + self.settings.max_viewers
        return _TooManyConnections() if is_full else runner.server()

    async def close(self) -> None:
        self.ready = False
        for name in list(self._streams):
            await self.remove_stream(name)
        await self._running.aclose()

    def add_stream(
        self, name: str, stats: Stats | None, outputs: Outputs, input_status: Callable[[], InputStatus] = no_input
    ) -> None:
        """Without `stats` it can be watched, but has no metrics."""
        if name in self._streams:
            raise ValueError(f"stream {name!r} is already served")
        self._streams[name] = ServedStream(name, stats or Stats(), outputs, input_status)
        if stats is None:
            self._unmeasured.add(name)

    async def remove_stream(self, name: str) -> None:
        if stream := self._streams.pop(name, None):
            self._unmeasured.discard(name)
            stream.close()
            self._thumbnails.forget(stream)
            await self._whep.drop_viewers(stream)

    def _measured(self) -> list[ServedStream]:
        return [stream for name, stream in self._streams.items() if name not in self._unmeasured]

    @contextlib.contextmanager
    def _count_viewer(self, stream: ServedStream, transport: str) -> Iterator[None]:
        """For as long as the block lasts. Answers 503 if there are too many."""
        if self._viewers >= self.settings.max_viewers:
            text = f"the limit of {self.settings.max_viewers} viewers is reached"
            raise web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "10"})
        self._viewers += 1
        stream.viewers[transport] += 1
        try:
            yield
        finally:
            self._viewers -= 1
            stream.viewers[transport] -= 1

    def _view(self, request: web.Request) -> tuple[ServedStream, bool]:
        """The stream that a request names, or else the first, and whether it wants the overlay."""
        name = request.match_info.get("stream", next(iter(self._streams), None))
        if name is None or name not in self._streams:
            raise web.HTTPNotFound(text="no such stream")
        return self._streams[name], request.query.get("overlay") == "1"

    async def _page(self, request: web.Request) -> web.Response:
        response = self._file("index.html")
        if not self._guard.authorized(request):  # the page holds no data, and asks for the token
            response.set_status(401)
            response.headers.update(CHALLENGE)
        return response

    async def _asset(self, request: web.Request) -> web.Response:
        return self._file(request.match_info["file"])

    def _file(self, name: str) -> web.Response:
        if name not in self._assets:
            raise web.HTTPNotFound
        return web.Response(body=self._assets[name], content_type=_MEDIA_TYPES[name.split(".")[-1]], charset="utf-8")

    async def _health(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def _readiness(self, request: web.Request) -> web.Response:
        if not self.ready:
            return web.Response(status=503, text="not ready\n")
        if count := self._without_worker():  # no names, since this route needs no token
            return web.Response(status=503, text=f"not ready: no worker will start for {count} of the streams\n")
        return web.Response(text="ready\n")

    def _without_worker(self) -> int:
        return sum(1 for stream in self._streams.values() if stream.stats.worker_failing)

    async def _metrics(self, request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(self.registry), headers={"Content-Type": content_type})

    async def _status(self, request: web.Request) -> web.Response:
        return web.json_response(
            {
                "version": STATUS_VERSION,
                "streams": [_describe(stream) for stream in self._measured()],
                "legend": {source.name.lower(): mark._asdict() for source, mark in overlay.LEGEND.items()},
                **self.extra_status(),
            }
        )

    async def _whep_endpoint(self, request: web.Request) -> web.Response:
        if request.method == "OPTIONS":  # needs no token, so it must not tell which streams exist
            return self._whep.options()
        return await self._whep.endpoint(request, *self._view(request))

    async def _snapshot(self, request: web.Request) -> web.Response:
        return await self._snapshots.serve(*self._view(request))

    async def _thumbnail(self, request: web.Request) -> web.Response:
        return await self._thumbnails.serve(self._view(request)[0])

    async def _motion_jpeg(self, request: web.Request) -> web.StreamResponse:
        stream, with_overlay = self._view(request)
        with self._count_viewer(stream, "mjpeg"):
            return await stills.motion_jpeg(request, stream, with_overlay)


def _describe(stream: ServedStream) -> dict[str, Any]:
    frame = stream.latest
    stats = stream.stats
    freeze_meter = stream.outputs.freeze_meter
    return {
        "name": stream.name,
        "picture": frame and {"width": frame.width, "height": frame.height, "rate": float(frame.rate)},
        "picture_age": freeze_meter.age(time.monotonic()),
        "packets": stats.packets,
        "received_bytes": stats.received_bytes,
        "jitter": stats.jitter,
        "frames": stats.frames,
        "macroblocks": {source.name.lower(): count for source, count in stats.macroblocks.items()},
        "freezes": freeze_meter.freezes,
        "viewers": sum(stream.viewers.values()),
        "outputs": {name: {"up": counts.up} for name, counts in stream.outputs.counts.items()},
        **stream.health.describe(frame, time.monotonic()),
    }
