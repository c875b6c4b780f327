"""What is known of a flawed picture before it is decoded."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.worker.conceal.stretch import Stretch
from wire.h264.macroblocks.kinds import Kind, Reason
from wire.h264.parser import Array, Verdict
from wire.h264.slice_header import SliceHeader, SliceKind

_FOUND_AT_THE_END = (Reason.OVERRUN, Reason.TRAILING_DATA, Reason.TOO_LONG, Reason.TOO_SHORT, Reason.SKIP_RUN)
_MAGNITUDES = ("coefficients", "level_sum", "level_max", "mvd_sum", "empty_blocks")
_MODES = np.array(
    [
        (kind <= Kind.DIRECT, kind == Kind.INTER_16X16, kind == Kind.INTER_8X8, kind >= Kind.I4X4, kind == Kind.I16X16)
        for kind in Kind
    ]
).T


class Piece(NamedTuple):
    """A slice as libavcodec gets it."""

    first_mb: int
    size: int  # macroblocks
    data: bytes


def stretch_of(
    addresses: NDArray[np.int32],
    syntax: Array,
    header: SliceHeader,
    verdict: Verdict,
    *,
    exposed_bits: NDArray[np.int32],
    bits_to_failure: NDArray[np.int32],
    is_spared: bool,
) -> Stretch:
    """`syntax` has the parser's record of each macroblock."""
    return Stretch(
        addresses=addresses,
        bits=syntax["end_bit"] - syntax["start_bit"],
        exposed_bits=exposed_bits,
        bits_to_failure=bits_to_failure,
        qp=syntax["qp"],
        qp_delta=syntax["qp_delta"],
        magnitudes=tuple(syntax[name] for name in _MAGNITUDES),
        modes=_MODES[:, syntax["kind"]],
        has_chroma_residual=syntax["cbp"] > 15,
        slice_qp=header.qp,
        is_arithmetic=header.pps.entropy_coding_mode_flag,
        is_intra=header.kind == SliceKind.I,
        is_bidirectional=header.kind == SliceKind.B,
        is_valid=verdict.valid,
        fails_only_at_end=verdict.reason in _FOUND_AT_THE_END,
        is_spared=is_spared,
    )


@dataclass
class Findings:
    header: SliceHeader
    sources: NDArray[np.uint8]  # by address: a MacroblockSource, DAMAGED if it is doubtful, or MISSING
    sound: list[Piece] = field(default_factory=list)
    trusted: list[Piece] = field(default_factory=list)  # the starts of flawed slices, as far as they are beyond doubt
    parsed: list[Piece] = field(default_factory=list)  # the same slices, as far as they parse
    whole: list[Piece] = field(default_factory=list)  # the same, with every byte that came
    stretches: list[Stretch] = field(default_factory=list)
    unread: list[Piece] = field(default_factory=list)  # sound slices that did not have to be parsed
    unproven: list[NDArray[np.int32]] = field(default_factory=list)  # addresses: repaired, but perhaps wrongly
    repaired_packets: int = 0
    has_hidden_damage: bool = False  # a slice that passed for sound does not parse


def in_order(*groups: list[Piece]) -> list[bytes]:
    """libavcodec starts a new picture at a slice that goes backwards."""
    return [piece.data for piece in sorted(piece for group in groups for piece in group)]
