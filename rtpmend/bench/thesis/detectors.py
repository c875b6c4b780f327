"""The detectors that the thesis compares with its own: syntax checks, and the difference between frames."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtpmend.bench.scores import Array, Plane, block_means
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import SliceParser


class Syntax(NamedTuple):
    """Of a damaged slice. The maps are of the picture's macroblocks."""

    in_slice: Array
    reached: Array  # by the damage: those from the first flipped bit on, which only the bench knows
    rejected: Array  # those from the first check that fails
    valid: bool


def check_syntax(sets: ParameterSets, sent: bytes, arrived: bytes) -> Syntax:
    header = sets.header(sent)
    parser = SliceParser(header.sps)
    addresses = parser.parsed(parser.parse(sent, header, intact=True).count).copy()
    first_flip = 8 * len(sent) - (int.from_bytes(sent) ^ int.from_bytes(arrived)).bit_length()
    spared = np.count_nonzero(
        np.maximum.accumulate(parser.escaped_bits(parser.macroblocks["end_bit"][addresses])) <= first_flip
    )
    accepted = 0
    valid = False
    try:
        claimed = sets.header(arrived)
        fits = claimed.picture_key == header.picture_key and claimed.first_mb_in_slice == header.first_mb_in_slice
        if fits and parser.supports(claimed.sps, claimed):  # the other slice tells a decoder as much
            valid, accepted, *_ = parser.parse(arrived, claimed, exact=True)
    except InputError:
        pass

    def from_the(index: int) -> Array:
        return np.isin(np.arange(parser.mb_count), addresses[index:]).reshape(-1, parser.width_mbs)

    return Syntax(from_the(0), from_the(int(spared) * (first_flip >= header.data_bit)), from_the(accepted), valid)


def frame_difference(picture: Plane, previous: Plane) -> Array:
    """For each macroblock, the highest threshold at which two of its four 8x8 blocks would vote against it.

    A block votes if both its mean difference from the picture before, and the mean step across its borders in that
    difference, are above the threshold.
    """
    difference = picture.astype(np.int32) - previous
    means = block_means(np.abs(difference), 8)
    steps = np.zeros_like(means)
    borders = np.zeros_like(means)
    for plane, sums, counts in ((difference, steps, borders), (difference.T, steps.T, borders.T)):
        across = np.abs(plane[8::8] - plane[7:-1:8]).reshape(len(sums) - 1, -1, 8).mean(axis=2)
        for side in (slice(1, None), slice(None, -1)):
            sums[side] += across
            counts[side] += 1
    votes = np.minimum(means, steps / borders)
    rows, columns = picture.shape[0] // 16, picture.shape[1] // 16
    return np.sort(votes.reshape(rows, 2, columns, 2).swapaxes(1, 2).reshape(rows, columns, 4))[..., 2]
