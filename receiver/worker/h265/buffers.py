"""libavcodec's picture buffers. It reports no errors, so they are marked in order to see what it leaves undecoded.

A buffer that nobody needs any more gets a pattern in each of its blocks, and goes back to libavcodec's pool. Where the
pattern is still there after the next picture in that buffer, no slice reached.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.layout import Planes
from wire.h265.sps import Sps

_PATTERN = np.uint64(0xF00D_FB03_FE09_F501)  # so uneven that the deblocking filter leaves it alone
_ROW = 3  # of an 8x8 unit; no horizontal edge's filter reaches it


class Marker:
    """The pattern lies in the last 8x8 unit of each block."""

    def __init__(self, sps: Sps, block_size: int) -> None:
        self._rows = _last_units(sps.pic_height_in_luma_samples, block_size) + _ROW
        self._columns = _last_units(sps.pic_width_in_luma_samples, block_size)
        self._places: NDArray[Any] | None = None  # of the patterns, in 64-bit words
        self._marked: set[int] = set()  # the buffers' addresses; the pool keeps each for as long as the decoder lives

    def mark(self, luma: NDArray[Any], address: int) -> None:
        luma.view(np.uint64).put(self._places_in(luma), _PATTERN)
        self._marked.add(address)

    def has_marked(self, address: int) -> bool:
        return address in self._marked

    def undecoded(self, luma: NDArray[Any], address: int) -> NDArray[np.bool_]:
        """For each block. A new buffer is all zeros, so in that a block that is truly zero counts too."""
        words = luma.view(np.uint64).take(self._places_in(luma))
        found: NDArray[np.bool_] = words == (_PATTERN if address in self._marked else 0)
        return found

    def _places_in(self, luma: NDArray[Any]) -> NDArray[Any]:
        if self._places is None:
            self._places = (self._rows[:, None] * luma.shape[1] + self._columns) * luma.itemsize // 8
        return self._places


def _last_units(length: int, block_size: int) -> NDArray[Any]:
    return np.minimum(np.arange(0, length, block_size) + block_size, length) - 8


class Buffer:
    """Keep it for as long as its planes are in use."""

    __slots__ = ("_address", "_marker", "planes", "was_marked")

    def __init__(self, planes: Planes, address: int, marker: Marker) -> None:
        self.planes = planes
        self.was_marked = marker.has_marked(address)
        self._address = address
        self._marker = marker

    def undecoded(self) -> NDArray[np.bool_]:
        return self._marker.undecoded(self.planes[0], self._address)

    def __del__(self) -> None:
        self._marker.mark(self.planes[0], self._address)
