"""Fills holes with a weighted mean of the candidates, in overlapping windows, and blends the seams.

Where motion is uncertain, a mean of several guesses is nearer the truth than any one of them.
"""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import INVENTED, SIDE_ACROSS, SIDE_DOWN, Bytes, Floats
from receiver.worker.conceal.candidates import (
    ACROSS,
    AVAILABLE,
    DECODED,
    DOWN,
    SOFT,
    WEIGHT,
    add_candidate,
    first_alike,
    measure_reach,
    propose,
)
from receiver.worker.conceal.clues import describe, touches_known, try_at_edge
from receiver.worker.conceal.lanes import LANES, Lanes, greater, lesser, load, store, total
from receiver.worker.conceal.network import Network, evaluate
from receiver.worker.conceal.sampling import clear
from receiver.worker.conceal.scene import KNOWN, Canvas, Scene, Work, has_hole
from wire.jit import inlined, kernel, routine

# As a share of the best candidate's weight: one with less is not worth computing.
_LEAST_WEIGHT, _LEAST_WEIGHT_IF_LARGE = 0.05, 0.25


def _bell(size: int) -> Floats:
    """Half-overlapping copies add up to one."""
    curve = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    return np.outer(curve, np.pad(curve, (0, LANES - size))).astype(np.float32)


LUMA_BELL, _CHROMA_BELL = _bell(16), _bell(8)
_FIRST_LANES = np.tri(LANES, k=-1, dtype=np.float32)  # row n has n ones


@routine
def try_edges(scene: Scene, work: Work) -> None:
    measure_reach(scene, work)
    rows, columns, _ = work.reach.shape
    for row in range(rows):
        for column in range(columns if has_hole(scene.holds, row >> 1) else 0):
            if scene.holds[row >> 1, column >> 1] == KNOWN or not touches_known(work, row, column):
                continue
            if scene.is_large and column & 1 and work.reach[row, column, 1] != 1:
                store(work.errors, row * columns + column, 0, load(work.errors, row * columns + column - 1, 0))
            else:
                propose(scene, work, row, column)
                try_at_edge(scene, work, row, column)


@inlined
def _weigh(work: Work, logits: Floats, index: int) -> None:
    table, most = work.candidates, -1e9
    for candidate in range(LANES):
        if table[AVAILABLE, candidate]:
            most = max(most, logits[index, candidate])
    # (1 + x / 64) ** 64 is exp(x), nearly enough.
    weights = greater((load(logits, index, 0) - most) * load(table, AVAILABLE, 0) * (1 / 64) + 1, 0.75)
    for _ in range(6):
        weights = weights * weights
    weights = weights * load(table, AVAILABLE, 0)
    store(table, WEIGHT, 0, weights * (1 / total(weights)))


@inlined
def _predict(scene: Scene, work: Work, row: int, column: int) -> None:
    table = work.candidates
    least = _LEAST_WEIGHT_IF_LARGE if scene.is_large else _LEAST_WEIGHT
    for candidate in range(SOFT):
        if table[WEIGHT, candidate] > _LEAST_WEIGHT / 4:
            alike = first_alike(table, candidate)
            weight, table[WEIGHT, candidate] = table[WEIGHT, candidate], 0
            table[WEIGHT, alike] += weight
    kept = most = 0.0
    for candidate in range(LANES):
        most = max(most, table[WEIGHT, candidate])
    least *= most
    for candidate in range(LANES):
        kept += table[WEIGHT, candidate] * (table[WEIGHT, candidate] >= least)
    clear(work.window, 32)
    for candidate in range(LANES):
        if table[WEIGHT, candidate] >= least:
            add_candidate(scene, work, row, column, candidate, table[WEIGHT, candidate] / kept, True)


@inlined
def _add(target: Floats, y: int, x: int, lanes: Lanes) -> None:
    store(target, y, x, load(target, y, x) + lanes)


@inlined
def _paint(canvas: Canvas, window: Floats, row: int, column: int) -> None:
    for y in range(16):
        _add(canvas.luma, 8 * row + y, 8 * column, load(window, y, 0) * load(LUMA_BELL, y, 0))
        _add(canvas.luma_weight, 8 * row + y, 8 * column, load(LUMA_BELL, y, 0))
    for y in range(8):
        _add(canvas.cb, 4 * row + y, 4 * column, load(window, 16 + y, 0) * load(_CHROMA_BELL, y, 0))
        _add(canvas.cr, 4 * row + y, 4 * column, load(window, 24 + y, 0) * load(_CHROMA_BELL, y, 0))
        _add(canvas.chroma_weight, 4 * row + y, 4 * column, load(_CHROMA_BELL, y, 0))


