"""What speaks for and against each candidate: the inputs of the network that weighs them.

The main clue comes inwards from the trusted borders: how well each kind of candidate predicts the known pixels at the
hole's edge. A stale copy is smooth within itself, but fails there. Every clue is squashed to about 0 to 1.
"""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import CODED, INVENTED, MATCHED, SIDE_ACROSS, SIDE_DOWN, Motion
from receiver.worker.conceal.candidates import (
    ACROSS,
    AVAILABLE,
    DECODED,
    DOWN,
    SOFT,
    SPATIAL,
    add_moved,
    alike,
    filter_of,
)
from receiver.worker.conceal.lanes import LANES, distance, fill, first_of, highest, load, pixel, set_of, store, total
from receiver.worker.conceal.sampling import SHARP, Rows, clear
from receiver.worker.conceal.scene import DOUBTFUL, KNOWN, MARGIN, Scene, Work
from wire.jit import inlined

# For a block's left neighbour, itself and its right neighbour: the lanes of its window that lie in them.
_LANES_OF = np.array([[index == (lane + MARGIN) // 8 for lane in range(LANES)] for index in range(3)], np.float32)
_MOVING = np.array([np.arange(LANES) < DECODED], np.float32)  # the candidates that are vectors
_SCALARS = 5 * LANES  # where the clues that concern no one candidate begin


@inlined
def squash(value: float, half: float) -> float:
    """0 for 0, a half for `half`, and towards 1."""
    return value / (value + half)


@inlined
def touches_known(work: Work, row: int, column: int) -> bool:
    reach = work.reach
    return bool(
        reach[row, column, 0] == 1
        or reach[row, column, 1] == 1
        or reach[row, column, 2] == 1
        or reach[row, column, 3] == 1
    )


@inlined
def _mask_known(scene: Scene, work: Work, row: int, column: int) -> tuple[float, Rows]:
    """Marks the known pixels of the block's window. Returns how many, and the rows that hold them."""
    rows, columns = scene.now.origins.shape
    count, first, end = 0.0, 16, 0
    for down in range(3):
        block_row, lanes = row - 1 + down, fill(0)
        for index in range(3):
            block_column = column - 1 + index
            inside = 0 <= block_row < rows and 0 <= block_column < columns
            if inside and scene.holds[block_row >> 1, block_column >> 1] == KNOWN:
                lanes = lanes + load(_LANES_OF, index, 0)
        top, bottom = max(8 * down - MARGIN, 0), min(8 * down + 8 - MARGIN, 16)
        for y in range(top, bottom):
            store(work.mask, y, 0, lanes)
        if total(lanes):
            count += total(lanes) * (bottom - top)
            first, end = min(first, top), bottom
    return count, (first, end)


@inlined
def _edge_steps(scene: Scene, work: Work, row: int, column: int) -> tuple[float, float]:
    """The mean step across the hole's edge as decoded, and the mean change just outside it."""
    luma, across, outside, count = scene.picture.luma, 0.0, 0.0, 0
    for side in range(4):
        down, right = SIDE_DOWN[side], SIDE_ACROSS[side]
        for at in range(8 if work.reach[row, column, side] == 1 else 0):
            y = 8 * row + (at if right else 7 * (down > 0))
            x = 8 * column + (at if down else 7 * (right > 0))
            near = np.float32(luma[y + down, x + right])
            across += abs(near - luma[y, x])
            outside += abs(near - luma[y + 4 * down, x + 4 * right])
            count += 1
    return across / count, outside / count


@inlined
def try_at_edge(scene: Scene, work: Work, row: int, column: int) -> None:
    """Fills the block's row of `work.errors`; a candidate that it lacks gets the mean of the others."""
    table, errors, window = work.candidates, work.errors, work.window
    block = row * scene.now.origins.shape[1] + column
    count, rows = _mask_known(scene, work, row, column)
    for y in range(rows[0], rows[1]):
        store(window, y, 0, 0)
    add_moved(scene, work, row, column, DECODED, SHARP, 1.0, rows, False)
    for y in range(rows[0], rows[1]):
        store(work.truth, y, 0, load(window, y, 0))
    moving = load(_MOVING, 0, 0)
    available = load(table, AVAILABLE, 0) * moving
    found, waiting = fill(0), set_of(available)
    while waiting:
        candidate = first_of(waiting)
        for y in range(rows[0], rows[1]):
            store(window, y, 0, 0)
        add_moved(scene, work, row, column, candidate, filter_of(candidate), 1.0, rows, False)
        sums = fill(0)
        for y in range(rows[0], rows[1]):
            sums = sums + distance(load(window, y, 0), load(work.truth, y, 0)) * load(work.mask, y, 0)
        same = alike(table, candidate)
        found = found + same * (total(sums) / count)
        waiting &= ~set_of(same)
    store(errors, block, 0, found + (moving - available) * (total(found) / max(total(available), 1)))
    step, errors[block, SPATIAL] = _edge_steps(scene, work, row, column)
    errors[block, DECODED] = step * table[AVAILABLE, DECODED]


@inlined
def _roughness(motion: Motion, scale: float, row: int, column: int) -> float:
    """How far the block's vector is from those a macroblock away, in quarter pixels."""
    (rows, columns), summed, count = motion.origins.shape, 0.0, 0
    for side in range(4 if motion.origins[row, column] else 0):
        y, x = row + 2 * SIDE_DOWN[side], column + 2 * SIDE_ACROSS[side]
        if 0 <= y < rows and 0 <= x < columns and motion.origins[y, x]:
            summed += abs(motion.vectors[y, x, 0] - motion.vectors[row, column, 0])
            summed += abs(motion.vectors[y, x, 1] - motion.vectors[row, column, 1])
            count += 1
    return abs(scale) * summed / max(count, 1)


@inlined
def _describe_edges(scene: Scene, work: Work, row: int, column: int) -> None:
    features, available = work.features, load(work.candidates, AVAILABLE, 0)
    blended, nearest, weights, closest, matched = fill(0), fill(0), 1e-6, 1 << 20, 0.0
    for side in range(4):
        reach = work.reach[row, column, side]
        features[0, _SCALARS + side] = 2 / (reach + 1) if reach else 0.0
        if reach:
            y, x = row + (reach - 1) * SIDE_DOWN[side], column + (reach - 1) * SIDE_ACROSS[side]
            errors = load(work.errors, y * scene.now.origins.shape[1] + x, 0)
            blended, weights = blended + errors * (1 / reach), weights + 1 / reach
            matched += (scene.now.origins[y + SIDE_DOWN[side], x + SIDE_ACROSS[side]] == MATCHED) / reach
            if reach < closest:
                nearest, closest = errors, reach
    for at, errors in ((0, blended * (1 / weights)), (LANES, nearest)):
        least = -highest((load(_MOVING, 0, 0) - 1) * 1e9 - errors)
        store(features, 0, at, (errors - least) / (errors + least + 1) * available)
        features[0, _SCALARS + 4 + at // LANES] = squash(least, 2.0)
        features[0, _SCALARS + 6 + at // LANES] = squash(least, 12.0)
    features[0, _SCALARS + 8] = matched / weights
    features[0, _SCALARS + 9] = squash(closest - 1.0, 4.0)


@inlined
def _describe_pixels(scene: Scene, work: Work, row: int, column: int) -> None:
    """The texture of the likeliest prediction, and its distance from what the decoder made."""
    window, features, inner = work.window, work.features, load(_LANES_OF, 1, 0)
    clear(window, 16)
    if scene.has_past:
        add_moved(scene, work, row, column, SOFT, SHARP, 1.0, (MARGIN - 1, MARGIN + 9), False)
    vertical, horizontal, apart, luma = fill(0), 0.0, 0.0, scene.picture.luma
    for y in range(8):
        vertical = vertical + distance(load(window, MARGIN + y + 1, 0), load(window, MARGIN + y - 1, 0)) * inner
        for x in range(y & 1, 8, 2):
            horizontal += abs(window[MARGIN + y, MARGIN + x + 1] - window[MARGIN + y, MARGIN + x - 1])
            apart += abs(window[MARGIN + y, MARGIN + x] - np.float32(pixel(luma, 8 * row + y, 8 * column + x)))
    apart *= work.candidates[AVAILABLE, DECODED] / 32
    features[0, _SCALARS + 10] = squash(total(vertical) / 64, 8.0)
    features[0, _SCALARS + 11] = squash(horizontal / 32, 8.0)
    features[0, _SCALARS + 12] = squash(apart, 3.0)
    features[0, _SCALARS + 13] = squash(apart, 20.0)


@inlined
def describe(scene: Scene, work: Work, row: int, column: int) -> None:
    """Fills `work.features` for the block whose candidates have just been proposed."""
    table, features = work.candidates, work.features
    across, down, available = load(table, ACROSS, 0), load(table, DOWN, 0), load(table, AVAILABLE, 0)
    apart = (distance(across, table[ACROSS, SOFT]) + distance(down, table[DOWN, SOFT])) * available
    store(features, 0, 2 * LANES, apart / (apart + 6))
    store(features, 0, 3 * LANES, available)
    support = fill(0)  # how many of the others bear each out
    for other in range(LANES):
        gaps = distance(across, table[ACROSS, other]) + distance(down, table[DOWN, other])
        support = support + 3 * table[AVAILABLE, other] / (gaps + 3)
    store(features, 0, 4 * LANES, support * available * (1 / 12))
    _describe_edges(scene, work, row, column)
    _describe_pixels(scene, work, row, column)
    macroblock = (row >> 1) * scene.holds.shape[1] + (column >> 1)
    doubtful = scene.holds[row >> 1, column >> 1] == DOUBTFUL
    others = (
        1.0 * doubtful,
        1.0 * doubtful * scene.trust[macroblock, 0],
        1.0 * doubtful * squash(scene.trust[macroblock, 0], 0.05),
        1.0 * doubtful * scene.trust[macroblock, 1],
        1.0 * scene.is_intra,
        1.0 * (scene.future_share > 0),
        1.0 * (scene.before.origins[row, column] == CODED),
        1.0 * (scene.before.origins[row, column] == INVENTED),
        1.0 * squash(_roughness(scene.before, scene.before_scale, row, column), 6.0),
        1.0 * squash(_roughness(scene.after, scene.after_scale, row, column), 6.0),
        1.0 * (scene.after_scale != 0),
        1.0 * squash(total(apart) / LANES, 20.0),
        1.0 * squash(abs(table[ACROSS, SOFT]) + abs(table[DOWN, SOFT]), 4.0),
        1.0 * squash(abs(table[ACROSS, SOFT]) + abs(table[DOWN, SOFT]), 40.0),
    )
    for index in range(len(others)):
        features[0, _SCALARS + 14 + index] = others[index]
