"""Loads the decoder and the kernels once, then forks a sandboxed worker for each request. It never sees video."""

from __future__ import annotations

import contextlib
import gc
import os
import select
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator

from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.spawner import REQUEST
from receiver.worker import lockdown
from wire.cache import kernel_cache_folder

Serve = Callable[[int, FrameMemory, bool], None]
_COMPILING = "rtpmend: compiling kernels; this takes up to a minute, once (see `rtpmend warm`)"


def _leave_with(control: socket.socket, loaded: int) -> None:
    """Does not go on compiling for a daemon that has gone."""
    events = select.poll()
    events.register(control, 0)  # the hang-up alone
    events.register(loaded, select.POLLIN)
    if events.poll()[0][0] != loaded:
        os._exit(0)


def _explaining_compilation() -> contextlib.AbstractContextManager[object]:
    from numba.core import event

    class Explainer(event.Listener):  # type: ignore[misc]
        has_spoken = False

        def on_start(self, _: object) -> None:
            if not self.has_spoken:
                print(_COMPILING, file=sys.stderr, flush=True)
            self.has_spoken = True

        def on_end(self, _: object) -> None:
            pass

    listening: contextlib.AbstractContextManager[object] = event.install_listener("numba:compile", Explainer())
    return listening


@contextlib.contextmanager
def _hiding_scipy() -> Iterator[None]:
    """Where SciPy is installed numba loads its BLAS, which no kernel uses, at 0.3 s and 14 MB. A plug-in still may."""
    sys.modules["scipy"] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        del sys.modules["scipy"]


def _load(control: socket.socket) -> Serve:
    waiting, done = os.pipe()
    watcher = threading.Thread(target=_leave_with, args=(control, waiting), daemon=True)
    watcher.start()
    gc.disable()
    with _hiding_scipy(), _explaining_compilation():
        from receiver.worker import serve
        from receiver.worker.h264 import self_check as h264_check
        from receiver.worker.h265 import self_check as h265_check
        from wire import jit

    if jit.unsaved:
        advice = "so every start compiles; set RTPMEND_CACHE_DIR"
        print(f"rtpmend: warning: cannot write to {kernel_cache_folder()}, {advice}", file=sys.stderr, flush=True)
    h264_check.run()
    h265_check.run()
    os.close(done)
    watcher.join()
    os.close(waiting)
    gc.freeze()  # or each worker's collector would touch, and so copy, every page of the server's objects
    gc.enable()
    return serve.serve


def _become_worker(serve: Serve, connection: int, memory: int, slot_bytes: int, has_plugin: bool = False) -> None:
    try:
        lockdown.die_with_parent()
        frames = FrameMemory(memory, slot_bytes)
        lockdown.close_all_but(connection)
        serve(connection, frames, has_plugin)
    finally:
        os._exit(0)


def _end(pid: int) -> None:
    os.kill(pid, signal.SIGKILL)
    os.waitpid(pid, 0)


def main(descriptor: int) -> None:
    for ignored in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(ignored, signal.SIG_IGN)  # a service manager signals the whole group; the daemon decides
    control = socket.socket(fileno=descriptor)
    serve = _load(control)
    workers: dict[int, int] = {}
    with contextlib.suppress(ConnectionError):
        while len((request := socket.recv_fds(control, REQUEST.size, 2))[0]) == REQUEST.size:
            token, slot_bytes, has_plugin = REQUEST.unpack(request[0])
            if slot_bytes and len(request[1]) == 2:  # fewer, if this process is out of descriptors
                with contextlib.suppress(OSError):  # out of processes or memory; the other workers go on
                    if not (pid := os.fork()):
                        _become_worker(serve, request[1][0], request[1][1], slot_bytes, has_plugin)
                    workers[token] = pid
            elif not slot_bytes and token in workers:
                _end(workers.pop(token))
            for received in request[1]:
                os.close(received)
    for pid in workers.values():
        _end(pid)
    os._exit(0)
