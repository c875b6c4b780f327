"""Joins the overlapping windows of a hole's blocks into its pixels, and blends the seams.

Windows are painted in raster order, and a row of macroblocks is finished once the blocks just below it are painted. So
the sums are kept for only two rows of macroblocks, in a ring that stays in the processor's cache.

Luma and chroma go the same way. `size` is a block's height in that plane, 8 or 4, and it is 8 lanes wide in both.
"""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import Floats, Picture
from receiver.worker.conceal.lanes import LANES, Lanes, fill, greater, lesser, load, pixel, store, store_chroma, total
from receiver.worker.conceal.sampling import CHROMA_ROW, COMPONENTS, WINDOW_ROWS
from receiver.worker.conceal.scene import KNOWN, RING_MARGIN, RING_ROWS, Canvas, Scene, Work
from receiver.worker.conceal.sdmcb import EAST, NORTH, SOUTH, WEST
from receiver.worker.conceal.whole_lanes import as_floats, load_chroma
from wire.jit import inlined, routine


def _bell(size: int) -> Floats:
    """Half-overlapping copies add up to one."""
    return (np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2).astype(np.float32)


_DOWN = np.concatenate([_bell(16), _bell(8)])  # for each row of a window
_ACROSS = np.array([_bell(16), _bell(8).repeat(2)])  # for luma and for chroma
BELL = _DOWN[:, None] * _ACROSS[np.arange(WINDOW_ROWS) // CHROMA_ROW]
_PADDED_ACROSS = np.pad(_ACROSS, ((0, 0), (LANES, LANES)))
_HALVES = np.eye(2, dtype=np.float32).repeat(8, axis=1)  # the lanes of a macroblock's left block, and of its right one


@inlined
def _ring_row(size: int, y: int) -> int:
    return y & RING_ROWS - 1 if size == 8 else RING_ROWS + (y & RING_ROWS // 2 - 1)


@inlined
def _add(target: Floats, y: int, x: int, lanes: Lanes) -> None:
    store(target, y, x, load(target, y, x) + lanes)


@inlined
def paint(canvas: Canvas, window: Floats, row: int, column: int) -> None:
    x = RING_MARGIN + 8 * column - 4
    for size, first in ((8, 0), (4, CHROMA_ROW)):
        for y in range(2 * size):
            lanes = load(window, first + y, 0) * load(BELL, first + y, 0)
            _add(canvas.sums, _ring_row(size, size * row - size // 2 + y), x, lanes)
    canvas.is_painted[row + 1, column + 1] = 1


@inlined
def _cover(canvas: Canvas, size: int, block_row: int, column: int) -> Lanes:
    """How much weight the windows of a row of blocks have in each column of a macroblock."""
    weights = fill(0)
    for block in range(4):
        is_painted = pixel(canvas.is_painted, block_row + 1, 2 * column + block)
        weights = weights + load(_PADDED_ACROSS, size == 4, LANES + 12 - 8 * block) * is_painted
    return weights


@inlined
def _take_means(canvas: Canvas, size: int, row: int, column: int, means: Floats) -> None:
    """The weighted mean of the windows in a macroblock, from the line above it to the line below it."""
    first = 0 if size == 8 else CHROMA_ROW
    upper = _cover(canvas, size, 2 * row - 1, column)
    for block in range(3):  # from the middle of one block to the middle of the next, just those two overlap
        lower = _cover(canvas, size, 2 * row + block, column)
        top = size * block - size // 2
        for y in range(max(top, -1), min(top + size, 2 * size + 1)):
            weights = upper * _DOWN[first + size + y - top] + lower * _DOWN[first + y - top]
            sums = load(canvas.sums, _ring_row(size, 2 * size * row + y), RING_MARGIN + 16 * column)
            store(means, 1 + y, 0, sums / (weights + 1e-9))
        upper = lower


@inlined
def _line(picture: Picture, size: int, y: int, column: int) -> Lanes:
    if size == 8:
        return load(picture.luma, y, 16 * column)
    return as_floats(load_chroma(picture.cb, picture.cr, y, 8 * column))


@inlined
def _share(work: Work, row: int, column: int, side: int) -> float:
    """Of the error at this side of a block. Where other edges are as near, each gets a part."""
    parts = 1.0
    for other in range(4):
        if other != side and 0 < work.reach[row, column, other] <= 2:
            parts += 0.3 if (other - side) & 1 else 0.15
    return 1 / parts


@inlined
def _mend_level_seam(scene: Scene, work: Work, means: Floats, size: int, row: int, column: int, side: int) -> None:
    """What the prediction misses just outside the hole, it most likely misses just inside too."""
    outside, inwards = (-1, 1) if side == NORTH else (2 * size, -1)
    missed = _line(scene.picture, size, 2 * size * row + outside, column) - load(means, 1 + outside, 0)
    own, common = fill(0), fill(0)
    for half in range(2):
        share = _share(work, 2 * row + (side == SOUTH), 2 * column + half, side)
        own = own + missed * load(_HALVES, half, 0) * share
        for component in range(size == 4, 1 if size == 8 else 3):
            lanes = load(_HALVES, half, 0) * load(COMPONENTS, component, 0)
            common = common + lanes * (total(missed * lanes) * share / size)
    for depth in range(2 * size):
        pixels = depth * 8 // size
        _add(means, 1 + outside + inwards * (depth + 1), 0, own * work.seam[0, pixels] + common * work.seam[1, pixels])


@routine
def _mend_upright_seam(scene: Scene, work: Work, canvas: Canvas, size: int, row: int, column: int, side: int) -> None:
    """The same at the left or right. A hole has few of these."""
    beside, components = column + (1 if side == EAST else -1), 8 // size
    missed = canvas.beside
    _take_means(canvas, size, row, beside, missed)
    for y in range(2 * size):
        store(missed, 1 + y, 0, _line(scene.picture, size, 2 * size * row + y, beside) - load(missed, 1 + y, 0))
    for half in range(2):
        share = _share(work, 2 * row + half, 2 * column + (side == EAST), side)
        lines = range(1 + size * half, 1 + size * (half + 1))
        for component in range(components):
            outside, mean = component + (0 if side == EAST else LANES - components), 0.0
            for y in lines:
                mean += missed[y, outside] / size
            for pixels in range(0, LANES, components):
                lane = component + (pixels if side == WEST else LANES - components - pixels)
                for y in lines:
                    error = work.seam[0, pixels] * missed[y, outside] + work.seam[1, pixels] * mean
                    canvas.means[y, lane] += share * error


@inlined
def _finish_macroblock(scene: Scene, work: Work, canvas: Canvas, size: int, row: int, column: int) -> None:
    picture, means = scene.picture, canvas.means
    _take_means(canvas, size, row, column, means)
    for side in range(4):
        if work.reach[2 * row + (side == SOUTH), 2 * column + (side == EAST), side] != 1:
            continue
        if side in (EAST, WEST):
            _mend_upright_seam(scene, work, canvas, size, row, column, side)
        else:
            _mend_level_seam(scene, work, means, size, row, column, side)
    for y in range(2 * size):
        pixels = lesser(greater(load(means, 1 + y, 0) + 0.5, 0), 255)
        if size == 8:
            store(picture.luma, 16 * row + y, 16 * column, pixels)
        else:
            store_chroma(picture.cb, picture.cr, 8 * row + y, 8 * column, pixels)


@routine
def finish_row(scene: Scene, work: Work, canvas: Canvas, row: int) -> None:
    """Writes the row's macroblocks that are not KNOWN."""
    for column in range(scene.holds.shape[1]):
        if scene.holds[row, column] != KNOWN:
            _finish_macroblock(scene, work, canvas, 8, row, column)
            _finish_macroblock(scene, work, canvas, 4, row, column)


@routine
def wipe_row(canvas: Canvas, row: int) -> None:
    """A row of macroblocks, but a line higher, since the next row's seam needs the last line."""
    for size in (8, 4):
        for y in range(2 * size * row - 1, 2 * size * (row + 1) - 1):
            for x in range(0, canvas.sums.shape[1], LANES):
                store(canvas.sums, _ring_row(size, y), x, 0)
