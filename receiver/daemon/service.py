"""The daemon: starts the live streams, reloads them on SIGHUP, and ends them in good order.

Rules:
- At the start, any stream's fault ends the daemon. At a reload none does: what cannot change stays as it was.
- A stream whose settings are the same is not touched.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools
import gc
import logging
import os
import signal
import socket
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import uvloop

from receiver.daemon import logs
from receiver.daemon.config import DEFAULT_NAME, Config
from receiver.daemon.config_file import MAX_STREAMS
from receiver.daemon.signals import STOP_SIGNALS
from receiver.daemon.stream import Stream
from wire.errors import InputError

if TYPE_CHECKING:
    from receiver.web.server import WebServer

log = logging.getLogger(__name__)

# Made only as needed. Every stream may be waiting for a stuck report and a stuck output, and none should wait in line.
MAX_THREADS = 2 * MAX_STREAMS + 8


def _notify_systemd(state: str) -> None:
    """sd_notify(3), for a unit of Type=notify."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(state.encode(), socket.MSG_DONTWAIT, "\0" + path[1:] if path.startswith("@") else path)


async def _for_each(names: Iterable[str], work: Callable[[str], Awaitable[None]]) -> list[InputError]:
    """All at once, each logging under its stream's name. Returns their faults."""
    faults = []

    async def run(name: str) -> None:
        logs.current_stream.set(None if name == DEFAULT_NAME else name)
        try:
            await work(name)
        except InputError as error:
            faults.append(error if name == DEFAULT_NAME else InputError(f"stream {name!r}: {error}"))

    async with asyncio.TaskGroup() as tasks:
        for name in list(names):
            tasks.create_task(run(name))
    return faults


class Daemon:
    """`load` reads the configuration again; it is None where there is no file."""

    def __init__(self, config: Config, load: Callable[[], Config] | None) -> None:
        self._config = config
        self._load = load
        self._streams: dict[str, Stream] = {}
        self._server: WebServer | None = None
        self._reloads = {"applied": 0, "failed": 0}
        self._reload_asked = asyncio.Event()
        self._ending = asyncio.Event()
        self._fault: InputError | None = None
        self._running = False

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(MAX_THREADS))
        for number in STOP_SIGNALS:
            loop.add_signal_handler(number, self._on_stop_signal, number)
        # With no file to read again, a hang-up means that the terminal has gone, unless nohup says otherwise.
        if self._load:
            loop.add_signal_handler(signal.SIGHUP, self._reload_asked.set)
        elif signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
            loop.add_signal_handler(signal.SIGHUP, self._ending.set)
        work = asyncio.create_task(self._start_and_reload())
        work.add_done_callback(lambda _: self._ending.set())
        try:
            await self._ending.wait()
            work.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await work
        finally:
            faults = await self._close()
        if fault := self._fault or next(iter(faults), None):
            raise fault

    def _on_stop_signal(self, number: int) -> None:
        self._ending.set()
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait

    def _on_refusal(self, error: InputError) -> None:
        self._fault = error
        self._ending.set()

    def _on_complete(self) -> None:
        if all(stream.complete for stream in self._streams.values()):
            self._ending.set()

    def _on_window_closed(self) -> None:
        if not any(stream.outputs.has_open_window for stream in self._streams.values()):
            self._ending.set()

    async def _start_and_reload(self) -> None:
        if self._config.web:
            from receiver.daemon.daemon_metrics import DaemonCollector
            from receiver.daemon.http import start_server

            self._server = await start_server(self._config.web, self._config.web_port_is_default)
            self._server.registry.register(DaemonCollector(self._streams, self._reloads))
        if faults := await _for_each(self._config.streams, self._start):
            raise faults[0]
        gc.freeze()  # a full collection over the libraries' objects would hold up a frame
        if self._server:
            self._server.ready = True
        self._running = True
        _notify_systemd("READY=1")
        log.info("ready")
        while True:
            await self._reload_asked.wait()
            self._reload_asked.clear()
            faults = await self._reload()
            self._reloads["failed" if faults else "applied"] += 1
            if faults:
                log.error("reload: %s; what could not change stays as it was", "; ".join(map(str, faults)))
            else:
                log.info("reloaded")

    async def _start(self, name: str) -> None:
        config = self._config.streams[name]

        async def open_outputs() -> None:
            # One stream from flags has somebody waiting at a terminal; a file's streams keep trying.
            on_refusal = None if self._load else self._on_refusal
            create = functools.partial(Stream, config, self._on_complete, on_refusal)
            # Loading an output's library must not stall running streams. At the start, the file's order is kept.
            self._streams[name] = await asyncio.to_thread(create) if self._running else create()

        await _uncancelled(open_outputs())
        stream = self._streams[name]
        loop = asyncio.get_running_loop()
        stream.outputs.window_hooks.on_closed = functools.partial(loop.call_soon_threadsafe, self._on_window_closed)
        if self._server:
            self._server.add_stream(name, stream.stats, stream.outputs, stream.input_status)
        try:
            await stream.start_input(config.input)
        except InputError:
            await self._remove(name)
            raise

    async def _remove(self, name: str) -> None:
        stream = self._streams.pop(name)
        try:
            await _uncancelled(stream.close())
        finally:
            if self._server:
                await self._server.remove_stream(name)

    async def _change(self, name: str) -> None:
        stream = self._streams[name]
        wanted = self._config.streams[name]
        if not stream.receiving:
            try:
                await stream.start_input(wanted.input)
            except InputError:
                await stream.start_input(stream.config.input)
                raise
        await _uncancelled(stream.change_outputs(wanted))

    async def _reload(self) -> list[InputError]:
        assert self._load is not None
        try:
            config = await asyncio.to_thread(self._load)
        except InputError as error:
            return [error]
        if config.file_stream:
            return [InputError("a file cannot be the input of a running daemon")]
        if config.web != self._config.web:
            log.warning("the HTTP settings have changed, which takes effect only at the next start")
        logs.configure(config.log_level, config.log_format)
        self._config = config
        wanted = config.streams
        running = self._streams
        # Every port is freed before any is claimed, so that streams can swap them.
        faults = await _for_each((name for name in running if name not in wanted), self._remove)
        moved = (name for name, stream in running.items() if stream.config.input != wanted[name].input)
        faults += await _for_each(moved, lambda name: _uncancelled(running[name].stop_input()))
        faults += await _for_each(running, self._change)
        return faults + await _for_each((name for name in wanted if name not in running), self._start)

    async def _close(self) -> list[InputError]:
        _notify_systemd("STOPPING=1")
        if self._server:
            self._server.ready = False
        try:
            return await _for_each(self._streams, self._remove)
        finally:
            if self._server:
                await self._server.close()


async def _uncancelled(work: Awaitable[None]) -> None:
    """A stop signal in the middle of a reload must not leave a recording half closed."""
    task = asyncio.ensure_future(work)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.wait([task])
        raise


def serve(config: Config, load: Callable[[], Config] | None = None) -> None:
    """Returns on SIGINT or SIGTERM, when every stream is complete, or when the last window is closed."""
    with logs.never_blocking():
        uvloop.run(Daemon(config, load).run())
