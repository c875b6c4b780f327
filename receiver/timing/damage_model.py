"""A picture's error, from its clues and the errors of two references. An error is the mean square, in 8-bit luma.

    error = first * a + second * b + added

A small network, whose weights `tools/fit` writes, gives the three factors. Since a + b < 1, damage cannot feed itself.
"""

from __future__ import annotations

import functools
import json
import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from receiver.timing.damage_clues import Clues

WEIGHTS = Path(__file__).with_name("damage.json")
MAX_ERROR = 5000.0  # 11 dB: two unrelated pictures
MAX_OUTPUT = 12.0
LEAST_DAMAGE = 0.0001  # of a frame that is not trusted
_SCALE = 25.0  # levels of root mean square error at which the damage is 1 - 1/e


def damage_of(error: float) -> float:
    """`Frame.damage`, for a frame that is not trusted."""
    return max(round(1 - math.exp(-math.sqrt(error) / _SCALE), 4), LEAST_DAMAGE)


@functools.cache
def layers() -> list[NDArray[np.float64]]:
    """Each is (inputs + 1, outputs), with the biases as its last row."""
    return [np.array(layer) for layer in json.loads(WEIGHTS.read_text())["layers"]]


def scales(clues: Clues) -> tuple[float, float]:
    """What the network need not learn: the most that is kept of the references' errors, and the unit of `added`."""
    kept = 1.0 if clues.inherits_damage else clues.area
    return kept, (clues.area + 0.003) * math.sqrt(clues.scene.mean_square + 1)


def predict(clues: Clues, first: float, second: float) -> float:
    *hidden, last = layers()
    values = np.array(clues.inputs())
    for layer in hidden:
        values = np.maximum(values.dot(layer[:-1]) + layer[-1], 0.0)
    outputs = (values.dot(last[:-1]) + last[-1]).tolist()
    a, b, added = (math.exp(min(max(each, -MAX_OUTPUT), MAX_OUTPUT)) for each in outputs)
    kept, unit = scales(clues)
    return min(kept * (first * a + second * b) / (1 + a + b) + unit * added, MAX_ERROR)
