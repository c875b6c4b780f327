"""Finds where in a damaged slice the visible damage begins.

A decoder is right up to the first flipped bit, so the question has one answer for the slice, not one for each
macroblock. A network scores each macroblock twice: as lying after the onset, and as being the onset. The sum of the
first from a macroblock on, plus its second, is the log-odds that damage begins there. A last row stands for "nowhere".
"""

from __future__ import annotations

import math

import numpy as np

from receiver.worker.conceal import blockiness, sdmcb
from receiver.worker.conceal.arrays import Floats
from receiver.worker.conceal.network import Network, evaluate_rows
from receiver.worker.conceal.scene import Scene
from receiver.worker.conceal.stretch import Stretch

_SDMCB_THRESHOLD = 900  # the thesis's worked example; its 5000 leaves all but the worst blocks alone
_RUNNING = [blockiness.MISMATCH, blockiness.MCB, blockiness.CHROMA_MISMATCH]
# The columns after the measures of the pixels. The last nine describe the whole slice.
_SIZES = np.s_[blockiness.MEASURES : blockiness.MEASURES + 17]
_FLAGS = np.s_[blockiness.MEASURES + 17 : blockiness.MEASURES + 23]
FEATURES = 64


def features(scene: Scene, stretch: Stretch) -> Floats:
    count = len(stretch.addresses)
    addresses = stretch.addresses.copy()
    pixels = np.zeros((count, blockiness.MEASURES), np.float32)
    sides = np.zeros((*scene.holds.shape, 4), np.int32)
    blockiness.measure(scene.picture, scene.past, scene.holds, scene.now, scene.before, addresses, pixels, sides)
    columns = scene.holds.shape[1]
    top, bottom = int(addresses[0]) // columns, int(addresses[-1]) // columns
    charged = sdmcb.distribute(sides[top : bottom + 1], _SDMCB_THRESHOLD).ravel()[addresses - top * columns]
    place = np.arange(count, dtype=np.float32)
    so_far = np.maximum(np.array([*pixels.T[_RUNNING], stretch.bits], np.float32), 0)
    sizes = np.array(
        [
            charged / 16,
            *np.cumsum(so_far, axis=1) / (place + 1),  # means of the slice so far
            stretch.bits,
            stretch.exposed_bits,
            stretch.bits_to_failure / 8,
            count - place,
            place,
            np.abs(stretch.qp_delta),
            np.abs(stretch.qp - stretch.slice_qp),
            *stretch.magnitudes,
        ],
        np.float32,
    )
    table = np.zeros((count + 1, FEATURES), np.float32)
    table[:count, : blockiness.MEASURES] = np.log(pixels + 1) / 2
    table[:count, _SIZES] = (np.log(np.maximum(sizes, 0) + 1) / 3).T
    table[:count, _FLAGS] = np.array([*stretch.modes, stretch.has_chroma_residual]).T
    table[count, -1] = 1
    table[:, -9:-1] = (
        stretch.is_arithmetic,
        stretch.is_intra,
        stretch.is_bidirectional,
        stretch.is_valid,
        stretch.fails_only_at_end,
        scene.has_past,
        stretch.slice_qp / 30,
        math.log1p(count) / 3,
    )
    return table


def onset_chances(scores: Floats) -> Floats:
    odds = np.cumsum(scores[::-1, 0])[::-1] + scores[:, 1]
    chances = np.exp(odds - odds.max())
    return np.asarray(chances / chances.sum(), np.float32)


def trust(network: Network, table: Floats) -> Floats:
    """For each macroblock: the chance that it precedes the onset, and, from 0 to 1, how damaged it looks by itself."""
    scores = evaluate_rows(network, table)
    before_onset = 1 - np.cumsum(onset_chances(scores))
    return np.column_stack([np.clip(before_onset, 0, 1), (1 + np.tanh(scores[:, 2] / 2)) / 2])[:-1]
