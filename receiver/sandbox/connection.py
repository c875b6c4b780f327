"""The daemon's end of one worker. Nothing here blocks."""

from __future__ import annotations

import socket
import struct
import sys

from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import REPLY_BYTES, Batch, Reply, encode
from receiver.sandbox.spawner import prestart
from receiver.settings import Plugin

_REPLIES_AT_ONCE = 32
_CREDENTIALS = struct.Struct("iII")  # pid, uid and gid, as in unix(7)


class Connection:
    def __init__(self, memory: FrameMemory, plugin: Plugin | None = None) -> None:
        """Raises OSError if this process is out of descriptors, or cannot start the fork server."""
        self.pid: int | None = None  # of the process that last wrote, by the kernel's word
        self._spawner = prestart()
        self._token, self._socket = self._spawner.spawn(memory, plugin is not None)
        self._socket.setblocking(False)
        self.descriptor = self._socket.fileno()
        self._unsent = bytearray()  # bounded by the jobs that may be out at once
        self._received = b""
        if plugin:
            self._unsent += encode(plugin)

    @property
    def wants_to_write(self) -> bool:
        return bool(self._unsent)

    def queue(self, batch: Batch) -> None:
        self._unsent += encode(batch)

    def write(self) -> bool:
        """Whether the socket took anything."""
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            return False
        except OSError:
            self._unsent.clear()  # `read` will tell
            return False
        return True

    def read(self) -> list[Reply]:
        """Raises EOFError if the worker has gone, and MalformedError for nonsense."""
        try:
            data = self._receive(_REPLIES_AT_ONCE * REPLY_BYTES)
        except BlockingIOError:
            return []
        except OSError as error:
            raise EOFError from error
        if not data:
            raise EOFError
        data = self._received + data
        whole = len(data) - len(data) % REPLY_BYTES
        self._received = data[whole:]
        return [Reply.decode(data[at : at + REPLY_BYTES]) for at in range(0, whole, REPLY_BYTES)]

    def _receive(self, size: int) -> bytes:
        if sys.platform != "linux":
            return self._socket.recv(size)
        # There is room for the credentials alone, so the kernel discards any descriptors that a worker sends.
        data, ancillary, _, _ = self._socket.recvmsg(size, socket.CMSG_SPACE(_CREDENTIALS.size))
        for _, kind, content in ancillary:
            if kind == socket.SCM_CREDENTIALS:
                self.pid = _CREDENTIALS.unpack(content)[0] or None
        return data

    def close(self) -> None:
        self._spawner.end(self._token)
        self._socket.close()
