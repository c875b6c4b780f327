"""Measures pictures from a bounded sample of their luma, so that the cost does not grow with their size."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.layout import are_blank
from receiver.timing.decoded import Buffer

MAX_MACROBLOCKS = 64  # in a sample
GREY = 128
_FIBONACCI = 89, 144  # multiples of their ratio scatter most evenly

Addresses = NDArray[np.intp]  # of macroblocks, in raster order
Blocks = NDArray[np.float32]  # (macroblock, 8, 8), on the scale of 8 bits


class Luma(NamedTuple):
    """Every other pixel of every other line."""

    pixels: NDArray[Any]  # (row of macroblocks, 8, column of macroblocks, 8)
    bit_depth: int

    @classmethod
    def of(cls, buffer: Buffer) -> Luma | None:
        """A view. None if the picture was left undecoded."""
        plane, layout = buffer.planes[0], buffer.layout
        if are_blank(buffer.planes):
            return None
        return cls(plane.reshape(layout.rows, 16, layout.columns, 16)[:, ::2, :, ::2], layout.bit_depth)

    @property
    def macroblocks(self) -> int:
        return int(self.pixels.shape[0] * self.pixels.shape[2])

    def fits(self, other: Luma) -> bool:
        return self.pixels.shape == other.pixels.shape

    def copy(self) -> Luma:
        return self._replace(pixels=self.pixels.copy())

    def blocks(self, addresses: Addresses) -> Blocks:
        rows, columns = np.divmod(addresses, self.pixels.shape[2])
        blocks: Blocks = self.pixels[rows, :, columns].astype(np.float32)
        return blocks if self.bit_depth == 8 else blocks / np.float32(1 << self.bit_depth - 8)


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
    return float(flat @ flat) / max(flat.size, 1)


def mean_size(values: NDArray[np.float32]) -> float:
    return float(np.abs(values).sum()) / max(values.size, 1)


def texture(blocks: Blocks) -> float:
    """The mean squared step between diagonal neighbours."""
    return mean_square(blocks[:, 1:, 1:] - blocks[:, :-1, :-1])


def difference(first: Buffer, second: Buffer) -> float | None:
    """The mean squared difference. None if they cannot be compared."""
    one, other = Luma.of(first), Luma.of(second)
    if one is None or other is None or not one.fits(other):
        return None
    addresses = spread(one.macroblocks)
    return mean_square(one.blocks(addresses) - other.blocks(addresses))
