"""Running a command until its work ends or a signal comes. `receive` has its own way, in `receiver/daemon`."""

from __future__ import annotations

import asyncio
import contextlib
import signal
from collections.abc import Callable, Coroutine
from typing import Any

import uvloop

from receiver.daemon import logs
from receiver.daemon.progress import progress_bar
from receiver.daemon.signals import STOP_SIGNALS

_SUMMARY_SECONDS = 0.25


def start() -> None:
    """Log to standard error, and treat SIGTERM as Ctrl-C."""
    logs.configure()
    signal.signal(signal.SIGTERM, signal.default_int_handler)


async def keep_showing(summary: Callable[[], str]) -> None:
    """A relay's counts, on a terminal, until it is cancelled."""
    with progress_bar(None) as show:
        while True:
            show(0, summary())
            await asyncio.sleep(_SUMMARY_SECONDS)


def run_until_signal(work: Coroutine[Any, Any, None]) -> None:
    async def main() -> None:
        task = asyncio.create_task(work)
        for number in STOP_SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    with logs.never_blocking():
        uvloop.run(main())
