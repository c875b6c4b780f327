"""Spreads a benchmark's tasks over the cores."""

from __future__ import annotations

import importlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from wire.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")
Progress = Callable[[str, int, int], None]  # what is being done, how much of it is done, and how much there is


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _serve_the_parent() -> None:
    def end_with_it() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_it, daemon=True).start()


class Pool:
    def __init__(self, jobs: int, progress: Progress) -> None:
        progress("loading the kernels", 0, 1)
        importlib.import_module("receiver.worker.serve")  # or each process would compile them for itself
        self._progress = progress
        context = multiprocessing.get_context("spawn")
        self._executor = ProcessPoolExecutor(jobs, context, _serve_the_parent) if jobs > 1 else None

    def map(self, what: str, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        try:
            coming = self._executor.map(work, tasks) if self._executor else map(work, tasks)
            return self._collect(what, coming, len(tasks))
        except BrokenProcessPool:
            raise InputError("a process of the benchmark was killed; if memory is short, lower --jobs") from None

    def map_here(self, what: str, work: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
        """One task after another, in this process."""
        return self._collect(what, map(work, tasks), len(tasks))

    def _collect(self, what: str, coming: Iterable[Result], total: int) -> list[Result]:
        results: list[Result] = []
        self._progress(what, 0, total)
        for result in coming:
            results.append(result)
            self._progress(what, len(results), total)
        return results

    def __enter__(self) -> Pool:
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor:
            self._executor.shutdown(cancel_futures=True)
