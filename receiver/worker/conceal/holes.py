"""Keeps the map of a picture's macroblocks round its concealment. In numpy, each step would be a dozen calls."""

from __future__ import annotations

from receiver.worker.conceal.arrays import NO_VECTOR, Bytes, Floats
from receiver.worker.conceal.lanes import load, pixel, total
from receiver.worker.conceal.scene import DOUBTFUL, EMPTY, KNOWN, Scene, has_hole
from wire.jit import inlined, kernel

TRUSTED = 0.9  # a doubtful macroblock with this chance of preceding the damage is taken as it is


@inlined
def _mark_beside(region: Bytes, row: int, column: int) -> None:
    rows, columns = region.shape
    region[max(row - 1, 0), column] = region[min(row + 1, rows - 1), column] = 1
    region[row, max(column - 1, 0)] = region[row, min(column + 1, columns - 1)] = 1
    region[row, column] = 1


@kernel
def find(sources: Bytes, holds_by_source: Bytes, holds: Bytes, known: Bytes, around: Bytes) -> None:
    """`around`, which starts as zeros, gets the hole and the macroblocks beside it."""
    for row in range(sources.shape[0]):
        for column in range(sources.shape[1]):
            held = pixel(holds_by_source, 0, pixel(sources, row, column))
            holds[row, column] = held
            known[row, column] = held == KNOWN
            if held != KNOWN:
                _mark_beside(around, row, column)


@kernel
def settle(scene: Scene, edge: Bytes) -> tuple[int, int]:
    """Takes trusted macroblocks for known, and forgets the vectors of the rest of the hole.

    `edge`, which starts as zeros, gets the known ones beside it. Returns its size, and how much of that is empty.
    """
    holds, (rows, columns) = scene.holds, scene.holds.shape
    size = empty = 0
    for row in range(rows):
        for column in range(columns if has_hole(holds, row) else 0):
            if holds[row, column] == DOUBTFUL and scene.trust[row * columns + column, 0] >= TRUSTED:
                holds[row, column] = KNOWN
            if holds[row, column] != KNOWN:
                size += 1
                empty += holds[row, column] == EMPTY
                _mark_beside(edge, row, column)
                for block in range(4):
                    scene.now.origins[2 * row + (block >> 1), 2 * column + (block & 1)] = NO_VECTOR
    for row in range(rows):
        for column in range(columns if has_hole(holds, row) else 0):
            edge[row, column] &= holds[row, column] == KNOWN
    return size, empty


@kernel
def name_sources(
    holds: Bytes, shares: Floats, candidates_of: Floats, fallback: int, kept: Bytes, sources: Bytes
) -> None:
    """Each macroblock of the hole gets the source whose candidates, a row of `candidates_of`, had the most weight.

    If none had any, it gets `fallback`. For a doubtful one, the source is then looked up in `kept`.
    """
    rows, columns = holds.shape
    for row in range(rows):
        for column in range(columns if has_hole(holds, row) else 0):
            if holds[row, column] == KNOWN:
                continue
            chosen, most = fallback, 0.0
            for source in range(len(candidates_of)):
                weight = total(load(shares, row * columns + column, 0) * load(candidates_of, source, 0))
                if weight > most:
                    chosen, most = source, weight
            sources[row, column] = kept[0, chosen] if holds[row, column] == DOUBTFUL else chosen
