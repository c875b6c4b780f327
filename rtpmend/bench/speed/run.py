"""Runs the chosen parts of the speed benchmark, one after another."""

from __future__ import annotations

import sys
from collections.abc import Collection

from rtpmend.bench.pool import Progress
from rtpmend.bench.report.files import Results
from rtpmend.bench.report.table import NONE, Table
from rtpmend.bench.speed import files, latency, live, protecting, recording, screen, starting
from rtpmend.bench.speed.material import Material, Row
from wire.errors import InputError

_ROWS = {
    "1080p": live.full_hd,
    "1080p60": live.sixty_a_second,
    "4k": live.ultra_hd,
    "streams": live.many_streams,
    "latency": latency.latency,
    "window": screen.delay,
    "start": starting.warm_start,
    "cold": starting.cold_start,
    "memory": live.memory,
    "length": files.length,
    "protect": protecting.cost,
    "record": recording.cost,
}
PARTS = ("frame", *_ROWS)
_VERDICTS = {True: "yes", False: "no", None: ""}
_DECODERS = {"libavcodec": "bare libavcodec", "ffmpeg": "FFmpeg", "gstreamer": "GStreamer", "rtpmend": "rtpmend"}


def _frame_table(cases: dict[str, Results]) -> Table:
    def cell(figures: Results, name: str) -> str:
        if name not in figures["ms"]:
            return NONE
        if name == "libavcodec":
            return f"{figures['ms'][name]:.2f}"
        return f"{figures['ms'][name]:.2f} ({figures['ratio'][name]:.2f}x)"

    rows = [[case, *(cell(each, name) for name in _DECODERS), f"{each['limit']:g}x"] for case, each in cases.items()]
    rate = next((each["megabits"] for each in cases.values()), 0)
    return Table([f"ms a frame on one core, 720p at {rate:.1f} Mbit/s", *_DECODERS.values(), "limit"], rows)


def measure(material: Material, parts: Collection[str], progress: Progress) -> tuple[Results, list[Table]]:
    if sys.platform != "linux":
        raise InputError("the speed benchmark needs Linux, for its /proc and to pin a process to a core")
    cases: dict[str, Results] = {}
    rows: list[Row] = []
    for part in (each for each in PARTS if each in parts):
        progress(f"measuring {part}", 0, 1)
        if part == "frame":
            for case, figures in files.frame_times(material):
                cases[case] = figures
                progress(f"measuring {part}", len(cases), len(files.CASES))
        else:
            rows += _ROWS[part](material)
    results = {
        "clip": str(material.source),
        "seconds": material.seconds,
        "rounds": material.rounds,
        "seed": material.seed,
        "frame": {case.replace("`", ""): figures for case, figures in cases.items()},
        "rows": {row.name: {"met": row.met, **row.figures} for row in rows},
    }
    cells = [[row.what, row.target, row.measured, _VERDICTS[row.met]] for row in rows]
    return results, [_frame_table(cases), Table(["case", "target", "measured", "met"], cells, labels=4)]
