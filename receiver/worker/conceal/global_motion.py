"""What the motion of the whole picture says. Deep inside a hole, that counts for more than the nearest known block.

`Work.common` gets the picture's typical vector, and by how much the vectors of the pictures before and after
typically fall short of this one's. A wholly lost picture is taken to move midway between those two.
"""

from __future__ import annotations

import math

import numpy as np

from receiver.worker.conceal.arrays import Floats, Motion
from receiver.worker.conceal.candidates import AFTER_CHANGE, BEFORE_CHANGE, TYPICAL
from receiver.worker.conceal.scene import Scene, Work
from wire.jit import inlined, kernel, routine

MAX_SAMPLES = 512  # macroblocks
_ROUNDS = 5


@routine
def _centre(samples: Floats, count: int) -> tuple[float, float]:
    """About the median of so many vectors, by Weiszfeld's iteration from their mean."""
    across = down = 0.0
    for index in range(_ROUNDS if count else 0):
        sum_across = sum_down = weights = 0.0
        for at in range(count):
            apart = math.sqrt((samples[at, 0] - across) ** 2 + (samples[at, 1] - down) ** 2)
            weight = 1 / (apart + 0.25) if index else 1.0
            sum_across += weight * samples[at, 0]
            sum_down += weight * samples[at, 1]
            weights += weight
        across, down = sum_across / weights, sum_down / weights
    return across, down


@routine
def _typical(field: Motion, scale: float, less: Motion, less_scale: float, samples: Floats) -> tuple[float, float, int]:
    """Of one field less another, where both have vectors; and in how many macroblocks they do."""
    rows, columns = field.origins.shape
    available = count = seen = 0
    for row in range(0, rows, 2):
        for column in range(0, columns, 2):
            available += field.origins[row, column] > 0 and less.origins[row, column] > 0
    for row in range(0, rows if available else 0, 2):
        for column in range(0, columns, 2):
            if field.origins[row, column] and less.origins[row, column]:
                seen += 1
                if seen * len(samples) > count * available and count < len(samples):
                    for axis in range(2):
                        vector = scale * field.vectors[row, column, axis]
                        samples[count, axis] = vector - less_scale * less.vectors[row, column, axis]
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


_SAMPLES = np.zeros((MAX_SAMPLES, 2), np.float32)


def summarise(scene: Scene, work: Work) -> None:
    _summarise(scene, work.common, _SAMPLES)
