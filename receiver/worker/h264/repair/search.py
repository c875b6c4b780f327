"""Finds the flipped bits of a slice: from the CRC's doubtful corrections, or from the UDP checksum.

The checksum is a sum of 16-bit words, so it gives a flip's column and direction, but not its word. The flip lies before
the point where parsing fails, and most likely near it, so candidates are tried backwards from there. With several
flips, those that take the parser furthest are followed up. Work is counted in the parser's steps.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.codecs.coded import Span
from receiver.packets.packet import flipped
from wire.datagram import SUM_MODULUS
from wire.h264.parser import Array, SliceParser, Verdict
from wire.h264.slice_header import SliceHeader

MAX_FLIPS = 3  # in one packet; more look like any burst
MAX_SURVIVORS = 24
_BRANCHES = 12  # partial repairs that are followed up, where trying all is hopeless
_MAX_DEPTH = 8
_CALL_COST = 800  # a trip through Python, in steps
_MOVES = np.array([sign << column for column in range(16) for sign in (1, -1)])  # what one flip can add to the sum
_MOVE_BY_ERROR = {move % SUM_MODULUS: move for move in _MOVES.tolist()}


class Terms(NamedTuple):
    """What a valid slice must fit; see `SliceParser.parse`."""

    max_count: int | None
    exact: bool
    complete: bool
    tidy: bool = False

    def parse(self, parser: SliceParser, data: bytes, header: SliceHeader, for_flips: bool = True) -> Verdict:
        count, exact, complete, tidy = self
        return parser.parse(
            data, header, max_count=count, exact=exact, complete=complete, tidy=tidy, for_flips=for_flips
        )


class Survivor(NamedTuple):
    data: bytes
    is_likely_exact: bool  # not so if a flip is left in it, or if several had to be guessed in CAVLC
    macroblocks: int


@functools.cache
def _fewest_flips() -> NDArray[np.uint8]:
    """For each error of the sum, how many flips it takes, up to one more than MAX_FLIPS."""
    table = np.full(SUM_MODULUS, MAX_FLIPS + 1, np.uint8)
    reached = np.zeros(1, np.int64)
    for flips in range(MAX_FLIPS + 1):
        table[reached] = np.minimum(table[reached], flips)
        reached = np.flatnonzero(np.bincount((reached[:, None] + _MOVES).ravel() % SUM_MODULUS))
    return table


def column_bits(data: bytes, start: int, end: int, move: int) -> NDArray[np.int32]:
    """The bits from `start` to before `end` whose flipping adds `move` to the sum of words, the last first."""
    place = 16 - abs(move).bit_length()
    bits = np.arange(start + (place - start) % 16, min(end, 8 * len(data)), 16, dtype=np.int32)[::-1]
    values = np.frombuffer(data, np.uint8)[bits >> 3] >> (7 - place % 8) & 1
    return np.asarray(bits[values == (move < 0)])


def _first_flips(data: bytes, start: int, end: int, sum_error: int, count: int) -> tuple[Array, Array]:
    """The bits that may be one of `count` flips, the last first, and the error of the sum that each leaves."""
    if count == 1:
        bits = column_bits(data, start, end, _MOVE_BY_ERROR[sum_error])
        return bits, np.zeros(len(bits), np.int32)
    rests = (sum_error - _MOVES) % SUM_MODULUS
    moves = np.flatnonzero(_fewest_flips()[rests] == count - 1)
    columns = [column_bits(data, start, end, int(_MOVES[move])) for move in moves]
    bits = np.concatenate(columns)
    order = np.argsort(-bits, kind="stable")
    return bits[order], np.repeat(rests[moves], [len(each) for each in columns])[order]


def _oddness(trials: Array) -> Array:
    """Encoders choose small values, and a parser out of step reads large ones."""
    return np.asarray(
        trials["level_sum"] + 0.5 * trials["mvd_sum"] + 8.0 * trials["qp_delta_sum"] + 16.0 * trials["empty_blocks"]
    )


class Search:
    """For one picture, whose slices share the budget."""

    def __init__(self, parser: SliceParser, use_checksum: bool, budget: int) -> None:
        self.budget = budget
        self._parser = parser
        self.use_checksum = use_checksum
        self._allowance = 0
        self._parsed: tuple[bytes, Verdict]  # what the parser holds

    def has_evidence(self, spans: tuple[Span, ...]) -> bool:
        return bool(spans[0].corrections) or (self.use_checksum and spans[0].sum_error is not None)

    def survivors(
        self, data: bytes, header: SliceHeader, terms: Terms, spans: tuple[Span, ...], verdict: Verdict, share: float
    ) -> list[Survivor]:
        """Valid slices that the evidence allows, the least odd first.

        The parser must have just given `verdict` on the slice. The search may use `share` of the budget.
        """
        self._allowance = granted = int(self.budget * share)
        self._parsed = data, verdict
        found = self._mend(data, header, terms, spans, 0)
        self.budget -= granted - self._allowance
        return found

    def _mend(
        self, data: bytes, header: SliceHeader, terms: Terms, spans: tuple[Span, ...], depth: int
    ) -> list[Survivor]:
        if self._allowance <= 0 or depth > _MAX_DEPTH:
            return []
        span = spans[0]
        later = spans[1:]
        cabac = header.pps.entropy_coding_mode_flag
        for flips, rests in self._candidates(data, header, terms, span, depth):
            self._parse(data, header, terms)
            final = not later and not np.count_nonzero(rests)
            # Arithmetic decoding never finds its way back, so a valid end is proof. Not so with CAVLC.
            proof = final and terms.complete and cabac
            trials = self._try(flips, self._allowance if final else self._allowance // 2, 1 if proof else None)
            [valid] = trials["valid"].nonzero()
            if len(valid) and (final or not cabac):
                if len(valid) > 1:
                    valid = valid[np.argsort(_oddness(trials)[valid], kind="stable")[:MAX_SURVIVORS]]
                is_likely_exact = final and (cabac or not depth)
                counts = trials["count"]
                return [Survivor(_flipped(data, flips[at]), is_likely_exact, counts.item(at)) for at in valid.tolist()]
            if final:
                continue
            last = flips[: len(trials)].max(axis=1)
            one_more = cabac and not later and not depth and _fewest_flips()[rests[0]] == 1
            for at in _most_promising(trials["bit"], last)[: None if one_more else _BRANCHES]:
                left = later
                if rests[at]:
                    left = (span._replace(start=int(last[at]) // 8, sum_error=int(rests[at])), *later)
                found = trials["bit"][at] > 8 * left[0].start and self._mend(
                    _flipped(data, flips[at]), header, terms, left, depth + 1
                )
                if found:
                    return found
        return []

    def _candidates(
        self, data: bytes, header: SliceHeader, terms: Terms, span: Span, depth: int
    ) -> Iterator[tuple[Array, Array]]:
        """Rounds of candidates, the likeliest round first: rows of flips, and the error of the sum that each leaves."""
        if span.corrections:
            width = max(1, *map(len, span.corrections))
            flips = np.array([each + (-1,) * (width - len(each)) for each in span.corrections], np.int32)
            yield flips, np.zeros(len(flips), np.int32)
            return
        if not self.use_checksum or span.sum_error is None:
            return
        needed = _fewest_flips().item(span.sum_error)
        start, end = max(8 * span.start, header.data_bit), min(8 * span.end, self._parse(data, header, terms).bit + 8)
        # Two flips in neighbouring columns can look like one.
        for count in (1, 2) if needed == 1 and not depth else (needed,) if 0 < needed <= MAX_FLIPS else ():
            bits, rests = _first_flips(data, start, end, span.sum_error, count)
            if self._allowance > 0 and len(bits):
                yield bits[:, None], rests

    def _parse(self, data: bytes, header: SliceHeader, terms: Terms) -> Verdict:
        if self._parsed[0] is not data:
            self._parsed = data, terms.parse(self._parser, data, header)
            self._allowance -= self._parsed[1].count + self._parsed[1].bit // 8 + _CALL_COST
        return self._parsed[1]

    def _try(self, flips: Array, allowance: int, stop_after: int | None) -> Array:
        trials, spent = self._parser.try_flips(flips, max(allowance, 0), stop_after=stop_after)
        self._allowance -= spent
        return trials


def _most_promising(failures: Array, flips: Array) -> list[int]:
    """A right candidate parses on to the next flip and some way past it; a wrong one only some way."""
    furthest = np.argsort(-failures, kind="stable")
    longest = np.argsort(flips - failures, kind="stable")
    return list(dict.fromkeys(np.column_stack([furthest, longest]).ravel().tolist()))


def _flipped(data: bytes, row: Array) -> bytes:
    return flipped(data, tuple(bit for bit in row.tolist() if bit >= 0))
