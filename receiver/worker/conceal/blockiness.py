"""Measures that tell a damaged macroblock from a sound one. Their MCB uses a quick search in place of a full one."""

from __future__ import annotations

from receiver.worker.conceal.arrays import SIDE_ACROSS, SIDE_DOWN, Bytes, Floats, IntList, IntsBySide, Motion, Picture
from receiver.worker.conceal.lanes import distance, fill, load, pixel, total
from receiver.worker.conceal.matching import whole_pixel_match
from receiver.worker.conceal.scene import DOUBTFUL, KNOWN
from receiver.worker.conceal.sdmcb import block_difference, side_mcb
from wire.jit import kernel, routine

# The columns of the table. Those by side are 0 where the neighbour there has not been decoded.
MISMATCH, MISMATCH_ABOVE, STILL_MISMATCH, BRIGHTER, TEXTURE, PAST_TEXTURE, CHROMA_MISMATCH, CHROMA_SHIFT = range(8)
VECTOR_CHANGE, VECTOR_STEP = 8, 9
MCB, STEP, SLOPE, CHROMA_STEP, SOUND_SIDE = range(10, 30, 4)
MEASURES = 30


@routine
def _steps(plane: Bytes, size: int, row: int, column: int, side: int) -> tuple[float, float]:
    """The mean step across one side, and the mean of those just inside and just outside it."""
    down, right = SIDE_DOWN[side], SIDE_ACROSS[side]
    y, x = size * row + (size - 1) * (down > 0), size * column + (size - 1) * (right > 0)
    across = beside = 0
    for _ in range(size):
        inside, outside = pixel(plane, y, x), pixel(plane, y + down, x + right)
        across += abs(inside - outside)
        beside += abs(inside - pixel(plane, y - down, x - right))
        beside += abs(outside - pixel(plane, y + 2 * down, x + 2 * right))
        y, x = y + abs(right), x + abs(down)
    return across / size, beside / (2 * size)


@routine
def _texture(luma: Bytes, y: int, x: int) -> tuple[float, float]:
    """The mean change from row to row, and the mean."""
    changes, sums = fill(0), fill(0)
    for row in range(y, y + 15):
        changes, sums = changes + distance(load(luma, row, x), load(luma, row + 1, x)), sums + load(luma, row, x)
    return total(changes) / 240, total(sums) / 240


@routine
def _chroma_mismatch(plane: Bytes, past: Bytes, y: int, x: int, v: int, u: int) -> tuple[float, float]:
    absolute = signed = 0
    for row in range(y, y + 8):
        for column in range(x + (row & 1), x + 8, 2):
            difference = pixel(plane, row, column) - pixel(past, row + v, column + u)
            absolute, signed = absolute + abs(difference), signed + difference
    return absolute / 32, abs(signed) / 32


@routine
def _vector_gap(motion: Motion, row: int, column: int, other: Motion, other_row: int) -> float:
    if other_row < 0 or not motion.origins[row, column] or not other.origins[other_row, column]:
        return 0.0
    across = motion.vectors[row, column, 0] - other.vectors[other_row, column, 0]
    return float(abs(across) + abs(motion.vectors[row, column, 1] - other.vectors[other_row, column, 1]))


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
    """Fills a row of `table` for each address, and its MCB into `sides`. Both start as zeros."""
    rows, columns = holds.shape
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
        for plane, past_plane in ((picture.cb, past.cb), (picture.cr, past.cr)):
            absolute, shift = _chroma_mismatch(plane, past_plane, y // 2, x // 2, v >> 1, u >> 1)
            table[index, CHROMA_MISMATCH] += absolute
            table[index, CHROMA_SHIFT] += shift
        table[index, VECTOR_CHANGE] = _vector_gap(now, 2 * row + 1, 2 * column + 1, before, 2 * row + 1)
        table[index, VECTOR_STEP] = _vector_gap(now, 2 * row + 1, 2 * column + 1, now, 2 * row - 1)
        for side in range(4):
            near_row, near_column = row + SIDE_DOWN[side], column + SIDE_ACROSS[side]
            if 0 <= near_row < rows and 0 <= near_column < columns and holds[near_row, near_column] <= DOUBTFUL:
                sides[row, column, side] = side_mcb(picture.luma, past.luma, 16 * rows, 16 * columns, y, x, v, u, side)
                table[index, MCB + side] = sides[row, column, side] / 16
                table[index, STEP + side], table[index, SLOPE + side] = _steps(picture.luma, 16, row, column, side)
                table[index, CHROMA_STEP + side] = (
                    _steps(picture.cb, 8, row, column, side)[0] + _steps(picture.cr, 8, row, column, side)[0]
                )
                table[index, SOUND_SIDE + side] = 20 if holds[near_row, near_column] == KNOWN else 2
