"""The records that kernels share.

Bit offsets count from the NAL header byte, in unescaped data. A macroblock's sixteen 4x4 blocks and four 8x8
quadrants are stored in raster order.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple, TypeAlias

import numba
import numpy as np

from wire.h264.macroblocks.cabac_tables import CONTEXT_COUNT

# A power of two, so that masking an offset keeps every read inside the buffer. A 4K keyframe at QP 10 is about 4 MB.
MAX_SLICE_BYTES = 1 << 23
PADDING_BYTES = 16

P_SLICE, B_SLICE, I_SLICE = 0, 1, 2

# Entries of total_coeff after the 16 luma blocks: 4 for Cb, 4 for Cr, then the DC blocks.
CHROMA_AC, LUMA_DC, CHROMA_DC, BLOCK_COUNT = 16, 24, 25, 27
NO_BLOCK = 64  # total_coeff of a macroblock that is not available
NO_REFERENCE = -1  # ref_idx of an intra macroblock, or of a list that is not used
NO_PARTITION = -2  # ref_idx of a macroblock that is not available

# Raster position of each luma4x4BlkIdx (6.4.3). The mapping is its own inverse.
BLOCK_ORDER = np.array([0, 1, 4, 5, 2, 3, 6, 7, 8, 9, 12, 13, 10, 11, 14, 15], np.uint8)

MACROBLOCK = np.dtype(
    [
        ("start_bit", "i4"),
        ("end_bit", "i4"),
        # Where mb_type, the vector differences, coded_block_pattern, mb_qp_delta and the residual start (CAVLC).
        ("type_bit", "i4"),
        ("mvd_bit", "i4"),
        ("cbp_bit", "i4"),
        ("qp_delta_bit", "i4"),
        ("residual_bit", "i4"),
        ("level_sum", "i4"),  # of magnitudes
        ("level_max", "i4"),
        ("mvd_sum", "i4"),  # of magnitudes, in quarter pixels
        ("coefficients", "i2"),  # that are not zero
        ("end_gap", "i2"),  # what codIOffset lacks for end_of_slice_flag to be 1 here (CABAC)
        ("kind", "i1"),
        ("qp", "i1"),
        ("qp_delta", "i1"),
        ("cbp", "i1"),
        ("empty_blocks", "i1"),  # that cbp announces and that hold nothing: legal, but encoders avoid it
        ("transform_8x8", "i1"),
        ("intra_chroma_pred_mode", "i1"),
        ("shapes", "i1", 4),  # of the partitions in each quadrant
        ("lists", "i1", 4),  # bit n: the quadrant codes a vector for list n
        ("ref_idx", "i1", 8),  # list, quadrant
        ("intra_modes", "i1", 16),
        ("total_coeff", "i1", BLOCK_COUNT),
        ("mv", "i4", 32),  # list, block; x in the low 16 bits and y in the high
        ("mvd", "i2", 32),  # list, block; magnitudes capped for CABAC's contexts, x in the low byte and y in the high
    ],
    align=True,
)


class StreamParameters(NamedTuple):
    """What follows from the parameter sets."""

    width_mbs: int
    cabac: int
    transform_8x8_mode: int
    constrained_intra_pred: int
    direct_8x8_inference: int
    flat_scaling: int
    max_level_prefix: int
    mv_range_x: int
    mv_range_y: int
    strict: int  # whether to apply the rules that decoders overlook and some encoders break


class SliceParameters(NamedTuple):
    """What else stays the same throughout a slice."""

    first_mb: int
    data_bit: int
    slice_kind: int
    slice_qp: int
    cabac_init_idc: int
    last_ref_idx_l0: int
    last_ref_idx_l1: int
    direct_spatial: int
    max_count: int
    exact: int
    complete: int
    tidy: int  # whether an empty block is a fault


TOTALS = ("level_sum", "mvd_sum", "qp_delta_sum", "empty_blocks")
# All that changes between macroblocks. STATE starts with the same fields, so saving and resuming are one copy each.
_PROGRESS = [
    *((name, "i8") for name in ("bit", "range", "offset", "address", "count", "qp", "last_qp_delta", *TOTALS)),
    ("contexts", "u1", CONTEXT_COUNT + 4),  # pStateIdx * 2 + valMPS
]
SNAPSHOT = np.dtype(_PROGRESS, align=True)
STATE = np.dtype(
    [
        *_PROGRESS,
        *((name, "i8") for name in StreamParameters._fields + SliceParameters._fields),
        ("fault", "i8"),
        ("fault_bit", "i8"),
        ("snapshot_count", "i8"),
        ("size", "i8"),  # of the data, in bytes
        ("forbidden_byte", "i8"),  # the end of the first start code in the data, if less than size
        ("stop_bit", "i8"),
        ("end_bit", "i8"),  # macroblocks may read up to here
        ("ends_early", "i8"),  # the data stops before the slice does
        ("data", "u1", MAX_SLICE_BYTES + PADDING_BYTES),
    ],
    align=True,
)
TRIAL = np.dtype(
    [("valid", "?"), ("reason", "i1"), ("count", "i4"), ("bit", "i4"), *((name, "i8") for name in TOTALS)], align=True
)

_macroblock, _state = numba.from_dtype(MACROBLOCK), numba.from_dtype(STATE)
State: TypeAlias = Annotated[Any, _state]
States: TypeAlias = Annotated[Any, _state[::1]]  # of one element: Python cannot pass a record by reference
Macroblock: TypeAlias = Annotated[Any, _macroblock]
Macroblocks: TypeAlias = Annotated[Any, _macroblock[::1]]  # by address; then one that stands for "not available"
Snapshots: TypeAlias = Annotated[Any, numba.from_dtype(SNAPSHOT)[::1]]
Trials: TypeAlias = Annotated[Any, numba.from_dtype(TRIAL)[::1]]
Integers: TypeAlias = Annotated[Any, numba.int32[::1]]
Table: TypeAlias = Annotated[Any, numba.int32[:, ::1]]
Bytes: TypeAlias = Annotated[Any, numba.types.Array(numba.uint8, 1, "C", readonly=True)]
Buffer: TypeAlias = Annotated[Any, numba.uint8[::1]]


class Neighbours(NamedTuple):
    """mbAddrA, B, C and D (6.4.9)."""

    left: Macroblock
    top: Macroblock
    top_right: Macroblock
    top_left: Macroblock


Near: TypeAlias = Annotated[Neighbours, numba.types.NamedUniTuple(_macroblock, 4, Neighbours)]


def new_macroblocks(count: int) -> np.ndarray[Any, Any]:
    macroblocks = np.zeros(count + 1, MACROBLOCK)
    macroblocks["ref_idx"] = NO_REFERENCE
    macroblocks["ref_idx"][-1] = NO_PARTITION
    macroblocks["total_coeff"][-1] = NO_BLOCK
    macroblocks["cbp"][-1] = 15  # gives coded_block_pattern the contexts of 9.3.3.1.1.4
    return macroblocks
