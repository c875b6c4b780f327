"""Finds where in a damaged slice the visible damage begins.

A decoder is right up to the first flipped bit, so the question has one answer for the slice, not one for each
macroblock. A network scores each macroblock twice: as lying after the onset, and as being the onset. The sum of the
first from a macroblock on, plus its second, is the log-odds that damage begins there. A last row stands for "nowhere".
"""

from __future__ import annotations

import math

import numpy as np

from receiver.worker.conceal.arrays import Floats, IntsBySide, Keys
from receiver.worker.conceal.blockiness import CHROMA_MISMATCH, MCB, MEASURES, MISMATCH, fill_measures
from receiver.worker.conceal.lanes import LANES, Lanes, greater, is_at_most, load, square_root, store
from receiver.worker.conceal.network import Network, evaluate
from receiver.worker.conceal.scene import Scene
from receiver.worker.conceal.sdmcb import charge_borders, sum_of_sides
from receiver.worker.conceal.stretch import Stretch
from wire.jit import inlined, kernel, routine

_SDMCB_THRESHOLD = 900  # the thesis's worked example; its 5000 leaves all but the worst blocks alone
# The columns after the measures of the pixels. Those from `_SLICE` on describe the whole slice.
_SDMCB = MEASURES
_RUNNING_MEANS = _SDMCB + 1  # four, of the slice so far
_BITS = _RUNNING_MEANS + 4  # the first three of `Coding`
_PLACE = _BITS + 3  # from the end, and from the start
_OTHER_CODING = _PLACE + 2  # the rest of `Coding`
_FLAGS = _OTHER_CODING + 7
_SLICE = 55
_NOWHERE = 63
FEATURES = 64
# Sizes go in as logarithms, with this factor.
_LOG_SCALES = np.array([[1 / 2] * MEASURES + [1 / 3] * (_FLAGS - MEASURES) + [0] * (FEATURES - _FLAGS)], np.float32)
_AFTER_ONSET, _AT_ONSET, _LOOKS_DAMAGED = range(3)  # the network's scores
_SCORES = np.zeros((1, LANES), np.float32)  # work space


@inlined
def _logarithm(values: Lanes) -> Lanes:
    """Within 0.001, from 1 to a million. With r the 16th root, it is 32 atanh((r - 1) / (r + 1))."""
    root = square_root(square_root(square_root(square_root(values))))
    ratio = (root - 1) / (root + 1)
    square = ratio * ratio
    return 32 * ratio * (1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7))))


@routine
def _add_coding(stretch: Stretch, table: Floats) -> None:
    count = len(stretch.addresses)
    mismatch = mcb = chroma_mismatch = bits = 0.0
    for index in range(count):
        row, coding = table[index], stretch.coding[index]
        mismatch += row[MISMATCH]
        mcb += row[MCB]
        chroma_mismatch += row[CHROMA_MISMATCH]
        bits += max(coding[0], 0)
        for at, summed in enumerate((mismatch, mcb, chroma_mismatch, bits)):
            row[_RUNNING_MEANS + at] = summed / (index + 1)
        row[_BITS], row[_BITS + 1], row[_BITS + 2] = coding[0], coding[1], coding[2] / 8
        row[_PLACE], row[_PLACE + 1] = count - index, index
        for at in range(3, len(coding)):
            row[_OTHER_CODING + at - 3] = abs(coding[at])


@kernel
def _fill_features(scene: Scene, stretch: Stretch, table: Floats, sides: IntsBySide, order: Keys) -> None:
    """`sides` has the rows of macroblocks that the stretch spans."""
    addresses, columns = stretch.addresses, scene.holds.shape[1]
    top = addresses[0] // columns
    fill_measures(scene.picture, scene.past, scene.holds, scene.now, scene.before, addresses, table, sides)
    charge_borders(sides, _SDMCB_THRESHOLD, order)
    for index, address in enumerate(addresses):
        table[index, _SDMCB] = sum_of_sides(sides, address // columns - top, address % columns) / 16
    _add_coding(stretch, table)
    of_slice = (
        1.0 * stretch.is_arithmetic,
        1.0 * stretch.is_intra,
        1.0 * stretch.is_bidirectional,
        1.0 * stretch.is_valid,
        1.0 * stretch.fails_only_at_end,
        1.0 * scene.has_past,
        stretch.slice_qp / 30,
        math.log1p(len(addresses)) / 3,
    )
    for index in range(len(table)):
        for at in range(0, _FLAGS, LANES):
            values, scales = load(table, index, at), load(_LOG_SCALES, 0, at)
            store(table, index, at, _logarithm(greater(values, 0) + 1) * scales + values * is_at_most(scales, 0))
        for at in range(len(of_slice)):
            table[index, _SLICE + at] = of_slice[at]
    table[len(addresses), _NOWHERE] = 1


def features(scene: Scene, stretch: Stretch) -> Floats:
    addresses, columns = stretch.addresses, scene.holds.shape[1]
    rows = addresses.item(-1) // columns - addresses.item(0) // columns + 1
    table = np.zeros((len(addresses) + 1, FEATURES), np.float32)
    _fill_features(scene, stretch, table, np.zeros((rows, columns, 4), np.int32), np.empty(rows * columns, np.int64))
    return table


@kernel
def _trust(network: Network, table: Floats, scores: Floats, result: Floats) -> None:
    after_onset, most = 0.0, -math.inf
    for index in range(len(table) - 1, -1, -1):
        evaluate(network, table, index, scores, 0)
        after_onset += scores[0, _AFTER_ONSET]
        result[index, 0] = after_onset + scores[0, _AT_ONSET]
        result[index, 1] = 1 / (1 + math.exp(-scores[0, _LOOKS_DAMAGED]))
        most = max(most, result[index, 0])
    later = 0.0  # the odds that the onset comes after this macroblock
    for index in range(len(table) - 1, -1, -1):
        odds = math.exp(result[index, 0] - most)
        result[index, 0] = later
        later += odds
    for index in range(len(table)):
        result[index, 0] /= later


def trust(network: Network, table: Floats) -> Floats:
    """For each macroblock: the chance that it precedes the onset, and, from 0 to 1, how damaged it looks by itself."""
    result = np.empty((len(table), 2), np.float32)
    _trust(network, table, _SCORES, result)
    return result[:-1]
