"""What the motion of the whole picture says. Deep inside a hole, that counts for more than the nearest known block.

`Work.common` gets the picture's typical vector, and by how much the vectors of the pictures before and after
typically fall short of this one's. A wholly lost picture is taken to move midway between those two.
"""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal.arrays import Floats, Motion
from receiver.worker.conceal.candidates import AFTER_CHANGE, BEFORE_CHANGE, TYPICAL
from receiver.worker.conceal.lanes import LANE_NUMBERS, LANES, fill, is_at_most, load, pixel, square_root, total
from receiver.worker.conceal.scene import Scene, Work
from wire.jit import inlined, kernel, routine

MAX_SAMPLES = 512  # macroblocks
_ROUNDS = 5


@routine
def _centre(samples: Floats, count: int) -> tuple[float, float]:
    """About the median of so many vectors, by Weiszfeld's iteration from their mean."""
    across = down = 0.0
    for index in range(_ROUNDS if count else 0):
        sum_across, sum_down, sum_weights = fill(0), fill(0), fill(0)
        for at in range(0, count, LANES):
            xs, ys = load(samples, 0, at), load(samples, 1, at)
            weights = is_at_most(load(LANE_NUMBERS, 0, 0), count - 1 - at)
            if index:
                weights = weights / (square_root((xs - across) * (xs - across) + (ys - down) * (ys - down)) + 0.25)
            sum_across, sum_down = sum_across + weights * xs, sum_down + weights * ys
            sum_weights = sum_weights + weights
        across, down = total(sum_across) / total(sum_weights), total(sum_down) / total(sum_weights)
    return across, down


@routine
def _typical(field: Motion, scale: float, less: Motion, less_scale: float, samples: Floats) -> tuple[float, float, int]:
    """Of one field less another, where both have vectors; and in how many macroblocks they do."""
    rows, columns = field.origins.shape
    available = count = seen = 0
    for row in range(0, rows, 2):
        for column in range(0, columns, 2):
            available += min(pixel(field.origins, row, column), pixel(less.origins, row, column), 1)
    for row in range(0, rows if available else 0, 2):
        for column in range(0, columns, 2):
            if pixel(field.origins, row, column) and pixel(less.origins, row, column):
                seen += 1
                if seen * MAX_SAMPLES > count * available and count < MAX_SAMPLES:
                    for axis in range(2):
                        vector = scale * field.vectors[row, column, axis]
                        samples[axis, count] = vector - less_scale * less.vectors[row, column, axis]
                    count += 1
    across, down = _centre(samples, count)
    return across, down, available


@inlined
def _set(common: Floats, row: int, across: float, down: float) -> None:
    common[row, 0], common[row, 1] = across, down


@kernel
def _summarise(scene: Scene, common: Floats, samples: Floats) -> None:
    now, before, after = scene.now, scene.before, scene.after
    across, down, known = _typical(now, 1.0, now, 0.0, samples)
    if known:
        _set(common, TYPICAL, across, down)
        across, down, _ = _typical(now, 1.0, before, scene.before_scale, samples)
        _set(common, BEFORE_CHANGE, across, down)
        across, down, _ = _typical(now, 1.0, after, scene.after_scale, samples)
        _set(common, AFTER_CHANGE, across, down)
        return
    old_across, old_down, old = _typical(before, scene.before_scale, before, 0.0, samples)
    new_across, new_down, new = _typical(after, scene.after_scale, after, 0.0, samples)
    share = 0.5 if old and new else 1.0
    _set(common, TYPICAL, share * (old_across + new_across), share * (old_down + new_down))
    across, down, _ = _typical(after, scene.after_scale, before, scene.before_scale, samples)
    _set(common, BEFORE_CHANGE, across / 2, down / 2)
    _set(common, AFTER_CHANGE, -across / 2, -down / 2)


_SAMPLES = np.zeros((2, MAX_SAMPLES), np.float32)


def summarise(scene: Scene, work: Work) -> None:
    _summarise(scene, work.common, _SAMPLES)
