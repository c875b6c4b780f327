"""Motion-compensated blockiness, exactly as Trudeau defines it (see docs/method.md). Luma only, blocks of 16."""

from __future__ import annotations

import functools

import numpy as np

from receiver.worker.conceal.arrays import SIDE_ACROSS, SIDE_DOWN, Bytes, Ints, IntsBySide, Keys
from receiver.worker.conceal.lanes import distance, load, pixel, total
from receiver.worker.conceal.whole_lanes import ROWS_AT_ONCE, difference_of_rows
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
    summed = 0
    for row in range(0, 16, ROWS_AT_ONCE):
        summed += difference_of_rows(picture, y + row, x, other, other_y + row, other_x)
        if summed >= limit:
            break
    return 1.0 * summed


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
    row = y + 8 * side
    if side in (NORTH, SOUTH) and 0 < row + v < height:  # the same, for the whole border at once
        step = load(picture, row, x) - load(picture, row - 1, x)
        return int(total(distance(step, load(previous, row + v, x + u) - load(previous, row + v - 1, x + u))))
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
def sum_of_sides(sides: IntsBySide, row: int, column: int) -> int:
    return int(sides[row, column, 0] + sides[row, column, 1] + sides[row, column, 2] + sides[row, column, 3])


@routine
def _sort(keys: Keys, count: int) -> None:
    """Shell's sort, since numba's own allocates."""
    gap = count
    while gap > 1:
        gap = gap // 3 | 1
        for end in range(gap, count):
            key, at = keys[end], end
            while at >= gap and keys[at - gap] > key:
                keys[at] = keys[at - gap]
                at -= gap
            keys[at] = key


@routine
def charge_borders(sides: IntsBySide, threshold: int, order: Keys) -> None:
    """Each border of a block above the threshold is charged to one of its two blocks alone, from the highest down."""
    rows, columns, _ = sides.shape
    count = 0
    for row in range(rows):
        for column in range(columns):
            score = sum_of_sides(sides, row, column)
            if score > threshold:
                order[count] = -score << 32 | row * columns + column
                count += 1
    _sort(order, count)
    for key in order[:count]:
        row, column = divmod(key & 0xFFFF_FFFF, columns)
        own = sum_of_sides(sides, row, column)
        for side in range(4):
            other_row, other_column, facing = row + SIDE_DOWN[side], column + SIDE_ACROSS[side], (side + 2) % 4
            inside = 0 <= other_row < rows and 0 <= other_column < columns
            if inside and sides[row, column, side] and sides[other_row, other_column, facing]:
                if own < sum_of_sides(sides, other_row, other_column):
                    sides[row, column, side] = 0
                else:
                    sides[other_row, other_column, facing] = 0


@kernel
def _distribute(sides: IntsBySide, threshold: int, order: Keys) -> None:
    charge_borders(sides, threshold, order)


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
    """SDMCB from MCB."""
    sides = sides.copy()
    _distribute(sides, threshold, np.empty(sides.size // 4, np.int64))
    return _sums(sides)


def sdmcb(picture: Bytes, previous: Bytes, search_range: int = SEARCH_RANGE, threshold: int = THRESHOLD) -> Ints:
    return distribute(mcb(picture, previous, search_range), threshold)
