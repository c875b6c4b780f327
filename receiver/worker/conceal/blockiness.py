"""Measures that tell a damaged macroblock from a sound one. Their MCB uses a quick search in place of a full one."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import SIDE_ACROSS, SIDE_DOWN, Bytes, Floats, IntList, IntsBySide, Motion, Picture
from receiver.worker.conceal.lanes import Lanes, distance, fill, load, pixel, total
from receiver.worker.conceal.matching import whole_pixel_match
from receiver.worker.conceal.sampling import COMPONENTS
from receiver.worker.conceal.scene import DOUBTFUL, KNOWN
from receiver.worker.conceal.sdmcb import block_difference, side_mcb
from receiver.worker.conceal.whole_lanes import as_floats, load_chroma
from wire.jit import inlined, kernel, routine

# The columns of the table. Those by side are 0 where the neighbour there has not been decoded.
MISMATCH, MISMATCH_ABOVE, STILL_MISMATCH, BRIGHTER, TEXTURE, PAST_TEXTURE, CHROMA_MISMATCH, CHROMA_SHIFT = range(8)
VECTOR_CHANGE, VECTOR_STEP = 8, 9
MCB, STEP, SLOPE, CHROMA_STEP, SOUND_SIDE = range(10, 30, 4)
MEASURES = 30
_CHEQUERED = np.tile(np.eye(2, dtype=np.float32).repeat(2, axis=1), 4)  # the lanes of chroma, in even and odd rows


@inlined
def _chroma(picture: Picture, y: int, x: int) -> Lanes:
    return as_floats(load_chroma(picture.cb, picture.cr, y, x))


@inlined
def _level_steps(picture: Picture, row: int, column: int, down: int) -> tuple[float, float, float]:
    """The mean step across the top or bottom; that of those just inside and outside it; that of Cb plus that of Cr."""
    luma, y, x = picture.luma, 16 * row + 15 * (down > 0), 16 * column
    inside, outside = load(luma, y, x), load(luma, y + down, x)
    beside = distance(inside, load(luma, y - down, x)) + distance(outside, load(luma, y + 2 * down, x))
    chroma = distance(_chroma(picture, y // 2, x // 2), _chroma(picture, y // 2 + down, x // 2))
    return total(distance(inside, outside)) / 16, total(beside) / 32, total(chroma) / 8


@inlined
def _upright_steps(picture: Picture, row: int, column: int, right: int) -> tuple[float, float, float]:
    """The same at the left or right."""
    luma, x = picture.luma, 16 * column + 15 * (right > 0)
    across = beside = chroma = 0
    for y in range(16 * row, 16 * row + 16):
        inside, outside = pixel(luma, y, x), pixel(luma, y, x + right)
        across += abs(inside - outside)
        beside += abs(inside - pixel(luma, y, x - right)) + abs(outside - pixel(luma, y, x + 2 * right))
    for y in range(8 * row, 8 * row + 8):
        chroma += abs(pixel(picture.cb, y, x // 2) - pixel(picture.cb, y, x // 2 + right))
        chroma += abs(pixel(picture.cr, y, x // 2) - pixel(picture.cr, y, x // 2 + right))
    return across / 16, beside / 32, chroma / 8


@routine
def _texture(luma: Bytes, y: int, x: int) -> tuple[float, float]:
    """The mean change from row to row, and the mean."""
    changes, sums = fill(0), fill(0)
    for row in range(y, y + 15):
        changes, sums = changes + distance(load(luma, row, x), load(luma, row + 1, x)), sums + load(luma, row, x)
    return total(changes) / 240, total(sums) / 240


@inlined
def _chroma_mismatch(picture: Picture, past: Picture, y: int, x: int, v: int, u: int) -> tuple[float, float]:
    """The mean absolute difference, and the size of the mean difference, each added up for Cb and Cr."""
    absolute, signed = fill(0), fill(0)
    for row in range(y, y + 8):
        difference = (_chroma(picture, row, x) - _chroma(past, row + v, x + u)) * load(_CHEQUERED, row & 1, 0)
        absolute, signed = absolute + distance(difference, 0), signed + difference
    shift = abs(total(signed * load(COMPONENTS, 1, 0))) + abs(total(signed * load(COMPONENTS, 2, 0)))
    return total(absolute) / 32, shift / 32


@routine
def _vector_gap(motion: Motion, row: int, column: int, other: Motion, other_row: int) -> float:
    if other_row < 0 or not motion.origins[row, column] or not other.origins[other_row, column]:
        return 0.0
    across = motion.vectors[row, column, 0] - other.vectors[other_row, column, 0]
    return float(abs(across) + abs(motion.vectors[row, column, 1] - other.vectors[other_row, column, 1]))


@routine
def fill_measures(
    picture: Picture,
    past: Picture,
    holds: Bytes,
    now: Motion,
    before: Motion,
    addresses: IntList,
    table: Floats,
    sides: IntsBySide,
) -> None:
    """Fills a row of `table` for each address. `sides` gets its MCB, and begins with the first address's row."""
    rows, columns = holds.shape
    top = addresses[0] // columns
    for index in range(len(addresses)):
        row, column = addresses[index] // columns, addresses[index] % columns
        y, x = 16 * row, 16 * column
        v, u, mismatch = whole_pixel_match(picture, past, y, x, now, before, False)
        table[index, MISMATCH] = mismatch / 256
        if row and holds[row - 1, column] == KNOWN:
            table[index, MISMATCH_ABOVE] = whole_pixel_match(picture, past, y - 16, x, now, before, False)[2] / 256
        table[index, STILL_MISMATCH] = block_difference(picture.luma, y, x, past.luma, y, x, 1e9) / 256
        table[index, TEXTURE], mean = _texture(picture.luma, y, x)
        table[index, PAST_TEXTURE], past_mean = _texture(past.luma, y + v, x + u)
        table[index, BRIGHTER] = abs(mean - past_mean)
        chroma = _chroma_mismatch(picture, past, y // 2, x // 2, v >> 1, u >> 1)
        table[index, CHROMA_MISMATCH], table[index, CHROMA_SHIFT] = chroma
        table[index, VECTOR_CHANGE] = _vector_gap(now, 2 * row + 1, 2 * column + 1, before, 2 * row + 1)
        table[index, VECTOR_STEP] = _vector_gap(now, 2 * row + 1, 2 * column + 1, now, 2 * row - 1)
        for side in range(4):
            near_row, near_column = row + SIDE_DOWN[side], column + SIDE_ACROSS[side]
            if 0 <= near_row < rows and 0 <= near_column < columns and holds[near_row, near_column] <= DOUBTFUL:
                mcb = side_mcb(picture.luma, past.luma, 16 * rows, 16 * columns, y, x, v, u, side)
                sides[row - top, column, side] = mcb
                table[index, MCB + side] = mcb / 16
                if SIDE_DOWN[side]:
                    steps = _level_steps(picture, row, column, SIDE_DOWN[side])
                else:
                    steps = _upright_steps(picture, row, column, SIDE_ACROSS[side])
                table[index, STEP + side], table[index, SLOPE + side], table[index, CHROMA_STEP + side] = steps
                table[index, SOUND_SIDE + side] = 20 if holds[near_row, near_column] == KNOWN else 2


@kernel
def measure(
    picture: Picture,
    past: Picture,
    holds: Bytes,
    now: Motion,
    before: Motion,
    addresses: IntList,
    table: Floats,
    sides: IntsBySide,
) -> None:
    """The same, for Python to call."""
    fill_measures(picture, past, holds, now, before, addresses, table, sides)
