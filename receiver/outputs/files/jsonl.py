"""Which frames to trust: a line of JSON for each."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from receiver.frame import Frame, MacroblockSource
from receiver.outputs.files.output_file import OutputFile

FORMAT_VERSION = 1
_SOURCE_NAMES = [source.name.lower() for source in MacroblockSource]


def frame_record(frame: Frame) -> dict[str, Any]:
    return {
        "index": frame.index,
        "time": round(frame.time, 6),
        "time_of_day": None if frame.time_of_day is None else round(frame.time_of_day, 6),
        "rtp_timestamp": frame.rtp_timestamp,
        "width": frame.width,
        "height": frame.height,
        "keyframe": frame.keyframe,
        "state": frame.state.value,
        "inherits_damage": frame.inherits_damage,
        "concealed_macroblocks": frame.concealed_macroblocks,
        "codec": frame.codec,
        "rotation": frame.rotation,
        "mirrored": frame.mirrored,
        "damage": frame.damage,
    }


def macroblock_runs(frame: Frame) -> list[tuple[int, int, str]]:
    """(first address, count, source) for each run of macroblocks, in raster order, that did not arrive intact."""
    sources = frame.macroblocks.ravel()
    if not sources.any():
        return []
    starts = [0, *(np.flatnonzero(sources[1:] != sources[:-1]) + 1).tolist()]
    runs = zip(starts, [*starts[1:], sources.size], sources[starts].tolist(), strict=True)
    return [(start, end - start, _SOURCE_NAMES[source]) for start, end, source in runs if source]


def line_record(frame: Frame) -> dict[str, Any]:
    rows, columns = frame.macroblocks.shape
    macroblocks = {"rows": rows, "columns": columns, "runs": macroblock_runs(frame)}
    return {"version": FORMAT_VERSION, **frame_record(frame), "macroblocks": macroblocks}


def encode_line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


class JsonLinesSink:
    def __init__(self, file: OutputFile) -> None:
        self._file = file

    def write(self, frame: Frame) -> None:
        self._file.append(encode_line(line_record(frame)))

    def close(self) -> None:
        self._file.close()
