"""An X server of our own, whose screen can be read as memory."""

from __future__ import annotations

import contextlib
import mmap
import os
import struct
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtpmend.bench.speed.processes import Process

_XWD_HEADER = struct.Struct(">I44xI24xI")  # its own length, the bytes in a row, and the number of colours
_XWD_COLOUR_BYTES = 12


class Display(NamedTuple):
    name: str  # for DISPLAY
    pixels: NDArray[np.uint8]  # (rows, columns, RGB), as they are at each moment


@contextlib.contextmanager
def virtual_display(width: int, height: int) -> Iterator[Display]:
    in_memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # Xvfb syncs its file after each drawing
    with tempfile.TemporaryDirectory(prefix="rtpmend-screen-", dir=in_memory) as folder:
        options = f"-displayfd 1 -screen 0 {width}x{height}x24 -nolisten tcp -noreset -nocursor"
        with Process(["Xvfb", *options.split(), "-fbdir", folder]) as server:
            number = server.wait_for(r"^(\d+)\n")[1]
            with Path(folder, "Xvfb_screen0").open("rb") as file:
                memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            header_bytes, row_bytes, colours = _XWD_HEADER.unpack_from(memory)
            start = header_bytes + colours * _XWD_COLOUR_BYTES
            bgr: NDArray[np.uint8] = np.ndarray((height, width, 3), np.uint8, memory, start, (row_bytes, 4, 1))
            yield Display(f":{number}", bgr[..., ::-1])
