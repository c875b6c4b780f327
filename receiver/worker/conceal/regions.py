"""Sets of macroblocks, as (rows, columns) arrays of booleans."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.worker.conceal.arrays import Picture

Region = NDArray[Any]


def grown(region: Region) -> Region:
    """With the macroblocks beside, above and below it."""
    result = region.copy()
    result[1:] |= region[:-1]
    result[:-1] |= region[1:]
    result[:, 1:] |= region[:, :-1]
    result[:, :-1] |= region[:, 1:]
    return result


def differing(first: Picture, second: Picture) -> Region:
    region = np.zeros((first.height // 16, first.width // 16), np.bool_)
    for one, other, size in ((first.luma, second.luma, 16), (first.cb, second.cb, 8), (first.cr, second.cr, 8)):
        width = size * region.shape[1]
        region |= (
            (one[:, :width] != other[:, :width])
            .reshape(-1, size, width)
            .any(axis=1)
            .reshape(*region.shape, size)
            .any(axis=2)
        )
    return region


def copy_region(target: Picture, source: Picture, region: Region) -> None:
    rows, columns = region.shape
    row, column = np.nonzero(region)
    for index, size in enumerate((16, 8, 8)):
        into, blocks = (
            np.lib.stride_tricks.as_strided(
                plane, (rows, columns, size, size), (size * plane.strides[0], size, *plane.strides)
            )
            for plane in ((target.luma, target.cb, target.cr)[index], (source.luma, source.cb, source.cr)[index])
        )
        into[row, column] = blocks[row, column]
