"""Fills holes with a weighted mean of the candidates, in overlapping windows.

Where motion is uncertain, a mean of several guesses is nearer the truth than any one of them.
"""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import INVENTED, Floats
from receiver.worker.conceal.candidates import (
    ACROSS,
    AVAILABLE,
    DECODED,
    DOWN,
    WEIGHT,
    add_candidate,
    alike,
    measure_reach,
    propose,
)
from receiver.worker.conceal.canvas import finish_row, paint, wipe_row
from receiver.worker.conceal.clues import describe, touches_known, try_at_edge
from receiver.worker.conceal.lanes import LANES, first_of, greater, highest, is_at_most, load, set_of, store, total
from receiver.worker.conceal.network import Network, evaluate
from receiver.worker.conceal.sampling import WINDOW_ROWS, clear
from receiver.worker.conceal.scene import KNOWN, Canvas, Scene, Work, has_hole
from receiver.worker.conceal.sdmcb import EAST
from wire.jit import inlined, kernel, routine

# As a share of the best candidate's weight: one with less is not worth computing.
_LEAST_WEIGHT, _LEAST_WEIGHT_IF_LARGE = 0.05, 0.15
_ONLY = np.eye(LANES, dtype=np.float32)  # row n has a one in lane n


@routine
def try_edges(scene: Scene, work: Work) -> None:
    measure_reach(scene, work)
    rows, columns, _ = work.reach.shape
    for row in range(rows):
        for column in range(columns if has_hole(scene.holds, row >> 1) else 0):
            if scene.holds[row >> 1, column >> 1] == KNOWN or not touches_known(work, row, column):
                continue
            if scene.is_large and column & 1 and work.reach[row, column, EAST] != 1:
                store(work.errors, row * columns + column, 0, load(work.errors, row * columns + column - 1, 0))
            else:
                propose(scene, work, row, column)
                try_at_edge(scene, work, row, column)


@inlined
def _weigh(work: Work, logits: Floats, index: int) -> None:
    table = work.candidates
    available = load(table, AVAILABLE, 0)
    most = highest(load(logits, index, 0) + (available - 1) * 1e9)
    # (1 + x / 64) ** 64 is exp(x), nearly enough.
    weights = greater((load(logits, index, 0) - most) * available * (1 / 64) + 1, 0.75)
    for _ in range(6):
        weights = weights * weights
    weights = weights * available
    store(table, WEIGHT, 0, weights * (1 / total(weights)))


@inlined
def _merge_alike(table: Floats) -> None:
    """The first of those that predict the same pixels gets the weight of all."""
    weights = load(table, WEIGHT, 0)
    waiting = set_of(weights - _LEAST_WEIGHT / 4)
    while waiting:
        group = alike(table, first_of(waiting))
        waiting &= ~set_of(group)
        weights = weights - weights * group + load(_ONLY, first_of(set_of(group)), 0) * total(weights * group)
    store(table, WEIGHT, 0, weights)


@inlined
def _predict(scene: Scene, work: Work, row: int, column: int) -> None:
    table = work.candidates
    _merge_alike(table)
    weights = load(table, WEIGHT, 0)
    is_kept = is_at_most(highest(weights) * (_LEAST_WEIGHT_IF_LARGE if scene.is_large else _LEAST_WEIGHT), weights)
    scale = 1 / total(weights * is_kept)
    clear(work.window, WINDOW_ROWS)
    waiting = set_of(is_kept)
    while waiting:
        candidate = first_of(waiting)
        waiting &= waiting - 1
        add_candidate(scene, work, row, column, candidate, table[WEIGHT, candidate] * scale, True)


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


@inlined
def _note_vector(scene: Scene, table: Floats, row: int, column: int) -> None:
    """The weighted mean, for the next picture to go on from."""
    weights = load(table, WEIGHT, 0)
    moved = 1e-6 + max(total(weights) - table[WEIGHT, DECODED] - table[WEIGHT, DECODED + 1], 0.0)
    if moved > 0.05:
        for each in (column, column ^ scene.is_large):
            scene.now.vectors[row, each, 0] = total(weights * load(table, ACROSS, 0)) / moved
            scene.now.vectors[row, each, 1] = total(weights * load(table, DOWN, 0)) / moved
            scene.now.origins[row, each] = INVENTED


@routine
def _paint_row(scene: Scene, work: Work, canvas: Canvas, network: Network, row: int) -> None:
    """Of blocks."""
    table, logits, shares = work.candidates, work.logits, work.shares
    for column in range(work.reach.shape[1]):
        if scene.holds[row >> 1, column >> 1] == KNOWN or _is_covered(scene, work, row, column):
            continue
        propose(scene, work, row, column)
        # In a large picture, a macroblock's blocks share its first one's verdict, except at the hole's edge.
        if not scene.is_large or not (row | column) & 1 or touches_known(work, row, column):
            describe(scene, work, row, column)
            evaluate(network, work.features, 0, logits, column >> 1)
        _weigh(work, logits, column >> 1)
        _note_vector(scene, table, row, column)
        _predict(scene, work, row, column)
        macroblock = (row >> 1) * scene.holds.shape[1] + (column >> 1)
        store(shares, macroblock, 0, load(shares, macroblock, 0) + load(table, WEIGHT, 0))
        paint(canvas, work.window, row, column)


@kernel
def fuse(scene: Scene, work: Work, canvas: Canvas, network: Network) -> None:
    """Rewrites every macroblock that is not KNOWN, and fills its row of `work.shares`.

    The canvas is blank before and after.
    """
    try_edges(scene, work)
    rows, columns = scene.holds.shape
    holes = 0  # a bit for each row of macroblocks that has one: this row's is the lowest, and those above it follow
    for row in range(rows + 2):
        holes = (holes << 1 | (row < rows and has_hole(scene.holds, row))) & 0b111
        if holes & 1:
            for macroblock in range(row * columns, (row + 1) * columns):
                store(work.shares, macroblock, 0, 0)
            _paint_row(scene, work, canvas, network, 2 * row)
        if holes & 2:
            finish_row(scene, work, canvas, row - 1)
        if holes:
            wipe_row(canvas, row - 1)
        if holes & 1:
            _paint_row(scene, work, canvas, network, 2 * row + 1)
    canvas.is_painted[:] = 0
