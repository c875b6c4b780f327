"""A blocking generator, run a little ahead in a thread of its own."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections.abc import AsyncGenerator, Generator
from typing import TypeVar

Item = TypeVar("Item")

STOP_TIMEOUT = 2.0  # seconds; a stalled camera or pipe must not keep us from exiting, which an executor's thread would


async def read_ahead(items: Generator[Item], depth: int) -> AsyncGenerator[Item]:
    loop = asyncio.get_running_loop()
    ready: asyncio.Queue[tuple[Item] | Exception | None] = asyncio.Queue()
    room = threading.Semaphore(depth)
    stopping = threading.Event()

    def hand_over(result: tuple[Item] | Exception | None) -> None:
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(ready.put_nowait, result)

    def produce() -> None:
        try:
            with contextlib.closing(items):
                while room.acquire() and not stopping.is_set():
                    hand_over((next(items),))
        except StopIteration:
            hand_over(None)
        except Exception as error:
            hand_over(error)

    thread = threading.Thread(target=produce, name="source", daemon=True)
    thread.start()
    try:
        while (result := await ready.get()) is not None:
            if isinstance(result, Exception):
                raise result
            yield result[0]
            room.release()
    finally:
        stopping.set()
        room.release()
        await asyncio.to_thread(thread.join, STOP_TIMEOUT)
