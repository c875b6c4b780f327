"""Measures pictures from a bounded sample of their luma, so that the cost does not grow with their size."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.layout import Layout, are_blank, take_samples
from receiver.timing.decoded import Buffer

MAX_MACROBLOCKS = 64  # in a sample
GREY = 128
_STRIDE, _PARTS = 89, 144  # Fibonacci numbers, whose ratio's multiples scatter most evenly
_SCATTER = np.arange(MAX_MACROBLOCKS) * _PARTS + np.arange(MAX_MACROBLOCKS) * _STRIDE % _PARTS
_ONES = np.ones(64 * MAX_MACROBLOCKS, np.float32)  # a product with these is quicker than a sum
_DIAGONAL = 9  # from a sample of a block to the one below and beside it
_HAS_DIAGONAL = np.tile(np.pad(np.ones((7, 7), np.float32), (0, 1)).ravel(), MAX_MACROBLOCKS)

Addresses = NDArray[np.intp]  # of macroblocks, in raster order
Blocks = NDArray[np.float32]  # (macroblock, 8 * 8), on the scale of 8 bits


@functools.lru_cache(maxsize=8)
def _places(rows: int, columns: int, line_step: int) -> NDArray[np.intp]:
    """(macroblock, 8): where its sampled lines are in a plane, counted in macroblock widths."""
    row, column = np.divmod(np.arange(rows * columns), columns)
    return np.asarray((8 * row[:, None] + np.arange(8)) * line_step * columns + column[:, None])


class Luma:
    """Every other pixel of every other line."""

    def __init__(self, layout: Layout, plane: NDArray[Any]) -> None:
        """The plane is the whole luma, or only those samples of it."""
        self._layout = layout
        self._plane = plane
        self._step = len(plane) // (8 * layout.rows)
        # numpy gathers a macroblock's widths far sooner than pixels.
        self._widths = plane.view(f"V{8 * self._step * plane.itemsize}").ravel()
        self._places = _places(layout.rows, layout.columns, self._step)

    @classmethod
    def of(cls, buffer: Buffer) -> Luma | None:
        """A view. None if the picture was left undecoded."""
        if buffer.samples is not None:
            return cls(buffer.layout, buffer.samples)
        return None if are_blank(buffer.planes) else cls(buffer.layout, buffer.planes[0])

    def fits(self, other: Luma) -> bool:
        return self._layout[:2] == other._layout[:2]

    def copy(self) -> Luma:
        if self._step == 1:
            return Luma(self._layout, self._plane.copy())
        samples = np.empty((8 * self._layout.rows, 8 * self._layout.columns), self._plane.dtype)
        take_samples(samples, self._plane)
        return Luma(self._layout, samples)

    def blocks(self, addresses: Addresses) -> Blocks:
        lines = self._widths.take(self._places.take(addresses, axis=0)).view(self._plane.dtype)
        blocks: Blocks = (lines if self._step == 1 else lines[:, ::2]).astype(np.float32)
        bit_depth = self._layout.bit_depth
        return blocks if bit_depth == 8 else blocks / np.float32(1 << bit_depth - 8)

    @functools.cached_property
    def overall(self) -> Blocks:
        """A sample of the whole picture."""
        return self.blocks(spread(len(self._places)))


@functools.lru_cache(maxsize=64)
def spread(count: int) -> Addresses:
    """Up to MAX_MACROBLOCKS of `range(count)`. Even steps could fall into one column of the picture."""
    return np.arange(count) if count <= MAX_MACROBLOCKS else _SCATTER * count // (MAX_MACROBLOCKS * _PARTS)


def sample_of(chosen: NDArray[np.bool_]) -> Addresses:
    [addresses] = chosen.ravel().nonzero()
    return addresses if len(addresses) <= MAX_MACROBLOCKS else addresses.take(spread(len(addresses)))


def mean_square(values: NDArray[np.float32]) -> float:
    flat = values.ravel()
    return float(flat.dot(flat)) / max(flat.size, 1)


def mean_size(values: NDArray[np.float32]) -> float:
    flat = values.ravel()
    return float(np.abs(flat).dot(_ONES[: flat.size])) / max(flat.size, 1)


def texture(blocks: Blocks) -> float:
    """The mean squared step between diagonal neighbours."""
    flat = blocks.ravel()
    steps = flat[_DIAGONAL:] - flat[:-_DIAGONAL]
    steps *= _HAS_DIAGONAL[: len(steps)]
    return float(steps.dot(steps)) / max(49 * len(blocks), 1)


def difference(first: Buffer, second: Buffer) -> float | None:
    """The mean squared difference. None if they cannot be compared."""
    one, other = Luma.of(first), Luma.of(second)
    if one is None or other is None or not one.fits(other):
        return None
    return mean_square(one.overall - other.overall)
