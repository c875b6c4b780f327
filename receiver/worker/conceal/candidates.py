"""The sixteen guesses at an 8x8 block of a hole. Most are vectors; the last two are pixels."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import SIDE_ACROSS, SIDE_DOWN, Bytes, Floats, Motion
from receiver.worker.conceal.lanes import LANES, Lanes, distance, fill, is_at_most, load, store, total
from receiver.worker.conceal.sampling import (
    ALL_ROWS,
    BLURRED,
    CHROMA_ROW,
    COMPONENTS,
    SHARP,
    Rows,
    add_chroma,
    add_luma,
)
from receiver.worker.conceal.scene import EMPTY, KNOWN, MARGIN, Scene, Work, has_hole
from wire.jit import inlined, routine

STILL = 0  # slice copy
BEFORE, BEFORE_CORRECTED = 1, 2  # motion copy; the same, corrected by how motion has changed round the hole
AFTER, AFTER_CORRECTED = 3, 4  # likewise, from the next picture
BETWEEN = 5
INTERPOLATED = 6
NEIGHBOUR = 7  # to 10: the vector of the nearest known block on each side
COMMON = 11
UPSTREAM = 12  # the vector that this block's content had where it came from
SOFT = 13  # the mean vector, blurred
DECODED = 14  # the damaged content, or libavcodec's guess
SPATIAL = 15

ACROSS, DOWN, AVAILABLE, WEIGHT = range(4)  # the rows of `Work.candidates`
TYPICAL, BEFORE_CHANGE, AFTER_CHANGE = range(3)  # the rows of `Work.common`
_GLOBAL_WEIGHT = 0.25  # the whole picture's change of motion counts as much as that of a known block four blocks away
_FILTERS = np.maximum(np.arange(LANES), UPSTREAM)  # the same number for all that are plain motion compensation
_SAME_FILTER = np.equal.outer(_FILTERS, _FILTERS).astype(np.float32)
_SMOOTHING_DISTANCE = 12.0  # pixels from the edge at which spatial interpolation has lost half of its detail


@routine
def measure_reach(scene: Scene, work: Work) -> None:
    rows, columns, _ = work.reach.shape
    for side in range(4):
        backwards = side in (1, 2)
        for each_row in range(rows):
            row = rows - 1 - each_row if backwards else each_row
            for each_column in range(columns if has_hole(scene.holds, row >> 1) else 0):
                column = columns - 1 - each_column if backwards else each_column
                if scene.holds[row >> 1, column >> 1] == KNOWN:
                    continue
                near_row, near_column, reach = row + SIDE_DOWN[side], column + SIDE_ACROSS[side], 0
                if 0 <= near_row < rows and 0 <= near_column < columns:
                    if scene.holds[near_row >> 1, near_column >> 1] == KNOWN:
                        reach = 1
                    elif work.reach[near_row, near_column, side]:
                        reach = work.reach[near_row, near_column, side] + 1
                work.reach[row, column, side] = reach


@inlined
def _offer(table: Floats, candidate: int, across: float, down: float) -> None:
    table[ACROSS, candidate], table[DOWN, candidate] = np.rint(across), np.rint(down)
    table[AVAILABLE, candidate] = 1


@inlined
def _vector(motion: Motion, scale: float, row: int, column: int) -> tuple[float, float]:
    return scale * motion.vectors[row, column, 0], scale * motion.vectors[row, column, 1]


@inlined
def _surrounding(
    scene: Scene, work: Work, row: int, column: int, less: Motion, scale: float
) -> tuple[float, float, float]:
    """The nearest known vectors, each less `scale` times that of another field, weighted by nearness."""
    across = down = weights = 0.0
    for side in range(4):
        reach = work.reach[row, column, side]
        y, x = row + reach * SIDE_DOWN[side], column + reach * SIDE_ACROSS[side]
        if reach and scene.now.origins[y, x] and less.origins[y, x]:
            across += (scene.now.vectors[y, x, 0] - scale * less.vectors[y, x, 0]) / reach
            down += (scene.now.vectors[y, x, 1] - scale * less.vectors[y, x, 1]) / reach
            weights += 1 / reach
    return (across / weights, down / weights, weights) if weights else (0.0, 0.0, 0.0)


@inlined
def _offer_field(scene: Scene, work: Work, row: int, column: int, field: Motion, scale: float, candidate: int) -> None:
    if not field.origins[row, column]:
        return
    across, down = _vector(field, scale, row, column)
    change = BEFORE_CHANGE
    if candidate == AFTER:  # a vector lies where the content went, and points back to here
        change = AFTER_CHANGE
        y = min(max(row - round(down / 32), 0), field.origins.shape[0] - 1)
        x = min(max(column - round(across / 32), 0), field.origins.shape[1] - 1)
        if field.origins[y, x]:
            across, down = _vector(field, scale, y, x)
    _offer(work.candidates, candidate, across, down)
    near_across, near_down, weights = _surrounding(scene, work, row, column, field, scale)
    near = weights / (weights + _GLOBAL_WEIGHT)
    across += near * near_across + (1 - near) * work.common[change, 0]
    down += near * near_down + (1 - near) * work.common[change, 1]
    _offer(work.candidates, candidate + 1, across, down)


@inlined
def propose(scene: Scene, work: Work, row: int, column: int) -> None:
    table, (rows, columns) = work.candidates, scene.now.origins.shape
    for each in range(3):
        store(table, each, 0, 0)
    if scene.has_past:
        _offer_field(scene, work, row, column, scene.before, scene.before_scale, BEFORE)
        _offer_field(scene, work, row, column, scene.after, scene.after_scale, AFTER)
        if table[AVAILABLE, BEFORE] and table[AVAILABLE, AFTER]:
            across, down = table[ACROSS, BEFORE] + table[ACROSS, AFTER], table[DOWN, BEFORE] + table[DOWN, AFTER]
            _offer(table, BETWEEN, across / 2, down / 2)
        across, down, weights = _surrounding(scene, work, row, column, scene.now, 0.0)
        if weights:
            _offer(table, INTERPOLATED, across, down)
        for side in range(4):
            reach = work.reach[row, column, side]
            y, x = row + reach * SIDE_DOWN[side], column + reach * SIDE_ACROSS[side]
            if reach and scene.now.origins[y, x]:
                _offer(table, NEIGHBOUR + side, scene.now.vectors[y, x, 0], scene.now.vectors[y, x, 1])
        _offer(table, COMMON, work.common[TYPICAL, 0], work.common[TYPICAL, 1])
        y = min(max(row + round(table[DOWN, BEFORE] / 32), 0), rows - 1)
        x = min(max(column + round(table[ACROSS, BEFORE] / 32), 0), columns - 1)
        if scene.before.origins[y, x]:
            across, down = _vector(scene.before, scene.before_scale, y, x)
            _offer(table, UPSTREAM, across, down)
        count = total(load(table, AVAILABLE, 0))
        _offer(table, SOFT, total(load(table, ACROSS, 0)) / count, total(load(table, DOWN, 0)) / count)
        _offer(table, STILL, 0.0, 0.0)
    table[AVAILABLE, DECODED] = scene.holds[row >> 1, column >> 1] != EMPTY
    table[AVAILABLE, SPATIAL] = 1


@inlined
def alike(table: Floats, candidate: int) -> Lanes:
    """1 for each available candidate that predicts the same pixels, itself among them."""
    across = distance(load(table, ACROSS, 0), table[ACROSS, candidate])
    down = distance(load(table, DOWN, 0), table[DOWN, candidate])
    return is_at_most(across + down, 0) * load(_SAME_FILTER, candidate, 0) * load(table, AVAILABLE, 0)


@inlined
def add_moved(
    scene: Scene, work: Work, row: int, column: int, candidate: int, kind: int, gain: float, rows: Rows, chroma: bool
) -> None:
    y, x = 4 * (8 * row - MARGIN), 4 * (8 * column - MARGIN)
    down, across = work.candidates[DOWN, candidate], work.candidates[ACROSS, candidate]
    for direction in range(2 if scene.future_share and candidate != DECODED else 1):
        source, scale, share = scene.past, 1.0, 1 - scene.future_share
        if candidate == DECODED:
            source, share = scene.picture, 1.0
        elif direction:
            source, scale, share = scene.future, scene.future_scale, scene.future_share
        top, left = y + round(scale * down), x + round(scale * across)
        add_luma(source, top, left, kind, gain * share, work.scratch, work.window, rows)
        if chroma:
            add_chroma(source, top, left, gain * share, work.scratch, work.window)


@routine
def _add_interpolated(plane: Bytes, component: int, work: Work, row: int, column: int, gain: float) -> None:
    """Between the nearest known pixels on the four sides; the further from them, the more their mean."""
    size = 4 if component else 8
    top, left, margin, step = size * row, size * column, size // 2, 8 // size
    first = 0 if size == 8 else CHROMA_ROW
    edges = work.mask  # a row for each side: its pixels, in the lanes nearest to them
    gaps = work.gaps  # for each side: how far each row or lane of the window is from it
    for side in range(4):
        reach, mean = work.reach[row, column, side], 0.0
        offset = -size * (reach - 1) - 1 if side in (0, 3) else size * reach
        for at in range(LANES if reach else 0):
            along = min(max(at // step - margin, 0), size - 1)
            edges[side, at] = plane[top + along, left + offset] if side & 1 else plane[top + offset, left + along]
            gaps[side, at] = max((at // step - margin - offset) * (1 if side in (0, 3) else -1), 0.25)
            mean += edges[side, at] / 8 if 4 <= at < 12 else 0
        edges[4, side] = mean
    for y in range(2 * size):
        values, weights = fill(128e-6), fill(1e-6)
        for side in range(4):
            if work.reach[row, column, side]:
                edge = fill(edges[side, y * step]) if side & 1 else load(edges, side, 0)
                gap = load(gaps, side, 0) if side & 1 else fill(gaps[side, y * step])
                detail = _SMOOTHING_DISTANCE / (gap + _SMOOTHING_DISTANCE)
                values = values + (edge * detail + (1 - detail) * edges[4, side]) / gap
                weights = weights + 1 / gap
        own = load(COMPONENTS, component, 0)
        store(work.window, first + y, 0, load(work.window, first + y, 0) + values / weights * own * gain)


@inlined
def filter_of(candidate: int) -> int:
    return BLURRED if candidate == SOFT else SHARP


@inlined
def add_candidate(scene: Scene, work: Work, row: int, column: int, candidate: int, gain: float, chroma: bool) -> None:
    """Adds `gain` times the candidate's prediction of the block and its margin to `work.window`."""
    if candidate != SPATIAL:
        add_moved(scene, work, row, column, candidate, filter_of(candidate), gain, ALL_ROWS, chroma)
        return
    _add_interpolated(scene.picture.luma, 0, work, row, column, gain)
    if chroma:
        _add_interpolated(scene.picture.cb, 1, work, row, column, gain)
        _add_interpolated(scene.picture.cr, 2, work, row, column, gain)
