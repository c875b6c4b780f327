"""From the command's start to its `ready`."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from pathlib import Path

from rtpmend.bench.speed.material import Material, Row
from rtpmend.bench.speed.processes import RTPMEND, Process

_RECEIVE = (*RTPMEND, "receive", "--input", "udp://127.0.0.1:0", "--http", "127.0.0.1:0")
_WARM_SECONDS = 2
_COLD_SECONDS = 60


def _start(cache: Path | None = None) -> tuple[float, str]:
    with Process(_RECEIVE, {"RTPMEND_CACHE_DIR": str(cache)} if cache else None) as process:
        return process.wait_until_ready(), process.output


def _contents(folder: Path) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def warm_start(material: Material) -> Iterator[Row]:
    _start()
    seconds = statistics.median(_start()[0] for _ in range(material.rounds))
    what = "start to ready, kernels cached"
    yield Row("start", what, f"{_WARM_SECONDS} s", f"{seconds:.2f} s", seconds <= _WARM_SECONDS, {"seconds": seconds})


def cold_start(material: Material) -> Iterator[Row]:
    seconds, output = _start(material.folder / "cold")
    explained = "compiling" in output
    yield Row(
        "cold_start",
        "the very first start",
        f"{_COLD_SECONDS} s, with a message",
        f"{seconds:.0f} s, with {'a' if explained else 'no'} message",
        seconds <= _COLD_SECONDS and explained,
        {"seconds": seconds, "message": explained},
    )

    cache = material.folder / "warmed"
    with Process([*RTPMEND, "warm"], {"RTPMEND_CACHE_DIR": str(cache)}) as process:
        warming = process.wait()
    before = _contents(cache)
    seconds, _ = _start(cache)
    untouched = _contents(cache) == before
    yield Row(
        "warmed_start",
        "the first start after `rtpmend warm`",
        f"{_WARM_SECONDS} s, with a read-only cache",
        f"{seconds:.2f} s, {'nothing' if untouched else 'the cache'} written; `warm` took {warming:.0f} s",
        seconds <= _WARM_SECONDS and untouched,
        {"seconds": seconds, "warm_seconds": warming, "cache_untouched": untouched},
    )
