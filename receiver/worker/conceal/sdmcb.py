"""Motion-compensated blockiness, exactly as Trudeau defines it (see docs/method.md). Luma only, blocks of 16."""

from __future__ import annotations

import functools

import numpy as np

from receiver.worker.conceal.arrays import SIDE_ACROSS, SIDE_DOWN, Bytes, IntList, Ints, IntsBySide
from receiver.worker.conceal.lanes import distance, fill, load, pixel, total
from wire.jit import inlined, kernel, routine

SEARCH_RANGE = 16
THRESHOLD = 5000  # Tb
NORTH, EAST, SOUTH, WEST = range(4)


@functools.cache
def _offsets(search_range: int) -> Ints:
    """(v, u), shortest first, so that the first of equal matches is the one to keep."""
    steps = range(-search_range, search_range + 1)
    return np.array(sorted(((v, u) for v in steps for u in steps), key=lambda o: o[0] ** 2 + o[1] ** 2), np.int32)


@inlined
def block_difference(picture: Bytes, y: int, x: int, other: Bytes, other_y: int, other_x: int, limit: float) -> float:
    """The sum of absolute differences of two blocks; it may stop early, at `limit` or above."""
    sums = fill(0)
    for row in range(0, 16, 4):
        for each in range(row, row + 4):
            sums = sums + distance(load(picture, y + each, x), load(other, other_y + each, other_x))
        if total(sums) >= limit:
            break
    return total(sums)


@inlined
def border_step(picture: Bytes, height: int, width: int, y: int, x: int, side: int, along: int) -> int:
    if side in (NORTH, SOUTH):
        row = y + 8 * side
        return pixel(picture, row, x + along) - pixel(picture, row - 1, x + along) if 0 < row < height else 0
    column = x + 16 if side == EAST else x
    return pixel(picture, y + along, column) - pixel(picture, y + along, column - 1) if 0 < column < width else 0


@routine
def side_mcb(
    picture: Bytes, previous: Bytes, height: int, width: int, y: int, x: int, v: int, u: int, side: int
) -> int:
    if not (0 <= y + 16 * SIDE_DOWN[side] < height and 0 <= x + 16 * SIDE_ACROSS[side] < width):
        return 0
    score = 0
    for along in range(16):
        now = border_step(picture, height, width, y, x, side, along)
        score += abs(now - border_step(previous, height, width, y + v, x + u, side, along))
    return score


@kernel
def _score_sides(picture: Bytes, previous: Bytes, wanted: Bytes, offsets: Ints, sides: IntsBySide) -> None:
    height, width = 16 * wanted.shape[0], 16 * wanted.shape[1]
    for y in range(0, height, 16):
        for x in range(0, width, 16):
            if not wanted[y // 16, x // 16]:
                continue
            least, best = 1e9, 0
            for index in range(len(offsets)):
                top, left = y + offsets[index, 0], x + offsets[index, 1]
                if 0 <= top <= height - 16 and 0 <= left <= width - 16:
                    difference = block_difference(picture, y, x, previous, top, left, least)
                    if difference < least:
                        least, best = difference, index
            v, u = offsets[best, 0], offsets[best, 1]
            for side in range(4):
                sides[y // 16, x // 16, side] = side_mcb(picture, previous, height, width, y, x, v, u, side)


@inlined
def _sum(sides: IntsBySide, row: int, column: int) -> int:
    return int(sides[row, column, 0] + sides[row, column, 1] + sides[row, column, 2] + sides[row, column, 3])


@kernel
def _charge_borders(sides: IntsBySide, visits: IntList) -> None:
    rows, columns, _ = sides.shape
    for block in visits:
        row, column = block // columns, block % columns
        own = _sum(sides, row, column)
        for side in range(4):
            other_row, other_column, facing = row + SIDE_DOWN[side], column + SIDE_ACROSS[side], (side + 2) % 4
            inside = 0 <= other_row < rows and 0 <= other_column < columns
            if inside and sides[row, column, side] and sides[other_row, other_column, facing]:
                if own < _sum(sides, other_row, other_column):
                    sides[row, column, side] = 0
                else:
                    sides[other_row, other_column, facing] = 0


def mcb(picture: Bytes, previous: Bytes, search_range: int = SEARCH_RANGE, wanted: Bytes | None = None) -> IntsBySide:
    """(rows, columns, side). Blocks that are not `wanted` score 0."""
    if wanted is None:
        wanted = np.ones((picture.shape[0] // 16, picture.shape[1] // 16), np.uint8)
    picture, previous = (np.require(each, np.uint8, ["C", "W"]) for each in (picture, previous))
    if any(each.shape[axis] < 16 * wanted.shape[axis] for each in (picture, previous) for axis in (0, 1)):
        raise ValueError("the two pictures differ in size")
    sides = np.zeros((*wanted.shape, 4), np.int32)
    _score_sides(picture, previous, np.ascontiguousarray(wanted, np.uint8), _offsets(search_range), sides)
    return sides


def _sums(sides: IntsBySide) -> Ints:
    """Several times quicker than numpy's sum along so short an axis."""
    return np.asarray(sides[..., NORTH] + sides[..., EAST] + sides[..., SOUTH] + sides[..., WEST])


def smcb(picture: Bytes, previous: Bytes, search_range: int = SEARCH_RANGE) -> Ints:
    return _sums(mcb(picture, previous, search_range))


def distribute(sides: IntsBySide, threshold: int = THRESHOLD) -> Ints:
    """SDMCB from MCB: each border of a high-scoring block is charged to one of its two blocks alone."""
    sides, sums = sides.copy(), _sums(sides).ravel()
    high = np.flatnonzero(sums > threshold)
    _charge_borders(sides, high[np.argsort(-sums[high], kind="stable")].astype(np.int32))
    return _sums(sides)


def sdmcb(picture: Bytes, previous: Bytes, search_range: int = SEARCH_RANGE, threshold: int = THRESHOLD) -> Ints:
    return distribute(mcb(picture, previous, search_range), threshold)
