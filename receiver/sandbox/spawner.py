"""The daemon's handle on the fork server, which holds the loaded kernels so that a worker starts in milliseconds."""

from __future__ import annotations

import atexit
import contextlib
import itertools
import os
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path

from receiver.concurrency import wait_or_kill
from receiver.sandbox.memory import FrameMemory
from wire.errors import InputError

REQUEST = struct.Struct("<QQ?")  # a worker's token, its slot size (0 ends it), and whether it is to have a plug-in
# The worker is given no secrets: of the environment, only what finds Python, its libraries and the kernel cache.
_PASSED_ON = (
    "PYTHON",
    "LD_",
    "DYLD_",
    "NUMBA_",
    "RTPMEND_CACHE_DIR",
    "RTPMEND_BOUNDSCHECK",
    "XDG_CACHE",
    "HOME",
    "PATH",
)
_BOOT = "import sys; sys.path.append(sys.argv[1]); from receiver.worker.fork_server import main; main(int(sys.argv[2]))"
_EXIT_SECONDS = 0.2


class Spawner:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self._control, theirs = socket.socketpair()
        self._control.setblocking(False)  # a fork server that takes no requests must not hold up the daemon
        environment = {name: value for name, value in os.environ.items() if name.startswith(_PASSED_ON)}
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, str(Path(__file__).parents[2]), str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=environment | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the daemon, which still needs its workers to finish
            )
        self._tokens = itertools.count(1)

    def spawn(self, memory: FrameMemory, has_plugin: bool) -> tuple[int, socket.socket]:
        """Does not wait: the worker says when it is ready, and a failure shows as the socket's end."""
        token = next(self._tokens)
        ours, theirs = socket.socketpair()
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)  # the watchdog needs the worker's pid
        with theirs, contextlib.suppress(OSError):
            request = REQUEST.pack(token, memory.slot_bytes, has_plugin)
            socket.send_fds(self._control, [request], [theirs.fileno(), memory.descriptor])
        return token, ours

    def end(self, token: int) -> None:
        with contextlib.suppress(OSError):
            self._control.sendall(REQUEST.pack(token, 0, False))

    def close(self) -> None:
        self._control.close()
        if self.owner == os.getpid():
            wait_or_kill(self.process, _EXIT_SECONDS)


_lock = threading.Lock()
_spawner: Spawner | None = None
_is_forbidden = False


def forbid() -> None:
    """In a worker. A script that names itself as the plug-in would otherwise start workers without end."""
    global _is_forbidden
    _is_forbidden = True


def prestart() -> Spawner:
    """This process's fork server. Calling it early lets the kernels load while other things start."""
    global _spawner
    if _is_forbidden:
        raise InputError('a plug-in cannot receive video itself; put that under `if __name__ == "__main__":`')
    with _lock:
        if _spawner is None or _spawner.owner != os.getpid() or _spawner.process.poll() is not None:
            if _spawner:
                _spawner.close()
                _spawner = None
            _spawner = Spawner()
        return _spawner


@atexit.register
def _close() -> None:
    if _spawner:
        _spawner.close()
