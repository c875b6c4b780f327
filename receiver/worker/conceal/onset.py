"""Finds where in a damaged slice the visible damage begins.

A decoder is right up to the first flipped bit, so the question has one answer for the slice, not one for each
macroblock. A network scores each macroblock twice: as lying after the onset, and as being the onset. The sum of the
first from a macroblock on, plus its second, is the log-odds that damage begins there. A last row stands for "nowhere".
"""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal import blockiness, sdmcb
from receiver.worker.conceal.arrays import Floats
from receiver.worker.conceal.network import Network, evaluate_rows
from receiver.worker.conceal.scene import Scene
from receiver.worker.h264.repair.findings import Stretch
from wire.h264.macroblocks.kinds import Kind, Reason
from wire.h264.slice_header import SliceKind

_SDMCB_THRESHOLD = 900  # the thesis's worked example; its 5000 leaves all but the worst blocks alone
_FOUND_AT_THE_END = (Reason.OVERRUN, Reason.TRAILING_DATA, Reason.TOO_LONG, Reason.TOO_SHORT, Reason.SKIP_RUN)
_RUNNING = [blockiness.MISMATCH, blockiness.MCB, blockiness.CHROMA_MISMATCH]
_KINDS = np.array(
    [
        (kind <= Kind.DIRECT, kind == Kind.INTER_16X16, kind == Kind.INTER_8X8, kind >= Kind.I4X4, kind == Kind.I16X16)
        for kind in Kind
    ]
).T
# The columns after the measures of the pixels. The last nine describe the whole slice.
_SIZES, _FLAGS = (
    np.s_[blockiness.MEASURES : blockiness.MEASURES + 17],
    np.s_[blockiness.MEASURES + 17 : blockiness.MEASURES + 23],
)
FEATURES = 64


def features(scene: Scene, stretch: Stretch) -> Floats:
    count, syntax, header = len(stretch.addresses), stretch.syntax, stretch.header
    pixels, sides = np.zeros((count, blockiness.MEASURES), np.float32), np.zeros((*scene.holds.shape, 4), np.int32)
    addresses = stretch.addresses.copy()
    blockiness.measure(scene.picture, scene.past, scene.holds, scene.now, scene.before, addresses, pixels, sides)
    table = np.zeros((count + 1, FEATURES), np.float32)
    sizes, flags = table[:count, _SIZES].T, table[:count, _FLAGS].T
    sizes[0] = sdmcb.distribute(sides, _SDMCB_THRESHOLD).ravel()[addresses] / 16
    sizes[1:4] = pixels.T[_RUNNING]
    sizes[4:6] = syntax["end_bit"] - syntax["start_bit"]
    sizes[6], sizes[7] = stretch.exposed_bits, stretch.bits_to_failure / 8
    sizes[9] = np.arange(count)
    sizes[8] = count - sizes[9]
    sizes[10], sizes[11] = np.abs(syntax["qp_delta"]), np.abs(syntax["qp"] - header.qp)
    for row, name in enumerate(("coefficients", "level_sum", "level_max", "mvd_sum", "empty_blocks"), 12):
        sizes[row] = syntax[name]
    np.maximum(sizes, 0, out=sizes)
    sizes[1:5] = np.cumsum(sizes[1:5], axis=1) / (sizes[9] + 1)  # means of the slice so far
    sizes[:] = np.log1p(sizes) / 3
    table[:count, : blockiness.MEASURES] = np.log1p(pixels) / 2
    flags[:5], flags[5] = _KINDS[:, syntax["kind"]], syntax["cbp"] > 15
    table[count, -1] = 1
    table[:, -9:-1] = (
        header.pps.entropy_coding_mode_flag,
        header.kind == SliceKind.I,
        header.kind == SliceKind.B,
        stretch.verdict.valid,
        stretch.verdict.reason in _FOUND_AT_THE_END,
        scene.has_past,
        header.qp / 30,
        np.log1p(count) / 3,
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
