"""Bytes written on a thread of their own, so that the event loop never waits for a disk or for a pipe's reader."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple


class _Piece(NamedTuple):
    data: bytes
    essential: bool


class QueuedWriter:
    """Each piece is written whole and in order, or not at all. After a fault of `write`, nothing more is written.

    `on_end` is called on the writer's thread, once it has been finished and has no more to do.
    """

    def __init__(
        self, name: str, write: Callable[[bytes], object], max_bytes: int, on_end: Callable[[], None] = lambda: None
    ) -> None:
        self.fault: Exception | None = None
        self._write = write
        self._on_end = on_end
        self._max_bytes = max_bytes
        self._queue: deque[_Piece] = deque()
        self._queued_bytes = 0
        self._is_finished = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def offer(self, data: bytes, essential: bool = False) -> bool:
        """False if there is no room. There is always room for an `essential` piece, so those must be few."""
        with self._changed:
            if not essential and self._queued_bytes + len(data) > self._max_bytes:
                return False
            self._queue.append(_Piece(data, essential))
            self._queued_bytes += len(data)
            self._changed.notify_all()
        return True

    def take_back(self, patience: float) -> list[bytes]:
        """Waits this many seconds for the queue to empty, and returns what is still in it and is not essential."""
        with self._changed:
            self._changed.wait_for(lambda: not self._queue, patience)
            taken = [piece.data for piece in self._queue if not piece.essential]
            self._queue = deque(piece for piece in self._queue if piece.essential)
            self._queued_bytes -= sum(map(len, taken))
        return taken

    def finish(self, patience: float) -> bool:
        """Whether the thread ended within this many seconds. If not, it goes on for as long as the process does."""
        with self._changed:
            self._is_finished = True
            self._changed.notify_all()
        self._thread.join(patience)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while (data := self._next()) is not None:
            if self.fault is None:
                self._attempt(self._write, data)
        self._attempt(self._on_end)

    def _attempt(self, action: Callable[..., object], *arguments: bytes) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self.fault = self.fault or error

    def _next(self) -> bytes | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._is_finished)
            if not self._queue:
                return None
            data = self._queue.popleft().data
            self._queued_bytes -= len(data)
            self._changed.notify_all()
        return data
