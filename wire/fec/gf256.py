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


def matrix(rows: Sequence[bytes], length: int) -> Bytes:
    """The rows, padded with zeros to at least `length` bytes."""
    width = length + -length % WORD_BYTES
    return np.frombuffer(b"".join([row.ljust(width, b"\0") for row in rows]), np.uint8).reshape(len(rows), width)


def combine(coefficients: Bytes, rows: Bytes) -> Bytes:
    """The sum of the rows of a `matrix`, each times its coefficient.

    numpy does XOR many times faster than it looks products up. So the rows whose coefficients have a given bit are
    added first, and only those eight sums are multiplied.
    """
    words = rows.view(np.uint64)
    total = np.zeros(rows.shape[1], np.uint8)
    for bit in range(8):
        chosen = words.take((coefficients & 1 << bit).nonzero()[0], axis=0)
        total ^= PRODUCT[1 << bit].take(np.bitwise_xor.reduce(chosen, axis=0).view(np.uint8))
    return total
