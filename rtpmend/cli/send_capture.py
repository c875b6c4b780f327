"""`rtpmend send --output`: the checks on it, and its file."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from rtpmend.cli import capture_copy
from sender.source import LAVFI, Source
from wire.errors import InputError

_STANDARD_OUTPUT = Path("-")
_GRAPH_ENDS = re.compile(r"\b(d|duration|end|end_frame|end_pts|movie)=")


def _is_endless(source: Source) -> bool:
    is_graph = source.name.startswith(LAVFI) or source.format == "lavfi"
    return not source.frames and (source.loop or source.is_scene or (is_graph and not _GRAPH_ENDS.search(source.name)))


def check(source: Source, output: Path, overwrite: bool, sdp_path: Path) -> None:
    if output == _STANDARD_OUTPUT:
        if sys.stdout.isatty():
            raise InputError("--output - writes a capture, and standard output is a terminal")
        return
    if _is_endless(source):
        raise InputError(f"{source} never ends, and would fill the disk at full speed: add --frames N")
    if os.path.realpath(output) in (os.path.realpath(source.name), os.path.realpath(sdp_path)):
        raise InputError(f"{output} is also the source or the SDP file, so the capture cannot be written to it")
    capture_copy.check_output(output, overwrite)


def opener(output: Path) -> Callable[[], BinaryIO]:
    def open_file() -> BinaryIO:
        if output == _STANDARD_OUTPUT:
            return open(sys.stdout.fileno(), "wb", closefd=False)
        try:
            return output.open("wb")
        except OSError as error:
            raise InputError(f"cannot write {output}: {error.strerror}") from None

    return open_file
