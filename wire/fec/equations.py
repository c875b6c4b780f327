"""A system of linear equations over GF(256), solved as they come in.

It is kept in reduced row echelon form, with the oldest unknown in the first column. So an unknown is determined exactly
when a row has no other, and the oldest one appears in one row at most, which makes it cheap to give up.
"""

from __future__ import annotations

import numpy as np

from wire.fec import gf256
from wire.fec.gf256 import Bytes


class Equations:
    def __init__(self) -> None:
        self.unknowns: dict[int, float] = {}  # when each first appeared, in the order of the columns
        self._left: Bytes = np.zeros((0, 0), np.uint8)  # coefficients: a row an equation, a column an unknown
        self._right: Bytes = np.zeros((0, 0), np.uint8)  # symbols: a row an equation

    @property
    def width(self) -> int:
        """Of the longest symbol in the system."""
        return int(self._right.shape[1]) if len(self._right) else 0

    def add(self, unknowns: list[int], coefficients: Bytes, symbol: Bytes, now: float) -> dict[int, bytes]:
        """The unknowns that this equation determines, which leave the system. `symbol` is a row of a `gf256.matrix`."""
        for unknown in unknowns:
            self.unknowns.setdefault(unknown, now)
        columns = {unknown: column for column, unknown in enumerate(self.unknowns)}
        new_columns = np.zeros((len(self._left), len(columns) - self._left.shape[1]), np.uint8)
        self._left = np.hstack([self._left, new_columns])
        self._right = gf256.widened(self._right[:, : self.width], len(symbol))
        left = np.zeros(len(columns), np.uint8)
        left[[columns[unknown] for unknown in unknowns]] = coefficients
        right = np.zeros(self._right.shape[1], np.uint8)
        right[: len(symbol)] = symbol

        if len(self._left):
            factors = left[(self._left != 0).argmax(axis=1)]
            left ^= np.bitwise_xor.reduce(gf256.PRODUCT[factors[:, None], self._left], axis=0)
            right ^= gf256.combine(factors, self._right)
        if not left.any():  # it follows from the others
            return {}
        self._insert(left, right)
        return self._take_solved()

    def give_up_oldest(self) -> None:
        del self.unknowns[next(iter(self.unknowns))]
        kept = self._left[:, 0] == 0
        self._left = self._left[kept, 1:]
        self._right = self._right[kept]

    def _insert(self, left: Bytes, right: Bytes) -> None:
        pivot = left.nonzero()[0][0]
        scale = gf256.PRODUCT[gf256.INVERSE[left[pivot]]]
        left = scale.take(left)
        right = scale.take(right)
        multiples = gf256.PRODUCT[self._left[:, pivot]]
        self._left = np.vstack([self._left ^ multiples.take(left, axis=1), left])
        self._right = np.vstack([self._right ^ multiples.take(right, axis=1), right])

    def _take_solved(self) -> dict[int, bytes]:
        is_solved = np.count_nonzero(self._left, axis=1) == 1
        if not is_solved.any():
            return {}
        names = list(self.unknowns)
        columns = self._left[is_solved].argmax(axis=1)
        solved = {
            names[column]: row.tobytes() for column, row in sorted(zip(columns, self._right[is_solved], strict=True))
        }
        for unknown in solved:
            del self.unknowns[unknown]
        self._left = np.delete(self._left[~is_solved], columns, axis=1)
        self._right = self._right[~is_solved]
        return solved
