"""Running a command until its work ends or a signal comes. `receive` has its own way, in `receiver/daemon`."""

from __future__ import annotations

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any

import uvloop

from receiver.daemon import logs
from receiver.daemon.signals import STOP_SIGNALS


def start() -> None:
    """Log to standard error, and treat SIGTERM as Ctrl-C."""
    logs.configure()
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def run_until_signal(work: Coroutine[Any, Any, None]) -> None:
    async def main() -> None:
        task = asyncio.create_task(work)
        for number in STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    with logs.never_blocking():
        uvloop.run(main())
