"""Finds the flipped bits that would explain the tag's CRC-32C syndrome.

The CRC is linear, so a syndrome depends only on the flips and their distance from the packet's end. Any pattern can be
matched by chance: `Correction.doubt` is the number of patterns as simple as this one, over the number of syndromes.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.packets.packet import Flips, flipped
from wire import tag

MAX_PACKET_BYTES = 16_384  # above a jumbo frame
MAX_BURST_BITS = 25  # the longest that always lies within four bytes
MAX_CORRECTIONS = 48  # a 1200-byte packet has about 40 by chance
_USUAL_PACKET_BYTES = 2048
_POLYNOMIAL = 0x82F63B78
_FILTER_MASK = (1 << 20) - 1


class Correction(NamedTuple):
    doubt: float
    flips: Flips


class _Table(NamedTuple):
    syndromes: NDArray[np.uint32]  # of one flip, by its distance from the end in the CRC's bit order
    distances: dict[int, int]
    seen: NDArray[np.bool_]  # by a syndrome's low bits; spares most lookups in `distances`


def _advance(register: int) -> int:
    return register >> 1 ^ _POLYNOMIAL if register & 1 else register >> 1


@functools.cache
def _table(size: int) -> _Table:
    syndromes = []
    register = 1
    for _ in range(8 * size):
        register = _advance(register)
        syndromes.append(register)
    array = np.array(syndromes, np.uint32)
    seen = np.zeros(_FILTER_MASK + 1, np.bool_)
    seen[array & _FILTER_MASK] = True
    return _Table(array, {syndrome: distance for distance, syndrome in enumerate(syndromes)}, seen)


@functools.cache
def _byte_backwards() -> list[int]:
    """By the register's top byte: what to add to `register << 8` to undo one byte of zeros."""
    table = [0] * 256
    for byte in range(256):
        register = byte
        for _ in range(8):
            register = _advance(register)
        table[register >> 24] = register << 8 ^ byte
    return table


def _offset(size: int, distance: int) -> int:
    return 8 * (size - 1 - distance // 8) + distance % 8


def _in_field(syndrome: int, tag_offset: int) -> Flips:
    return tuple(8 * tag_offset + bit for bit in range(32) if syndrome << bit & 0x8000_0000)


def _table_for(size: int) -> _Table:
    return _table(_USUAL_PACKET_BYTES if size <= _USUAL_PACKET_BYTES else MAX_PACKET_BYTES)


def single_flip(syndrome: int, size: int, tag_offset: int) -> Flips | None:
    if syndrome.bit_count() == 1:
        return _in_field(syndrome, tag_offset)
    distance = _table_for(size).distances.get(syndrome)
    if distance is None or distance >= 8 * size:
        return None
    return (_offset(size, distance),)


def _pairs(syndrome: int, size: int, tag_offset: int) -> Iterator[Flips]:
    table = _table_for(size)
    rest = table.syndromes[: 8 * size] ^ np.uint32(syndrome)
    for first in np.flatnonzero(table.seen[rest & _FILTER_MASK]).tolist():
        if first < (second := table.distances.get(int(rest[first]), -1)) < 8 * size:
            yield tuple(sorted((_offset(size, second), _offset(size, first))))
    for bit in range(32):
        if other := single_flip(syndrome ^ 1 << bit, size, tag_offset):
            yield tuple(sorted(other + _in_field(1 << bit, tag_offset)))


def _bursts(syndrome: int, size: int) -> Iterator[Flips]:
    """Run backwards, the register holds at each byte the one four-byte pattern that gives the syndrome from there."""
    backwards = _byte_backwards()
    register = syndrome
    for start in range(size - 1, -1, -1):
        register = register << 8 ^ backwards[register >> 24]
        # The burst starts in the first byte, and ends before the last one does, or just after.
        if register & 0xFF and (register >> 24).bit_count() + (register & 0xFF).bit_count() <= 9:
            pattern = int.from_bytes(register.to_bytes(4, "little"))
            if pattern.bit_length() - (pattern & -pattern).bit_length() < MAX_BURST_BITS:
                flips = _in_field(pattern, start)
                if flips[-1] < 8 * size:
                    yield flips


def corrections(data: bytes, tag_offset: int, thorough: bool = True) -> list[Correction]:
    """One flip, two flips and short bursts that satisfy the CRC, least doubtful first."""
    size = len(data)
    syndrome = tag.syndrome(data, tag_offset)
    if size > MAX_PACKET_BYTES or not syndrome:
        return []
    # The polynomial has the factor x + 1, so a syndrome tells an odd number of flips from an even one.
    share = 8 * size / 2**31
    if flips := single_flip(syndrome, size, tag_offset):
        found = {flips: share}
    elif not thorough:
        return []
    else:
        found = {burst: share * 2.0 ** (burst[-1] - burst[0] - 2) for burst in _bursts(syndrome, size)}
        if syndrome.bit_count() % 2 == 0:
            for pair in _pairs(syndrome, size, tag_offset):
                found[pair] = min(found.get(pair, 1.0), share * 4 * size)
    ranked = sorted(Correction(doubt, flips) for flips, doubt in found.items())[:MAX_CORRECTIONS]
    # The CRC does not cover its own field, so a pattern that was worked out as if it did is void there.
    return [each for each in ranked if not tag.syndrome(flipped(data, each.flips), tag_offset)]
