"""Starts and ends the process that has a window.

It is a process, and not a thread, because Xlib ends its process when the display goes, and a graphics driver may crash
or block. Neither must cost a recording.
"""

from __future__ import annotations

import itertools
import os
import select
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from receiver.concurrency import wait_or_kill
from receiver.outputs.window import messages
from wire.errors import InputError

START_SECONDS = 30.0
EXIT_SECONDS = 2.0
_MAX_LOG_BYTES = 4096
_BOOT = "import sys; sys.path.append(sys.argv[1]); from receiver.window.main import main; main(*sys.argv[2:])"
_places = itertools.count()  # so that the windows of several streams do not hide each other


class WindowProcess:
    """Its window is open once it has been made."""

    def __init__(self, title: str) -> None:
        self.slots = [messages.Slot(os.memfd_create("rtpmend-window")) for _ in range(messages.SLOTS)]
        self.channel, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (what libraries print would break a log of JSON)
        descriptors = [theirs.fileno(), *(slot.descriptor for slot in self.slots)]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("RTPMEND_")}
        arguments = map(str, (Path(__file__).parents[3], title, next(_places), *descriptors))
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOT, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._log,
                pass_fds=descriptors,
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the daemon
            )
        try:
            self.driver = self._wait_until_ready()
        except BaseException:
            self.close()
            raise

    def _wait_until_ready(self) -> str:
        if not self.wait(START_SECONDS):
            raise InputError(f"no window has opened in {START_SECONDS:g} s: the display does not answer")
        match messages.receive(self.channel):
            case messages.Ready(driver):
                return driver
            case messages.Ended(str(fault)):
                raise InputError(fault)
        raise InputError(f"cannot open a window: {self.last_words()}")

    def wait(self, seconds: float) -> bool:
        """Whether there is something to receive."""
        poll = select.poll()
        poll.register(self.channel, select.POLLIN)
        return bool(poll.poll(1000 * max(seconds, 0.0)))

    def last_words(self) -> str:
        """Why it has ended without saying so."""
        descriptor = self._log.fileno()
        start = max(os.fstat(descriptor).st_size - _MAX_LOG_BYTES, 0)
        lines = os.pread(descriptor, _MAX_LOG_BYTES, start).decode(errors="replace").strip().splitlines()
        return lines[-1].strip() if lines else "its process has ended"

    def close(self) -> None:
        self.channel.close()
        wait_or_kill(self._process, EXIT_SECONDS)
        self._log.close()
        for slot in self.slots:
            os.close(slot.descriptor)
