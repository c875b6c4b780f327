"""A port that is open only for RTCP or sound gives way to a stream that is to receive its video there.

That stream may be in another process. So the holder listens on an abstract Unix socket, which is named after the port
and, like it, belongs to the network namespace. A connection is the request, and its end is the answer. SO_REUSEADDR
would not do: the socket with the more specific address would get the video, and other programs' ports would seem free.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import socket
import struct

log = logging.getLogger(__name__)

OFFER_SECONDS = 0.2  # a holder that starts along with us may have bound the port, and not yet offered it
ANSWER_SECONDS = 10.0
_CREDENTIALS = struct.Struct("iII")  # struct ucred: process, user and group


def _name(port: int) -> str:
    return f"\0rtpmend-spare-port-{port}"


def offer(port: int, holder: contextlib.ExitStack, *, to_anyone: bool) -> None:
    """`holder` is closed on request."""
    loop = asyncio.get_running_loop()

    def answer() -> None:
        with contextlib.suppress(OSError), listener.accept()[0] as asker:
            _, user, _ = _CREDENTIALS.unpack(asker.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))
            if to_anyone or user in (0, os.geteuid()):
                log.info("port %d is no longer open for RTCP or sound: another stream needs it for video", port)
                holder.close()

    with contextlib.suppress(OSError):  # as when the same port is held at another address
        listener = holder.enter_context(socket.socket(socket.AF_UNIX))
        listener.setblocking(False)
        listener.bind(_name(port))
        listener.listen()
        loop.add_reader(listener.fileno(), answer)
        holder.callback(loop.remove_reader, listener.fileno())


async def ask_for(port: int) -> None:
    """Returns once its holder has answered, or soon if there is none."""
    loop = asyncio.get_running_loop()
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as asker:
        asker.setblocking(False)
        if asker.connect_ex(_name(port)):
            await asyncio.sleep(OFFER_SECONDS)
            asker.connect(_name(port))
        async with asyncio.timeout(ANSWER_SECONDS):
            await loop.sock_recv(asker, 1)
