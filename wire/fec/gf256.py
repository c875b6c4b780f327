"""Arithmetic in GF(256), with the polynomial of RFC 8681, 3.7.1. Addition is XOR."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

POLYNOMIAL = 0x11D
WORD_BYTES = 8  # rows are a whole number of these long, so that XOR takes a word at a time


def _products() -> Bytes:
    table = np.zeros((256, 256), np.uint8)
    multiple = np.arange(256)  # every element, times 2 to the power of `bit`
    for bit in range(8):
        table[np.arange(256) & 1 << bit > 0] ^= multiple.astype(np.uint8)
        multiple = np.where(multiple < 128, multiple << 1, multiple << 1 ^ POLYNOMIAL)
    return table


PRODUCT = _products()
INVERSE = (PRODUCT == 1).argmax(axis=1)
_TIMES = [row.tobytes() for row in PRODUCT]  # for bytes.translate, which looks up faster than numpy does


def matrix(rows: Sequence[bytes], length: int) -> Bytes:
    """The rows, padded with zeros to at least `length` bytes."""
    width = length + -length % WORD_BYTES
    return np.frombuffer(b"".join([row.ljust(width, b"\0") for row in rows]), np.uint8).reshape(len(rows), width)


def widened(rows: Bytes, length: int) -> Bytes:
    """A `matrix` with room for rows of `length` bytes."""
    missing = length + -length % WORD_BYTES - rows.shape[1]
    if missing <= 0:
        return rows
    return np.hstack([rows, np.zeros((len(rows), missing), np.uint8)])


def combine_repeating(coefficients: Bytes, rows: Bytes) -> Bytes:
    """As `combine`, with the coefficients taken round and round. Rows that share one are added first, in one pass."""
    period = len(coefficients)
    words = rows.view(np.uint64)
    rounds, left_over = divmod(len(rows), period)
    sums = np.bitwise_xor.reduce(words[: rounds * period].reshape(rounds, period, words.shape[1]), axis=0)
    sums[:left_over] ^= words[rounds * period :]
    return combine(coefficients, sums.view(np.uint8))


def combine(coefficients: Bytes, rows: Bytes) -> Bytes:
    """The sum of the rows of a `matrix`, each times its coefficient."""
    products = b"".join([row.tobytes().translate(_TIMES[each]) for each, row in zip(coefficients, rows, strict=True)])
    total: Bytes = np.bitwise_xor.reduce(np.frombuffer(products, np.uint8).reshape(rows.shape), axis=0)
    return total
