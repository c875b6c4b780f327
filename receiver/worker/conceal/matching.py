"""Finds the motion of macroblocks that have pixels but no vector, by a search that starts from likely vectors."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import (
    MATCHED,
    Bytes,
    Floats,
    Motion,
    Picture,
)
from receiver.worker.conceal.lanes import distance, fill, load, total
from receiver.worker.conceal.sampling import ALL_ROWS, SHARP, Scratch, add_luma, clear, new_scratch, new_window
from receiver.worker.conceal.sdmcb import block_difference
from wire.jit import inlined, kernel, routine

_MAX_STEPS = 24
_GOOD_ENOUGH = 4 * 256  # above this, the search also looks far afield
_LENGTH_COST = 6.0  # for each pixel away from the best start, so that flat blocks do not wander
_PROOF, _NOISE = 0.7, 0.5 * 256  # a vector is proved if its cost, and noise, come to this share of standing still
_DOWN, _ACROSS = (0, -1, 0, 1, -1, 1, 1, -1), (-1, 0, 1, 0, -1, -1, 1, 1)


@inlined
def _cost(picture: Picture, past: Picture, y: int, x: int, v: int, u: int, limit: float) -> float:
    if not (0 <= y + v <= past.height - 16 and 0 <= x + u <= past.width - 16):
        return 1e9
    return block_difference(picture.luma, y, x, past.luma, y + v, x + u, limit)


@routine
def whole_pixel_match(
    picture: Picture, past: Picture, y: int, x: int, motion: Motion, hints: Motion, thorough: bool
) -> tuple[int, int, float]:
    """(down, across, sum of absolute differences) for the macroblock at (y, x). The match lies inside the picture."""
    v, u, least = 0, 0, _cost(picture, past, y, x, 0, 0, 1e9)
    rows, columns = motion.origins.shape
    for start in range(6):
        field = motion if start < 4 else hints
        row, column = y // 8 + (0, 0, -1, 2, 0, 2)[start], x // 8 + (0, -1, 0, 0, 0, 2)[start]
        if 0 <= row < rows and 0 <= column < columns and field.origins[row, column]:
            down = min(max(round(field.vectors[row, column, 1] / 4), -y), past.height - 16 - y)
            across = min(max(round(field.vectors[row, column, 0] / 4), -x), past.width - 16 - x)
            cost = _cost(picture, past, y, x, down, across, least) if down != v or across != u else least
            if cost < least:
                v, u, least = down, across, cost
    start_v, start_u, penalty = v, u, 0.0
    stride = 8 if thorough and least > _GOOD_ENOUGH else 1
    for _ in range(_MAX_STEPS):
        centre_v, centre_u = v, u
        for direction in range(8 if thorough else 4):
            down, across = centre_v + stride * _DOWN[direction], centre_u + stride * _ACROSS[direction]
            price = _LENGTH_COST * (abs(down - start_v) + abs(across - start_u))
            cost = _cost(picture, past, y, x, down, across, least + penalty - price)
            if cost + price < least + penalty:
                v, u, least, penalty = down, across, cost, price
        if v == centre_v and u == centre_u:
            if stride == 1:
                break
            stride //= 2
    return v, u, least


@routine
def _fine_cost(
    picture: Picture, past: Picture, y: int, x: int, v: int, u: int, scratch: Scratch, window: Floats
) -> float:
    clear(window, 16)
    add_luma(past, 4 * y + v, 4 * x + u, SHARP, 1.0, scratch, window, ALL_ROWS)
    sums = fill(0)
    for row in range(16):
        sums = sums + distance(load(window, row, 0), load(picture.luma, y + row, x))
    return total(sums)


@kernel
def _match(
    picture: Picture,
    past: Picture,
    wanted: Bytes,
    motion: Motion,
    hints: Motion,
    is_fine: bool,
    scratch: Scratch,
    window: Floats,
) -> None:
    for row in range(wanted.shape[0]):
        for column in range(wanted.shape[1]):
            if not wanted[row, column] or motion.origins[2 * row, 2 * column]:
                continue
            y, x = 16 * row, 16 * column
            v, u, least = whole_pixel_match(picture, past, y, x, motion, hints, True)
            v, u = 4 * v, 4 * u
            for stride in (2, 1):
                for direction in range(4 if is_fine else 0):
                    down, across = v + stride * _DOWN[direction], u + stride * _ACROSS[direction]
                    cost = _fine_cost(picture, past, y, x, down, across, scratch, window)
                    if cost < least:
                        v, u, least = down, across, cost
            for block_row in range(2 * row, 2 * row + 2):
                for block_column in range(2 * column, 2 * column + 2):
                    motion.vectors[block_row, block_column, 0], motion.vectors[block_row, block_column, 1] = u, v
                    motion.origins[block_row, block_column] = MATCHED


@kernel
def _count_moving(
    picture: Picture, past: Picture, wanted: Bytes, motion: Motion, scratch: Scratch, window: Floats
) -> int:
    count = 0
    for row in range(wanted.shape[0]):
        for column in range(wanted.shape[1]):
            across, down = round(motion.vectors[2 * row, 2 * column, 0]), round(motion.vectors[2 * row, 2 * column, 1])
            if not wanted[row, column] or not (across or down):
                continue
            y, x = 16 * row, 16 * column
            still = _cost(picture, past, y, x, 0, 0, 1e9)
            count += _fine_cost(picture, past, y, x, down, across, scratch, window) + _NOISE < _PROOF * still
    return count


_SCRATCH, _WINDOW = new_scratch(), new_window()


def match(picture: Picture, past: Picture, wanted: Bytes, motion: Motion, hints: Motion, is_fine: bool = True) -> None:
    """Gives each `wanted` macroblock that has no vector in `motion` one; if it `is_fine`, to a quarter pixel."""
    _match(picture, past, wanted.view(np.uint8), motion, hints, is_fine, _SCRATCH, _WINDOW)


def count_moving(picture: Picture, past: Picture, wanted: Bytes, motion: Motion) -> int:
    """The `wanted` macroblocks whose vectors fit much better than standing still."""
    return _count_moving(picture, past, wanted.view(np.uint8), motion, _SCRATCH, _WINDOW)
