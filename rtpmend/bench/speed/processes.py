"""Runs real commands, and reads their time and memory from /proc."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from receiver.concurrency import wait_or_kill
from wire.errors import InputError

RTPMEND = (sys.executable, "-P", "-m", "rtpmend")
PATIENCE = 1800.0  # seconds for any one command: far above the longest run that --seconds allows
_EXIT_SECONDS = 10.0
_POLL_SECONDS = 0.005


class Process:
    """It does not outlive its block. The user's own RTPMEND_ settings do not reach it, but for the cache's place."""

    def __init__(self, command: Sequence[object], environment: Mapping[str, str] | None = None) -> None:
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("RTPMEND_") or k == "RTPMEND_CACHE_DIR"}
        self._name = "rtpmend" if command[0] == sys.executable else str(command[0])
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.started = time.perf_counter()
        self._popen = subprocess.Popen(
            [*map(str, command)],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
            env={**inherited, **(environment or {})},
        )

    @property
    def output(self) -> str:
        return os.pread(self._log.fileno(), 1 << 20, 0).decode(errors="replace")

    @property
    def is_running(self) -> bool:
        if (code := self._popen.poll()) not in (None, 0):
            raise InputError(f"{self._name} failed: {[f'exit code {code}', *self.output.strip().splitlines()][-1]}")
        if code is None and time.perf_counter() - self.started > PATIENCE:
            raise InputError(f"{self._name} has not finished after {PATIENCE:.0f} s")
        return code is None

    def wait(self) -> float:
        """The seconds from its start to its end."""
        while self.is_running:
            time.sleep(_POLL_SECONDS)
        return time.perf_counter() - self.started

    def wait_for(self, pattern: str) -> re.Match[str]:
        """Until its output shows that it has started."""
        while not (match := re.search(pattern, self.output, re.MULTILINE)):
            if not self.is_running:
                raise InputError(f"{self._name} ended before it was ready")
            time.sleep(_POLL_SECONDS)
        return match

    def wait_until_ready(self) -> float:
        self.wait_for(r"\bready$")
        return time.perf_counter() - self.started

    def _family(self) -> list[Path]:
        """The /proc folders of it and its descendants."""
        folders = [Path(f"/proc/{self._popen.pid}")]
        for folder in folders:
            with contextlib.suppress(OSError):
                for children in folder.glob("task/*/children"):
                    folders += (Path("/proc", pid) for pid in children.read_text().split())
        return folders

    def _read(self, name: str) -> Iterator[str]:
        for folder in self._family():
            with contextlib.suppress(OSError):  # it has just ended
                yield (folder / name).read_text()

    def megabytes(self) -> float:
        """Proportional set size, with its descendants."""
        sizes = (re.search(r"^Pss:\s+(\d+) kB", text, re.MULTILINE) for text in self._read("smaps_rollup"))
        return sum(int(size[1]) for size in sizes if size) * 1024 / 1e6

    def peak_megabytes(self) -> float:
        """The most that was ever resident, shared libraries in full, with its descendants."""
        sizes = (re.search(r"^VmHWM:\s+(\d+) kB", text, re.MULTILINE) for text in self._read("status"))
        return sum(int(size[1]) for size in sizes if size) * 1024 / 1e6

    def processor_seconds(self) -> float:
        """User and system time (proc_pid_stat(5)), with its living descendants."""
        ticks = sum(int(field) for text in self._read("stat") for field in text.rpartition(")")[2].split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    def stop(self) -> None:
        self._popen.terminate()
        wait_or_kill(self._popen, _EXIT_SECONDS)

    def __enter__(self) -> Process:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self._log.close()


def seconds_of(command: Sequence[object]) -> float:
    with Process(command) as process:
        return process.wait()


def receive_file(path: Path, *flags: str) -> list[object]:
    return [*RTPMEND, "receive", "--input", path, "--output", "none", *flags]


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """This thread, and the processes that it starts."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
