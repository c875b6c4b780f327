"""How the light has changed from one picture to the next, as by a step of the exposure, flicker or a fade.

A sample of macroblocks is matched with their means taken away, so that the change does not mislead the search. The
levels at the two ends of each match then give a tone curve.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from receiver.worker.conceal.arrays import SIDE_ACROSS, SIDE_DOWN, Bytes, Floats, Motion, Picture
from receiver.worker.conceal.lanes import LANE_NUMBERS, LANES, distance, fill, is_at_most, load, pixel, total
from receiver.worker.conceal.regions import Region
from wire.jit import inlined, kernel, routine

MAX_SAMPLES = 96  # macroblocks
_LEAST_SAMPLES = 3
_LEAST_SHIFT = 0.5  # levels, in the median macroblock
_MOST_UNEXPLAINED = 0.6  # of that shift, once the curve is applied
_PROBES, _PROBE_TRIES = 11, 128  # macroblocks
_SCATTER = 0.7549, 0.5698  # steps down and across that cover a picture evenly: the plastic number's inverse powers
_MOST_NOISE = 1.5  # levels; a typical shift beyond this, even in both directions, may be a change of contrast
_MAX_STEPS = 16
_BANDS = 16  # of luma levels, each of which gives a point of the curve
_PRIOR_WEIGHT = 0.01  # of all the evidence; a band with less than this keeps to a plain gain
_BLACK = 8.0
_LEVELS = np.arange(256, dtype=np.float32)
# The columns of a sample: the means of Y, Cb and Cr before, the same now, and how far to rely on the match.
_BEFORE, _NOW, _WEIGHT = 0, 3, 6


class Lighting(NamedTuple):
    tables: tuple[Bytes, ...]  # for Y, Cb and Cr: the new level for each old one
    shift: float  # of luma, on average

    def applied(self, picture: Picture) -> Picture:
        luma, cb, cr = planes = [np.empty_like(plane) for plane in picture[:3]]
        for table, plane, result in zip(self.tables, picture[:3], planes, strict=True):
            _look_up(table.reshape(1, -1), plane, result)
        return Picture(luma, cb, cr, picture.height, picture.width)

    def scaled(self, factor: float) -> Lighting:
        """So many times the change."""
        tables = (np.clip(np.rint(_LEVELS + factor * (table - _LEVELS)), 0, 255) for table in self.tables)
        return Lighting(tuple(table.astype(np.uint8) for table in tables), factor * self.shift)


def stated(weights: Sequence[tuple[float, float]]) -> Lighting:
    """From the gain and offset that a slice header gives each of Y, Cb and Cr (H.264, 8.4.2.3)."""
    tables = tuple(
        np.clip(np.floor(_LEVELS * gain + 0.5) + offset, 0, 255).astype(np.uint8) for gain, offset in weights
    )
    return Lighting(tables, shift=float(tables[0][128]) - 128)


@kernel
def _look_up(table: Bytes, plane: Bytes, result: Bytes) -> None:
    """numpy's `take` would first widen every pixel to an index."""
    for row in range(plane.shape[0]):
        for column in range(plane.shape[1]):
            result[row, column] = pixel(table, 0, pixel(plane, row, column))


@inlined
def _sum(plane: Bytes, y: int, x: int, size: int) -> float:
    summed = 0
    for row in range(y, y + size):
        for column in range(x, x + size):
            summed += pixel(plane, row, column)
    return 1.0 * summed


@inlined
def _is_clipped(picture: Picture, past: Picture, y: int, x: int) -> bool:
    """A burnt-out sky or a black border stays as it is in any light."""
    now, before = picture.luma[y + 8, x + 8], past.luma[y + 8, x + 8]
    return bool(abs(1.0 * now - before) <= 1 and (now >= 253 or 234 <= now <= 236 or now <= 17))


@routine
def _mismatch(picture: Picture, past: Picture, y: int, x: int, v: int, u: int) -> float:
    """The mean absolute difference of two macroblocks, less their means. Every other row will do."""
    if not (0 <= y + v <= past.height - 16 and 0 <= x + u <= past.width - 16):
        return 1e9
    sums = fill(0)
    for row in range(0, 16, 2):
        sums = sums + (load(picture.luma, y + row, x) - load(past.luma, y + v + row, x + u))
    shift = total(sums) / 128
    sums = fill(0)
    for row in range(0, 16, 2):
        sums = sums + distance(load(picture.luma, y + row, x) - load(past.luma, y + v + row, x + u), shift)
    return total(sums) / 128


