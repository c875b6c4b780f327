"""How a decoded frame lies in a slot of the shared memory. It follows from the SPS, not from the worker's word."""

from __future__ import annotations

import functools
import mmap
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_MACROBLOCKS = 139_264  # level 6.2: 8192x4352
Planes = tuple[NDArray[Any], ...]
_BYTE, _WORD = np.dtype(np.uint8), np.dtype(np.uint16)
_SUBSAMPLING = {0: ("420", 2, 2), 1: ("420", 2, 2), 2: ("422", 2, 1), 3: ("444", 1, 1)}  # grey is decoded as 4:2:0


class Slot(NamedTuple):
    planes: Planes
    macroblocks: NDArray[np.uint8]
    samples: NDArray[Any]  # see `take_samples`


class Layout(NamedTuple):
    rows: int  # macroblocks
    columns: int
    chroma_format_idc: int
    bit_depth: int
    crop: tuple[int, int, int, int]  # left, right, top, bottom
    full_range: bool = False
    aspect: Fraction | None = None
    matrix: int = 2

    @property
    def pixel_format(self) -> str:
        name = (
            "gbrp"
            if (self.chroma_format_idc, self.matrix) == (3, 0)
            else f"yuv{_SUBSAMPLING[self.chroma_format_idc][0]}p"
        )
        return name if self.bit_depth == 8 else f"{name}{self.bit_depth}le"

    @property
    def dtype(self) -> np.dtype[Any]:
        return _BYTE if self.bit_depth == 8 else _WORD

    @property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        _, across, down = _SUBSAMPLING[self.chroma_format_idc]
        height, width = 16 * self.rows, 16 * self.columns
        chroma = height // down, width // across
        return (height, width), chroma, chroma

    @property
    def size(self) -> int:
        """Bytes, in whole pages."""
        _, across, down = _SUBSAMPLING[self.chroma_format_idc]
        per_macroblock = (256 + 512 // (across * down) + 64) * self.dtype.itemsize + 1
        return -(-self.rows * self.columns * per_macroblock // mmap.PAGESIZE) * mmap.PAGESIZE

    def slot(self, memory: mmap.mmap, offset: int) -> Slot:
        planes = []
        for shape in (*self.shapes, (8 * self.rows, 8 * self.columns)):
            planes.append(np.ndarray(shape, self.dtype, memory, offset))
            offset += planes[-1].nbytes
        macroblocks = np.ndarray((self.rows, self.columns), np.uint8, memory, offset)
        return Slot(planes=tuple(planes[:3]), macroblocks=macroblocks, samples=planes[3])

    def cropped(self, planes: Planes) -> Planes:
        if not any(self.crop):
            return planes
        left, right, top, bottom = self.crop
        _, across, down = _SUBSAMPLING[self.chroma_format_idc]
        height, width = 16 * self.rows - bottom, 16 * self.columns - right
        chroma = np.s_[top // down : -(-height // down), left // across : -(-width // across)]
        return planes[0][top:height, left:width], planes[1][chroma], planes[2][chroma]


@functools.lru_cache(maxsize=8)
def blank_planes(layout: Layout) -> Planes:
    """They have the right shapes, and no memory."""
    return tuple(np.broadcast_to(np.zeros((), layout.dtype), shape) for shape in layout.shapes)


def take_samples(target: NDArray[Any], luma: NDArray[Any]) -> None:
    """Every other pixel of every other line, which is all that the estimate of damage reads. Either may be padded."""
    pairs = luma[::2].view(f"<u{2 * luma.itemsize}")  # numpy narrows these far sooner than it would step over pixels
    height, width = map(min, target.shape, pairs.shape)
    np.copyto(target[:height, :width], pairs[:height, :width], casting="unsafe")


def are_blank(planes: Planes) -> bool:
    return planes[0].strides == (0, 0)
