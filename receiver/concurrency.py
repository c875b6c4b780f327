"""Starting a thread, and ending a child process."""

from __future__ import annotations

import contextvars
import subprocess
import threading
from collections.abc import Callable


def stream_thread(run: Callable[[], None], name: str) -> threading.Thread:
    """Not yet started. It logs under the name of the stream that makes it, and does not hold up the exit."""
    return threading.Thread(target=contextvars.copy_context().run, args=[run], name=name, daemon=True)


def wait_or_kill(process: subprocess.Popen[bytes], seconds: float) -> None:
    """For a process that has been told to end."""
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
