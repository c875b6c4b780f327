"""`--output window`, the daemon's side.

Rules:
- A frame is copied once, on the pipeline's own thread, into memory that the window's process shares.
- Nothing is queued. While the window is busy, only the newest frame waits.
- A window that its user closes stays closed. One that fails is opened again, if the input is live.
"""

from __future__ import annotations

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from receiver.concurrency import stream_thread
from receiver.frame import Frame
from receiver.outputs.queued import OutputCounts
from receiver.outputs.window import messages
from receiver.outputs.window.messages import LinkLine
from receiver.outputs.window.process import EXIT_SECONDS, WindowProcess
from wire.errors import InputError

log = logging.getLogger(__name__)

LINE_SECONDS = 0.5
RETRY_SECONDS = 5.0


@dataclass
class WindowHooks:
    """They are called on a thread of the window's own."""

    link_line: Callable[[Frame | None], LinkLine] | None = None  # it gets the latest frame, without right to its pixels
    on_closed: Callable[[], object] = lambda: None  # by its user


class WindowSink:
    """`write` never blocks. Live, it does not raise either."""

    def __init__(self, stream: str, hooks: WindowHooks, counts: OutputCounts, *, live: bool) -> None:
        self.is_closed_by_user = False
        self.sets_pace = True  # until the run has been told that it is closed
        self._title = "rtpmend" if stream == "default" else f"{stream} - rtpmend"
        self._hooks = hooks
        self._counts = counts
        self._live = live
        self._lock = threading.Lock()
        self._ending = threading.Event()
        self._latest: Frame | None = None
        self._waiting: Frame | None = None
        self._free: list[int] = []
        self._process: WindowProcess | None = None
        self._open()
        log.info("keys in the window: F full screen, O overlay, L the link's line, Q close")
        self._thread = stream_thread(self._run, f"the window of {stream!r}")
        self._thread.start()

    def _open(self) -> None:
        process = WindowProcess(self._title)
        log.debug("a window is open, with %s", process.driver)
        with self._lock:
            self._free = list(range(messages.SLOTS))
            self._process = process

    def write(self, frame: Frame) -> None:
        self._latest = frame
        with self._lock:
            if self._process and self._free:
                self._show(self._process, frame)
            elif self._process:
                if self._waiting:
                    self._counts.overflowed += 1
                self._waiting = frame.detached()
            elif not self.is_closed_by_user:
                self._counts.failed += 1
                if not self._live:
                    raise InputError(f"the window has gone: {self._counts.last_error}")

    def _show(self, process: WindowProcess, frame: Frame) -> None:
        number = self._free.pop()
        try:
            messages.send(process.channel, process.slots[number].fill(number, frame))
        except OSError:  # it has gone or is stuck, which the other thread deals with
            self._free.append(number)
            self._counts.failed += 1
        else:
            self._counts.written += 1

    def _run(self) -> None:
        while process := self._process:
            fault = self._serve(process)
            with self._lock:
                self._process = None
                self._waiting = None
                self.is_closed_by_user = fault is None
                self._counts.last_error = fault or ""
            process.close()
            if self._ending.is_set():
                return
            if fault is None:
                log.info("the window was closed")
                self._hooks.on_closed()
                self.sets_pace = False
            elif self._live:
                self._counts.up = False
                self._counts.errors += 1
                log.error("the window has gone: %s; the stream goes on", fault)
                self._reopen()

    def _reopen(self) -> None:
        while not self._process and not self._ending.wait(RETRY_SECONDS):
            with contextlib.suppress(InputError, OSError):
                self._open()
                self._counts.up = True
                log.info("the window is open again")

    def _serve(self, process: WindowProcess) -> str | None:
        """Until the window ends. Returns its fault, if it had one."""
        line_due = 0.0
        while not self._ending.is_set():
            if time.monotonic() >= line_due:
                line_due = time.monotonic() + LINE_SECONDS
                self._send_line(process)
            if not process.wait(line_due - time.monotonic()):
                continue
            match messages.receive(process.channel):
                case messages.Released(slot):
                    self._take_back(process, slot)
                case messages.Ended(fault):
                    return fault
                case None:
                    return process.last_words()
        return None

    def _send_line(self, process: WindowProcess) -> None:
        # A window that takes no frames takes no lines either, and they must not fill the way for the next frame.
        if self._hooks.link_line and self._free:
            with contextlib.suppress(OSError):
                messages.send(process.channel, self._hooks.link_line(self._latest))

    def _take_back(self, process: WindowProcess, slot: int) -> None:
        with self._lock:
            self._free.append(slot)
            waiting, self._waiting = self._waiting, None
            if waiting:
                self._show(process, waiting)

    def close(self) -> None:
        self._ending.set()
        with self._lock, contextlib.suppress(OSError):
            if self._process:
                self._process.channel.shutdown(socket.SHUT_WR)
        self._thread.join(2 * EXIT_SECONDS)
