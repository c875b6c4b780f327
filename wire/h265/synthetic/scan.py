"""The order in which a picture's coding tree blocks (CTBs) are coded (6.5.1). A position is a place in that order."""

from __future__ import annotations

import functools
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wire.h265.pps import Pps


class Scan(NamedTuple):
    addresses: NDArray[np.int64]  # CtbAddrTsToRs
    substreams: tuple[int, ...]  # the positions at which a tile begins or, with wavefronts, a row


def scan_of(pps: Pps) -> Scan:
    return _scan(pps.column_boundaries, pps.row_boundaries, pps.entropy_coding_sync_enabled_flag)


@functools.lru_cache(maxsize=4)
def _scan(columns: tuple[int, ...], rows: tuple[int, ...], has_wavefronts: bool) -> Scan:
    raster = np.arange(rows[-1] * columns[-1], dtype=np.int64).reshape(rows[-1], columns[-1])
    tiles = [raster[top:bottom, left:right] for top, bottom in pairwise(rows) for left, right in pairwise(columns)]
    parts = [row for tile in tiles for row in tile] if has_wavefronts else [tile.ravel() for tile in tiles]
    starts = np.cumsum([0, *map(len, parts[:-1])])
    return Scan(addresses=np.concatenate(parts), substreams=tuple(starts.tolist()))
