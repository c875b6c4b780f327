"""slice_segment_data (7.3.8) with no residual: flat grey intra blocks, or blocks that each have one given vector.

A slice must lie within one tile and, with wavefronts, within one row. Positions and sizes are in 8x8 units.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from wire.h265.synthetic import cabac
from wire.h265.synthetic.cabac import Encoder, Words, bypass, decision, finish, go_on
from wire.jit import kernel, routine

Vectors = Annotated[NDArray[np.int16], types.int16[:, :, ::1]]  # (rows, columns, 2) of 16x16 blocks: across, down
Units = Annotated[NDArray[np.int32], types.int32[:, :, ::1]]  # (rows, columns, 4) of 8x8 units

_SLICE, _DEPTH, _ACROSS, _DOWN = range(4)  # what is noted of each unit
_UNIT_LOG2 = 3


class Syntax(NamedTuple):
    """What the parameter sets say that bears on the slice data. Sizes are base 2 logarithms, of luma samples."""

    ctb_size: int
    min_cb_size: int
    min_tb_size: int
    max_tb_size: int
    max_intra_depth: int
    min_pcm_size: int
    max_pcm_size: int  # 0 without PCM
    chroma_array_type: int
    has_transquant_bypass: bool


class Slice(NamedTuple):
    number: int  # above 0, and not yet in `units`
    is_intra: bool
    vectors: Vectors
    units: Units  # work space, as large as the picture


@routine
def _is_available(slice: Slice, x: int, y: int) -> bool:
    """6.4.1: it has been coded, and in this slice."""
    rows, columns, _ = slice.units.shape
    return bool(0 <= x < columns and 0 <= y < rows and slice.units[y, x, _SLICE] == slice.number)


@routine
def _is_uniform(slice: Slice, x: int, y: int, size: int) -> bool:
    if slice.is_intra:
        return True
    for row in range(y // 2, (y + size) // 2):
        for column in range(x // 2, (x + size) // 2):
            for axis in range(2):
                if slice.vectors[row, column, axis] != slice.vectors[y // 2, x // 2, axis]:
                    return False
    return True


@routine
def _split_cu_flag(encoder: Encoder, slice: Slice, x: int, y: int, depth: int, value: int) -> None:
    context = cabac.SPLIT_CU
    if _is_available(slice, x - 1, y) and slice.units[y, x - 1, _DEPTH] > depth:
        context += 1
    if _is_available(slice, x, y - 1) and slice.units[y - 1, x, _DEPTH] > depth:
        context += 1
    decision(encoder, context, value)


@routine
def _intra_unit(encoder: Encoder, syntax: Syntax, log2_size: int) -> None:
    """With only grey to predict from, every mode gives grey."""
    if log2_size == syntax.min_cb_size:
        decision(encoder, cabac.PART_MODE, 1)
    if syntax.min_pcm_size <= log2_size <= syntax.max_pcm_size:
        go_on(encoder)  # pcm_flag
    decision(encoder, cabac.PREV_INTRA_LUMA_PRED, 1)
    bypass(encoder, 0)  # mpm_idx
    if syntax.chroma_array_type:
        decision(encoder, cabac.INTRA_CHROMA_PRED_MODE, 0)
    block_size = min(log2_size, syntax.max_tb_size)
    depth = log2_size - block_size
    has_split_flag = block_size > syntax.min_tb_size and depth < syntax.max_intra_depth
    if has_split_flag and not depth:
        decision(encoder, cabac.SPLIT_TRANSFORM + 5 - block_size, 0)
    if syntax.chroma_array_type:
        has_halves = syntax.chroma_array_type == 2 and (not depth or log2_size == 3)
        for _ in range(4 if has_halves else 2):
            decision(encoder, cabac.CBF_CHROMA, 0)
    for _ in range(1 << 2 * depth):
        if has_split_flag and depth:
            decision(encoder, cabac.SPLIT_TRANSFORM + 5 - block_size, 0)
        decision(encoder, cabac.CBF_LUMA if depth else cabac.CBF_LUMA + 1, 0)


@routine
def _predictor(slice: Slice, x: int, y: int, size: int) -> tuple[int, int]:
    """The first candidate of 8.5.3.2.6, where all blocks have one reference: A0, A1, B0, B1, B2, or else zero."""
    columns = (x - 1, x - 1, x + size, x + size - 1, x - 1)
    rows = (y + size, y + size - 1, y - 1, y - 1, y - 1)
    for index in range(5):
        if _is_available(slice, columns[index], rows[index]):
            unit = slice.units[rows[index], columns[index]]
            return int(unit[_ACROSS]), int(unit[_DOWN])
    return 0, 0


@routine
def _mvd_remainder(encoder: Encoder, difference: int) -> None:
    if abs(difference) > 1:
        value = abs(difference) - 2
        order = 1  # of the Exp-Golomb code (9.3.3.5)
        while value >= 1 << order:
            bypass(encoder, 1)
            value -= 1 << order
            order += 1
        bypass(encoder, 0)
        for bit in range(order - 1, -1, -1):
            bypass(encoder, value >> bit & 1)
    if difference:
        bypass(encoder, int(difference < 0))


@routine
def _inter_unit(encoder: Encoder, slice: Slice, x: int, y: int, size: int) -> None:
    decision(encoder, cabac.CU_SKIP, 0)
    decision(encoder, cabac.PRED_MODE, 0)
    decision(encoder, cabac.PART_MODE, 1)
    decision(encoder, cabac.MERGE, 0)
    across, down = _predictor(slice, x, y, size)
    differences = (slice.vectors[y // 2, x // 2, 0] - across, slice.vectors[y // 2, x // 2, 1] - down)
    for difference in differences:
        decision(encoder, cabac.MVD_GREATER_0, int(difference != 0))
    for difference in differences:
        if difference:
            decision(encoder, cabac.MVD_GREATER_1, int(abs(difference) > 1))
    for difference in differences:
        _mvd_remainder(encoder, difference)
    decision(encoder, cabac.MVP, 0)
    decision(encoder, cabac.RQT_ROOT_CBF, 0)


@routine
def _coding_unit(encoder: Encoder, syntax: Syntax, slice: Slice, x: int, y: int, log2_size: int) -> None:
    size = 1 << log2_size - _UNIT_LOG2
    if syntax.has_transquant_bypass:
        decision(encoder, cabac.TRANSQUANT_BYPASS, 0)
    if slice.is_intra:
        _intra_unit(encoder, syntax, log2_size)
    else:
        _inter_unit(encoder, slice, x, y, size)
    for row in range(y, y + size):
        for column in range(x, x + size):
            slice.units[row, column, _SLICE] = slice.number
            slice.units[row, column, _DEPTH] = syntax.ctb_size - log2_size
            slice.units[row, column, _ACROSS] = slice.vectors[y // 2, x // 2, 0]
            slice.units[row, column, _DOWN] = slice.vectors[y // 2, x // 2, 1]


@routine
def _coding_tree(encoder: Encoder, syntax: Syntax, slice: Slice, left: int, top: int) -> None:
    """Goes through the units in z-order. Each turn begins at the largest node that starts at its unit."""
    rows, columns, _ = slice.units.shape
    index = 0
    while index < 1 << 2 * (syntax.ctb_size - _UNIT_LOG2):
        x = left + (index & 1 | index >> 1 & 2 | index >> 2 & 4)
        y = top + (index >> 1 & 1 | index >> 2 & 2 | index >> 3 & 4)
        log2_size = syntax.ctb_size
        while index % (1 << 2 * (log2_size - _UNIT_LOG2)):
            log2_size -= 1
        if x < columns and y < rows:
            while log2_size > syntax.min_cb_size:
                size = 1 << log2_size - _UNIT_LOG2
                if x + size <= columns and y + size <= rows:  # otherwise the split is implied
                    is_leaf = _is_uniform(slice, x, y, size)
                    _split_cu_flag(encoder, slice, x, y, syntax.ctb_size - log2_size, int(not is_leaf))
                    if is_leaf:
                        break
                log2_size -= 1
            _coding_unit(encoder, syntax, slice, x, y, log2_size)
        index += 1 << 2 * (log2_size - _UNIT_LOG2)


@kernel
def write_slice_data(encoder: Encoder, syntax: Syntax, slice: Slice, addresses: Words) -> int:
    """`addresses` are the coding tree blocks' in raster scan. Returns the number of bytes in `encoder.output`."""
    size = 1 << syntax.ctb_size - _UNIT_LOG2
    width = (slice.units.shape[1] + size - 1) // size
    for index in range(len(addresses)):
        if index:
            go_on(encoder)  # end_of_slice_segment_flag
        _coding_tree(encoder, syntax, slice, addresses[index] % width * size, addresses[index] // width * size)
    return finish(encoder)