@routine
def _search(picture: Picture, past: Picture, y: int, x: int, motion: Motion, hints: Motion) -> tuple[int, int, float]:
    """Flat blocks match anywhere, and there the level may differ, so a move must pay well."""
    v, u, least = 0, 0, 0.8 * _mismatch(picture, past, y, x, 0, 0) - 0.1
    for field in (motion, hints):
        if field.origins[y // 8, x // 8]:
            across, down = round(field.vectors[y // 8, x // 8, 0] / 4), round(field.vectors[y // 8, x // 8, 1] / 4)
            cost = _mismatch(picture, past, y, x, down, across)
            if cost < least:
                v, u, least = down, across, cost
    stride = 4
    for _ in range(_MAX_STEPS):
        centre_v, centre_u = v, u
        for side in range(4):
            down, across = centre_v + stride * SIDE_DOWN[side], centre_u + stride * SIDE_ACROSS[side]
            cost = _mismatch(picture, past, y, x, down, across)
            if cost < 0.95 * least:
                v, u, least = down, across, cost
        if v == centre_v and u == centre_u:
            stride //= 2
        if not stride:
            break
    return v, u, _mismatch(picture, past, y, x, v, u)


@kernel
def sample(
    picture: Picture, past: Picture, known: Bytes, motion: Motion, hints: Motion, samples: Floats, bands: Floats
) -> int:
    """Fills rows of `samples`, and returns how many. Each band gets its weight, and weighted sums before and now."""
    rows, columns = known.shape
    available = 0
    for row in range(rows):
        for column in range(columns):
            available += known[row, column] and not _is_clipped(picture, past, 16 * row, 16 * column)
    count = seen = 0
    bands[:] = 0
    for address in range(rows * columns):
        y, x = 16 * (address // columns), 16 * (address % columns)
        if not known[address // columns, address % columns] or _is_clipped(picture, past, y, x):
            continue
        seen += 1
        if seen * len(samples) <= count * available or count == len(samples):
            continue
        v, u, mismatch = _search(picture, past, y, x, motion, hints)
        weight = 1 / (mismatch + 2)
        before = now = 0.0
        for cell in range(4):
            top, left = y + 8 * (cell >> 1), x + 8 * (cell & 1)
            old, new = _sum(past.luma, top + v, left + u, 8) / 64, _sum(picture.luma, top, left, 8) / 64
            # Banding by either level alone would make mere mismatch look like a loss of contrast.
            band = int((old + new) * _BANDS / 512)
            bands[band, 0] += weight
            bands[band, 1] += weight * old
            bands[band, 2] += weight * new
            before, now = before + old / 4, now + new / 4
        samples[count, _BEFORE], samples[count, _NOW], samples[count, _WEIGHT] = before, now, weight
        for index, old_plane, new_plane in ((1, past.cb, picture.cb), (2, past.cr, picture.cr)):
            samples[count, _BEFORE + index] = _sum(old_plane, (y + v) // 2, (x + u) // 2, 8) / 64
            samples[count, _NOW + index] = _sum(new_plane, y // 2, x // 2, 8) / 64
        count += 1
    return count


@inlined
def _median(values: Floats, row: int, count: int) -> float:
    """The upper one, of up to sixteen."""
    lanes, counted = load(values, row, 0), is_at_most(load(LANE_NUMBERS, 0, 0), count - 1)
    median = 1e9
    for index in range(count):
        if total(is_at_most(lanes, values[row, index]) * counted) > count // 2:
            median = min(median, values[row, index])
    return median


@kernel
def _probe(
    picture: Picture, past: Picture, known: Bytes, motion: Motion, hints: Motion, found: Floats
) -> tuple[int, float, float, float]:
    rows, columns = known.shape
    count = 0
    for step in range(_PROBE_TRIES):
        row, column = int((0.5 + step * _SCATTER[0]) % 1 * rows), int((0.5 + step * _SCATTER[1]) % 1 * columns)
        y, x = 16 * row, 16 * column
        if known[row, column] and not _is_clipped(picture, past, y, x):
            v, u, mismatch = _search(picture, past, y, x, motion, hints)
            shift = (_sum(picture.luma, y, x, 16) - _sum(past.luma, y + v, x + u, 16)) / 256
            found[0, count], found[1, count], found[2, count] = shift, abs(shift), abs(shift) + mismatch
            count += 1
            if count == _PROBES:
                break
    return count, _median(found, 0, count), _median(found, 1, count), _median(found, 2, count)


class Probe(NamedTuple):
    """Medians over a few scattered macroblocks and their best matches, in levels."""

    macroblocks: int
    shift: float
    size_of_shift: float
    distance: float  # the shift's size, and the mismatch that is left without it

    @property
    def is_plainly_steady(self) -> bool:
        return self.macroblocks == _PROBES and abs(self.shift) < _LEAST_SHIFT and self.size_of_shift < _MOST_NOISE

    @property
    def unexplained(self) -> float:
        """0 if too few macroblocks are known to tell."""
        return self.distance if self.macroblocks > _PROBES // 2 else 0.0


def probe(picture: Picture, past: Picture, known: Region, motion: Motion, hints: Motion) -> Probe:
    """A tenth of the work of `change`, and usually enough."""
    return Probe(*_probe(picture, past, known.view(np.uint8), motion, hints, _PROBED))


def _typical(differences: Floats) -> float:
    return float(np.sort(np.abs(differences))[len(differences) // 2])


def _tone_curve(bands: Floats) -> Floats:
    """A gain, bent to pass through the bands that have enough evidence."""
    weights, before, now = bands[bands[:, 0] > 0].T
    before, now = before / weights, now / weights
    unclipped = weights * np.where(np.maximum(before, now) < 235, 1, 0.01)
    gain = (unclipped @ np.maximum(now - _BLACK, 1)) / (unclipped @ np.maximum(before - _BLACK, 1))
    plain = np.clip(_BLACK + gain * (_LEVELS - _BLACK), 0, 255)
    bends = (now - np.interp(before, _LEVELS, plain)) * weights / (weights + _PRIOR_WEIGHT * weights.sum())
    order = np.argsort(before)
    return np.asarray(np.maximum.accumulate(plain + np.interp(_LEVELS, before[order], bends[order])), np.float32)


def _chroma_curve(before: Floats, now: Floats, weights: Floats) -> Floats:
    """A straight line, whose slope stays near 1 unless there are colours enough to tell."""
    weights = weights / weights.sum()
    old, new = weights @ before, weights @ now
    slope = np.sqrt((weights @ (now - new) ** 2 + 4) / (weights @ (before - old) ** 2 + 4))
    return np.asarray(new + slope * (_LEVELS - old), np.float32)


_SAMPLES, _BAND_SUMS = np.zeros((MAX_SAMPLES, 7), np.float32), np.zeros((_BANDS, 3), np.float32)
_PROBED = np.zeros((3, LANES), np.float32)


def change(picture: Picture, past: Picture, known: Region, motion: Motion, hints: Motion) -> Lighting | None:
    """From the `known` macroblocks. None unless one curve explains most of how their levels have moved."""
    if probe(picture, past, known, motion, hints).is_plainly_steady:
        return None
    samples = _SAMPLES[: sample(picture, past, known.view(np.uint8), motion, hints, _SAMPLES, _BAND_SUMS)]
    if len(samples) < _LEAST_SAMPLES:
        return None
    before, now = samples[:, _BEFORE], samples[:, _NOW]
    if (shift := _typical(now - before)) < _LEAST_SHIFT:
        return None
    luma = _tone_curve(_BAND_SUMS)
    left = _typical(now - np.interp(before, _LEVELS, luma).astype(np.float32)) / shift
    if left > _MOST_UNEXPLAINED:
        return None
    chroma = [_chroma_curve(samples[:, _BEFORE + at], samples[:, _NOW + at], samples[:, _WEIGHT]) for at in (1, 2)]
    belief = (1 - left**2) * len(samples) / (len(samples) + 8 * left)
    tables = [np.clip(np.rint(_LEVELS + belief * (curve - _LEVELS)), 0, 255) for curve in (luma, *chroma)]
    return Lighting(tuple(table.astype(np.uint8) for table in tables), float(np.mean(now - before)))
