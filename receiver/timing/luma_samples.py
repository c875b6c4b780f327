"""Measures pictures from a bounded sample of their luma, so that the cost does not grow with their size."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.layout import Layout, are_blank
from receiver.timing.decoded import Buffer

MAX_MACROBLOCKS = 64  # in a sample
GREY = 128
_FIBONACCI = 89, 144  # multiples of their ratio scatter most evenly

Addresses = NDArray[np.intp]  # of macroblocks, in raster order
Blocks = NDArray[np.float32]  # (macroblock, 8, 8), on the scale of 8 bits


@functools.lru_cache(maxsize=8)
def _places(rows: int, columns: int, line_step: int) -> NDArray[np.intp]:
    """(macroblock, 8): where its sampled lines are in a plane, counted in macroblock widths."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    return np.asarray((8 * row[:, None] + np.arange(8)) * line_step * columns + column[:, None])


class Luma:
    """Every other pixel of every other line."""

    def __init__(self, layout: Layout, plane: NDArray[Any], line_step: int) -> None:
        self._layout = layout
        self._plane = plane
        self._line_step = line_step
        self._widths = plane.view(f"V{16 * plane.itemsize}").ravel()  # numpy gathers these far sooner than pixels
        self._places = _places(layout.rows, layout.columns, line_step)

    @classmethod
    def of(cls, buffer: Buffer) -> Luma | None:
        """A view. None if the picture was left undecoded."""
        return None if are_blank(buffer.planes) else cls(buffer.layout, buffer.planes[0], line_step=2)

    def fits(self, other: Luma) -> bool:
        return self._layout[:2] == other._layout[:2]

    def copy(self) -> Luma:
        return Luma(self._layout, self._plane[:: self._line_step].copy(), line_step=1)

    def blocks(self, addresses: Addresses) -> Blocks:
        lines = self._widths.take(self._places.take(addresses, axis=0)).view(self._plane.dtype)
        blocks: Blocks = lines[:, ::2].astype(np.float32).reshape(-1, 8, 8)
        bit_depth = self._layout.bit_depth
        return blocks if bit_depth == 8 else blocks / np.float32(1 << bit_depth - 8)

    @functools.cached_property
    def overall(self) -> Blocks:
        """A sample of the whole picture."""
        return self.blocks(spread(len(self._places)))


@functools.lru_cache(maxsize=64)
def spread(count: int) -> Addresses:
    """Up to MAX_MACROBLOCKS of `range(count)`. Even steps could fall into one column of the picture."""
    if count <= MAX_MACROBLOCKS:
        return np.arange(count)
    steps = np.arange(MAX_MACROBLOCKS)
    stride, parts = _FIBONACCI
    return (steps * parts + steps * stride % parts) * count // (MAX_MACROBLOCKS * parts)


def sample_of(chosen: NDArray[np.bool_]) -> Addresses:
    addresses = np.flatnonzero(chosen)
    return addresses[spread(len(addresses))]


def mean_square(values: NDArray[np.float32]) -> float:
    flat = values.ravel()
    return float(flat.dot(flat)) / max(flat.size, 1)


def mean_size(values: NDArray[np.float32]) -> float:
    return float(np.add.reduce(np.abs(values), axis=None)) / max(values.size, 1)


def texture(blocks: Blocks) -> float:
    """The mean squared step between diagonal neighbours."""
    return mean_square(blocks[:, 1:, 1:] - blocks[:, :-1, :-1])


def difference(first: Buffer, second: Buffer) -> float | None:
    """The mean squared difference. None if they cannot be compared."""
    one, other = Luma.of(first), Luma.of(second)
    if one is None or other is None or not one.fits(other):
        return None
    return mean_square(one.overall - other.overall)
