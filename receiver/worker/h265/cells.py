"""A picture as the means of its 4x4 cells, in which little of a sensor's noise is left, and what two such differ by."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.worker.conceal.arrays import Bytes, Floats, Picture
from wire.jit import kernel

CELL = 4
CELLS_ACROSS = (4, 2, 2)  # a macroblock, in each plane
_LEAST_SLOPE = 0.1  # squared; added so that a flat block explains nothing
_LEAST_CHANGE = 0.02  # likewise, for one that has not changed
_LEAST_RELATED = 0.45  # correlation. Shake, scrolling text and a drive down a street keep more than 0.55
_LEAST_CUT = 8.0  # levels of standard deviation; a flat picture's noise is unrelated too


class Cells(NamedTuple):
    luma: Floats
    cb: Floats
    cr: Floats


@kernel
def _means(plane: Bytes, sums: Floats, means: Floats) -> None:
    """`sums` is room for one row of the plane."""
    columns = sums[0]
    for row in range(means.shape[0]):
        one, two, three, four = plane[4 * row], plane[4 * row + 1], plane[4 * row + 2], plane[4 * row + 3]
        for x in range(CELL * means.shape[1]):
            columns[x] = np.int32(one[x] + two[x] + three[x] + four[x])
        cells = means[row]
        for at in range(means.shape[1]):
            total = columns[4 * at] + columns[4 * at + 1] + columns[4 * at + 2] + columns[4 * at + 3]
            cells[at] = total * np.float32(1 / CELL**2)


def means(plane: Bytes, height: int, width: int) -> Floats:
    result = np.empty((height // CELL, width // CELL), np.float32)
    _means(plane, np.empty((1, width), np.float32), result)
    return result


def luma_cells(picture: Picture) -> Floats:
    return means(picture.luma, picture.height, picture.width)


def cells_of(picture: Picture) -> Cells:
    height, width = picture.height // 2, picture.width // 2
    return Cells(luma_cells(picture), means(picture.cb, height, width), means(picture.cr, height, width))


@kernel
def _raise_to_deviations(one: Floats, other: Floats, across: int, result: Floats) -> None:
    for row in range(result.shape[0]):
        for column in range(result.shape[1]):
            total = squares = 0.0
            for y in range(across * row, across * (row + 1)):
                for x in range(across * column, across * (column + 1)):
                    change = one[y, x] - other[y, x]
                    total += change
                    squares += change * change
            variance = max(squares - total * total / across**2, 0.0) / across**2
            result[row, column] = max(result[row, column], np.sqrt(variance))


def deviations(one: tuple[Floats, ...], other: tuple[Floats, ...]) -> Floats:
    """For each macroblock, the standard deviation of its cells' changes, in the plane where that is greatest.

    A change of light, which is much the same in all of them, does not count.
    """
    result = np.zeros([each // CELLS_ACROSS[0] for each in one[0].shape], np.float32)
    for first, second, across in zip(one, other, CELLS_ACROSS, strict=False):
        _raise_to_deviations(first, second, across, result)
    return result


def are_unrelated(one: Floats, other: Floats) -> bool:
    """Whether a cut lies between two pictures, by their luma."""
    first, second = (each[::2, ::2] - each[::2, ::2].mean() for each in (one, other))
    correlates = np.mean(first * second) >= _LEAST_RELATED * first.std() * second.std()
    return bool(not correlates and np.std(first - second) > _LEAST_CUT)


@kernel
def _covariances(change: Floats, across: Floats, down: Floats, result: Floats) -> None:
    """Within each macroblock. `result` has six columns for each, in the order in which they are stored below."""
    for row in range(result.shape[0]):
        for column in range(result.shape[1] // 6):
            sum_t = sum_x = sum_y = tt = xx = yy = xy = xt = yt = np.float32(0)
            for i in range(4):
                for j in range(4):
                    t = change[4 * row + i, 4 * column + j]
                    x = across[4 * row + i, 4 * column + j]
                    y = down[4 * row + i, 4 * column + j]
                    sum_t, sum_x, sum_y = sum_t + t, sum_x + x, sum_y + y
                    tt, xx, yy = tt + t * t, xx + x * x, yy + y * y
                    xy, xt, yt = xy + x * y, xt + x * t, yt + y * t
            result[row, 6 * column] = (tt - sum_t * sum_t / 16) / 16
            result[row, 6 * column + 1] = (xx - sum_x * sum_x / 16) / 16
            result[row, 6 * column + 2] = (yy - sum_y * sum_y / 16) / 16
            result[row, 6 * column + 3] = (xy - sum_x * sum_y / 16) / 16
            result[row, 6 * column + 4] = (xt - sum_x * sum_t / 16) / 16
            result[row, 6 * column + 5] = (yt - sum_y * sum_t / 16) / 16


def _pooled(values: NDArray[Any]) -> NDArray[Any]:
    """The means over 3x3 macroblocks."""
    for _ in range(2):
        padded = np.concatenate((values[:1], values, values[-1:]))
        values = (padded[:-2] + padded[1:-1] + padded[2:]).swapaxes(0, 1)
    return np.asarray(values / 9)


def shift_shares(one: Floats, other: Floats) -> Floats:
    """For each macroblock and those around it, the share of the luma's change that one small shift explains.

    This is the least-squares fit of Lucas and Kanade. Noise does not follow the picture's slopes, so its share is a few
    percent whatever its level.
    """
    down, across = np.gradient((one + other) * np.float32(0.5))
    rows, columns = (each // CELLS_ACROSS[0] for each in one.shape)
    covariances = np.empty((rows, 6 * columns), np.float32)
    _covariances(one - other, across, down, covariances)
    tt, xx, yy, xy, xt, yt = np.moveaxis(_pooled(covariances.reshape(rows, columns, 6)), 2, 0)
    xx = xx + _LEAST_SLOPE
    yy = yy + _LEAST_SLOPE
    explained = (yy * xt * xt - 2 * xy * xt * yt + xx * yt * yt) / (xx * yy - xy * xy)
    return np.asarray(explained / (tt + _LEAST_CHANGE))
