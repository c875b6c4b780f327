"""Which macroblocks of a damaged slice the damage can have reached, and how those were coded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from receiver.codecs.coded import Span
from receiver.worker.conceal.arrays import Floats, IntList
from receiver.worker.conceal.stretch import Coding, Stretch
from wire.h264.macroblocks.kinds import Kind, Reason
from wire.h264.macroblocks.layout import Buffer, Integers, Macroblocks, Table
from wire.h264.parser import SliceParser, Verdict
from wire.h264.slice_header import SliceKind
from wire.jit import inlined, kernel

_FOUND_AT_THE_END = (Reason.OVERRUN, Reason.TRAILING_DATA, Reason.TOO_LONG, Reason.TOO_SHORT, Reason.SKIP_RUN)
_MODES = np.array(  # for each kind, those fields of `Coding`
    [
        (kind <= Kind.DIRECT, kind == Kind.INTER_16X16, kind == Kind.INTER_8X8, kind >= Kind.I4X4, kind == Kind.I16X16)
        for kind in Kind
    ],
    np.float32,
)


class Exposure(NamedTuple):
    addresses: IntList  # of the macroblocks that parse, up to the first that a sound slice has
    safe: int  # so many of them end before the damage can begin
    coding: Floats  # a `Coding` for each


@inlined
def _escapes_before(bit: int, escapes: Integers, at_least: int) -> int:
    """As in `SliceParser.escaped_bits`."""
    count = at_least
    while count < len(escapes) and escapes[count] - count <= bit >> 3:
        count += 1
    return count


@kernel
def _read(
    records: Macroblocks,
    addresses: Integers,
    is_claimed: Buffer,
    escapes: Integers,
    spans: Table,
    failure: int,
    slice_qp: int,
    modes: Floats,
    table: Floats,
) -> tuple[int, int]:
    """Returns the number of macroblocks, and how many of them are safe. `spans` has a start and end in each row."""
    safe = passed = 0
    for index, address in enumerate(addresses):
        if is_claimed[address]:
            return index, safe
        mb = records[address]
        passed = _escapes_before(mb.start_bit, escapes, passed)
        start = mb.start_bit + 8 * passed
        end = mb.end_bit + 8 * _escapes_before(mb.end_bit, escapes, passed)
        if safe == index and (not len(spans) or end <= 8 * spans[0, 0]):
            safe += 1
        exposed = 0
        for span in spans:
            exposed += max(min(end, 8 * span[1]) - max(start, 8 * span[0]), 0)
        of_bits = (mb.end_bit - mb.start_bit, exposed, max(failure - start, 0))
        of_quantiser = (1 * mb.qp_delta, mb.qp - slice_qp)
        magnitudes = (1 * mb.coefficients, 1 * mb.level_sum, 1 * mb.level_max, 1 * mb.mvd_sum, 1 * mb.empty_blocks)
        sizes = of_bits + of_quantiser + magnitudes
        for column, size in enumerate(sizes):
            table[index, column] = size
        for column, mode in enumerate(modes[mb.kind], len(sizes)):
            table[index, column] = mode
        table[index, -1] = mb.cbp > 15
    return len(addresses), safe


def exposure_of(parser: SliceParser, verdict: Verdict, spans: tuple[Span, ...], is_claimed: Buffer) -> Exposure:
    """For the slice that the parser holds. `is_claimed` goes by address."""
    addresses = parser.parsed(verdict.count).copy()
    coding = np.empty((len(addresses), len(Coding._fields)), np.float32)
    bounds = np.array([span[:2] for span in spans], np.int32).reshape(-1, 2)
    count, safe = _read(
        parser.records, addresses, is_claimed, parser.escapes, bounds, verdict.bit, parser.header.qp, _MODES, coding
    )
    return Exposure(addresses[:count], safe, coding[:count])


def stretch_of(exposure: Exposure, parser: SliceParser, verdict: Verdict, *, is_spared: bool) -> Stretch:
    header = parser.header
    return Stretch(
        addresses=exposure.addresses[exposure.safe :],
        coding=exposure.coding[exposure.safe :],
        slice_qp=header.qp,
        is_arithmetic=header.pps.entropy_coding_mode_flag,
        is_intra=header.kind is SliceKind.I,
        is_bidirectional=header.kind is SliceKind.B,
        is_valid=verdict.valid,
        fails_only_at_end=verdict.reason in _FOUND_AT_THE_END,
        is_spared=is_spared,
    )
