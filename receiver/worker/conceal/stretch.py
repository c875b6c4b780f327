"""What a codec's parser can tell concealment about a damaged slice."""

from __future__ import annotations

from typing import NamedTuple

from receiver.worker.conceal.arrays import Floats, IntList

MISSING = 255  # in a map of macroblock sources: nothing came for it


class Coding(NamedTuple):
    """How one macroblock was coded: a row of `Stretch.coding`."""

    bits: float
    exposed_bits: float  # those in a damaged packet
    bits_to_failure: float
    qp_delta: float
    qp_offset: float  # from the slice's
    coefficients: float
    level_sum: float
    level_max: float
    mvd_sum: float
    empty_blocks: float
    # The rest are 1 or 0.
    is_inferred: float  # skipped or direct
    has_one_vector: float
    has_many_vectors: float
    is_intra: float
    is_intra_16x16: float
    has_chroma_residual: float


class Stretch(NamedTuple):
    """The macroblocks of a damaged slice that parse, from the first that the damage can have reached."""

    addresses: IntList
    coding: Floats  # a `Coding` for each
    # For the slice.
    slice_qp: int
    is_arithmetic: bool  # its entropy coding
    is_intra: bool
    is_bidirectional: bool
    is_valid: bool
    fails_only_at_end: bool
    is_spared: bool  # the damage almost surely lay in the headers
