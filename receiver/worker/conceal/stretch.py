"""What a codec's parser can tell concealment about a damaged slice."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MISSING = 255  # in a map of macroblock sources: nothing came for it


class Stretch(NamedTuple):
    """The macroblocks of a damaged slice that parse, from the first that the damage can have reached."""

    addresses: NDArray[np.int32]
    # For each macroblock.
    bits: NDArray[Any]
    exposed_bits: NDArray[Any]  # those in a damaged packet
    bits_to_failure: NDArray[Any]
    qp: NDArray[Any]
    qp_delta: NDArray[Any]
    magnitudes: tuple[NDArray[Any], ...]  # coefficients, their sum and largest, the vectors' sum, empty blocks
    modes: NDArray[np.bool_]  # (5, count): skipped or direct, one vector, many vectors, intra, intra 16x16
    has_chroma_residual: NDArray[np.bool_]
    # For the slice.
    slice_qp: int
    is_arithmetic: bool  # its entropy coding
    is_intra: bool
    is_bidirectional: bool
    is_valid: bool
    fails_only_at_end: bool
    is_spared: bool  # the damage almost surely lay in the headers
