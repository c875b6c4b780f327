"""What concealment knows of one picture, and the work space that it uses."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from receiver.worker.conceal.arrays import Bytes, Floats, IntsBySide, Motion, Picture, aligned
from receiver.worker.conceal.lanes import LANES, pixel
from receiver.worker.conceal.sampling import Scratch, new_scratch, new_window
from wire.jit import routine

# What a macroblock holds.
KNOWN, DOUBTFUL, GUESSED, EMPTY = range(4)  # the truth; damaged content; libavcodec's guess; nothing

LARGE = 1620  # macroblocks: more than standard definition
FEATURES = 7 * LANES
MARGIN = 4  # by which a block's window overlaps its neighbours
RING_ROWS, RING_MARGIN = 32, LANES  # of `Canvas.sums`


class Scene(NamedTuple):
    picture: Picture
    holds: Bytes  # for each macroblock
    trust: Floats  # (macroblocks, 2): for a doubtful one, the chance that it precedes the damage, and how bad it looks
    past: Picture
    future: Picture  # only for a B picture
    future_share: float  # of a prediction; 0 if there is no future
    future_scale: float  # turns a vector to the past into one to the future
    now: Motion  # of the known macroblocks round the hole; concealment adds the rest
    before: Motion
    before_scale: float  # each scale fits a field to this picture's distance from the past
    after: Motion
    after_scale: float
    has_past: bool
    is_intra: bool
    is_large: bool  # a macroblock is then a small part of the scene, and time is short


class Work(NamedTuple):
    reach: IntsBySide  # blocks to the nearest known one, or 0 if there is none
    errors: Floats  # (blocks, candidate): at the hole's edge, how badly each predicts the known pixels nearby
    shares: Floats  # (macroblocks, candidate): the weights that its blocks gave each, added up
    candidates: Floats  # rows: across, down, available, weight
    common: Floats  # (3, 2): see `global_motion.py`
    features: Floats  # (1, FEATURES)
    logits: Floats  # the network's latest answer in each column of macroblocks
    window: Floats  # see `sampling.py`
    truth: Floats  # (16, 16): a window of the picture itself
    mask: Floats  # (16, 16)
    gaps: Floats  # (4, 16)
    seam: Floats  # (2, 16): see `seam_shares`
    scratch: Scratch


class Canvas(NamedTuple):
    """See `canvas.py`."""

    sums: Floats  # of weighted windows: RING_ROWS lines of luma, then half as many of chroma
    is_painted: Bytes  # for each block, with one more all round
    means: Floats  # (18, 16): of the macroblock that is being finished
    beside: Floats  # the same, of one beside it


@routine
def has_hole(holds: Bytes, row: int) -> bool:
    """In that row of macroblocks. Most rows have none."""
    held = 0
    for column in range(holds.shape[1]):
        held |= pixel(holds, row, column)
    return held != KNOWN


def _floats(rows: int, columns: int) -> Floats:
    return aligned(np.zeros((rows, columns), np.float32))


def seam_shares(own: float = 0.55, fading: float = 0.55, common: float = 0.4, slow_fading: float = 0.85) -> Floats:
    """How much of the error at a hole's edge is still there so many pixels in: of each pixel's, and of their mean."""
    depth = np.arange(16)
    return np.array([own * fading**depth, common * (slow_fading**depth - fading**depth)], np.float32)


@functools.lru_cache(maxsize=1)
def work_space(height: int, width: int) -> tuple[Work, Canvas]:
    rows, columns = height // 8, width // 8
    work = Work(
        reach=np.zeros((rows, columns, 4), np.int32),
        errors=_floats(rows * columns, LANES),
        shares=_floats(rows * columns // 4, LANES),
        candidates=_floats(4, LANES),
        common=_floats(3, 2),
        features=_floats(1, FEATURES),
        logits=_floats(columns // 2, LANES),
        window=new_window(),
        truth=_floats(16, 16),
        mask=_floats(16, 16),
        gaps=_floats(4, 16),
        seam=seam_shares(),
        scratch=new_scratch(),
    )
    canvas = Canvas(
        sums=_floats(RING_ROWS * 3 // 2, width + 2 * RING_MARGIN),
        is_painted=np.zeros((rows + 2, columns + 2), np.uint8),
        means=_floats(18, LANES),
        beside=_floats(18, LANES),
    )
    return work, canvas