@inlined
def _mend_seam(
    plane: Bytes, sums: Floats, weights: Floats, size: int, work: Work, row: int, column: int, side: int
) -> None:
    """What the prediction misses just outside the hole, it most likely misses just inside too."""
    down, right, margin, missed, mean = SIDE_DOWN[side], SIDE_ACROSS[side], size // 2, work.mask, 0.0
    top = size * row + (size if down > 0 else down)
    left = size * column + (size if right > 0 else right)
    store(missed, 0, 0, 0)
    for at in range(size):
        y, x = top + at * abs(right), left + at * abs(down)
        weight = weights[y + margin, x + margin]
        missed[0, at] = plane[y, x] - sums[y + margin, x + margin] / weight if weight else 0
        mean += missed[0, at] / size
    # Where other edges are as near, each gets its share.
    share = 1.0
    for other in range(4):
        share += (0.15 if (other - side) % 2 == 0 else 0.3) * (
            other != side and 0 < work.reach[row, column, other] <= 2
        )
    for depth in range(2 * size):  # a hole is at least a macroblock deep
        own, common = work.seam[0, depth * 8 // size] / share, work.seam[1, depth * 8 // size] * mean / share
        y, x = top + margin - (depth + 1) * down, left + margin - (depth + 1) * right
        if down:
            along = load(missed, 0, 0) * own + load(_FIRST_LANES, size, 0) * common
            _add(sums, y, x, along * load(weights, y, x))
        for at in range(0 if down else size):
            sums[y + at, x] += (own * missed[0, at] + common) * weights[y + at, x]


@routine
def _write(
    picture_plane: Bytes, sums: Floats, weights: Floats, size: int, row: int, column: int, window: Floats
) -> None:
    """One macroblock of one plane; `size` is a block's."""
    margin = size // 2
    for y in range(2 * size * row, 2 * size * (row + 1)):
        mean = load(sums, y + margin, 2 * size * column + margin) / (
            load(weights, y + margin, 2 * size * column + margin) + 1e-9
        )
        pixels = lesser(greater(mean + 0.5, 0), 255)
        if size == 8:
            store(picture_plane, y, 16 * column, pixels)
        else:
            store(window, 0, 0, pixels)
            for x in range(8):
                picture_plane[y, 8 * column + x] = np.uint8(window[0, x])


@routine
def _wipe(target: Floats, size: int, row: int, column: int) -> None:
    for y in range(2 * size * row, 2 * size * row + 3 * size):
        for x in range(2 * size * column, 2 * size * column + 3 * size, LANES):
            store(target, y, x, 0)


@routine
def _finish(scene: Scene, work: Work, canvas: Canvas) -> None:
    picture, (rows, columns) = scene.picture, scene.holds.shape
    for plane, sums, weights, size in (
        (picture.luma, canvas.luma, canvas.luma_weight, 8),
        (picture.cb, canvas.cb, canvas.chroma_weight, 4),
        (picture.cr, canvas.cr, canvas.chroma_weight, 4),
    ):
        for row in range(2 * rows):
            for column in range(2 * columns if has_hole(scene.holds, row >> 1) else 0):
                for side in range(4 if scene.holds[row >> 1, column >> 1] != KNOWN else 0):
                    if work.reach[row, column, side] == 1:
                        _mend_seam(plane, sums, weights, size, work, row, column, side)
        for row in range(rows):
            for column in range(columns):
                if scene.holds[row, column] != KNOWN:
                    _write(plane, sums, weights, size, row, column, work.window)
    for row in range(rows):
        for column in range(columns):
            if scene.holds[row, column] != KNOWN:
                for target in (canvas.luma, canvas.luma_weight):
                    _wipe(target, 8, row, column)
                for target in (canvas.cb, canvas.cr, canvas.chroma_weight):
                    _wipe(target, 4, row, column)


@inlined
def _is_covered(scene: Scene, work: Work, row: int, column: int) -> bool:
    """A large picture makes do with a chequerboard of blocks, wherever their windows cover those in between."""
    if not scene.is_large or not (row ^ column) & 1:
        return False
    rows, columns, _ = work.reach.shape
    outer_row, outer_column = row + 2 * (row & 1) - 1, column + 2 * (column & 1) - 1
    if 0 <= outer_row < rows and scene.holds[outer_row >> 1, column >> 1] != KNOWN:
        return True
    return bool(0 <= outer_column < columns and scene.holds[row >> 1, outer_column >> 1] != KNOWN)


@kernel
def fuse(scene: Scene, work: Work, canvas: Canvas, network: Network, shares: Floats) -> None:
    """Rewrites every macroblock that is not KNOWN, and adds each candidate's weight to its row of `shares`.

    The canvas is blank before and after.
    """
    try_edges(scene, work)
    table = work.candidates
    for row in range(work.reach.shape[0]):
        for column in range(work.reach.shape[1] if has_hole(scene.holds, row >> 1) else 0):
            if scene.holds[row >> 1, column >> 1] == KNOWN or _is_covered(scene, work, row, column):
                continue
            propose(scene, work, row, column)
            # In a large picture, a macroblock's blocks share its first one's verdict, except at the hole's edge.
            if not scene.is_large or not (row | column) & 1 or touches_known(work, row, column):
                describe(scene, work, row, column)
                evaluate(network, work.features, 0, work.logits, column >> 1)
            _weigh(work, work.logits, column >> 1)
            weights = load(table, WEIGHT, 0)
            moved = 1e-6 + max(total(weights) - table[WEIGHT, DECODED] - table[WEIGHT, DECODED + 1], 0.0)
            if moved > 0.05:
                for each in (column, column ^ scene.is_large):
                    scene.now.vectors[row, each, 0] = total(weights * load(table, ACROSS, 0)) / moved
                    scene.now.vectors[row, each, 1] = total(weights * load(table, DOWN, 0)) / moved
                    scene.now.origins[row, each] = INVENTED
            _predict(scene, work, row, column)
            _add(shares, (row >> 1) * scene.holds.shape[1] + (column >> 1), 0, load(table, WEIGHT, 0))
            _paint(canvas, work.window, row, column)
    _finish(scene, work, canvas)
