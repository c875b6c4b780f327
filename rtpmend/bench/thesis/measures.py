"""What Ye's detector and Farrugia and Debono's measure of each macroblock's luma.

Both are our reading of the thesis's short descriptions. The results are arrays of (rows, columns, measure).
"""

from __future__ import annotations

import numpy as np

from rtpmend.bench.scores import Array, Plane, block_means

_NEIGHBOURS = [(down, across) for down in range(3) for across in range(3) if (down, across) != (1, 1)]
_PATTERNS = 1 << len(_NEIGHBOURS)


def _neighbours(values: Array) -> list[Array]:
    """The eight round each place. Beyond the edge they are mirrored, so a place is never its own neighbour."""
    padded = np.pad(values, 1, mode="reflect")
    rows, columns = values.shape
    return [padded[down : down + rows, across : across + columns] for down, across in _NEIGHBOURS]


def _grouped(values: Array, size: int) -> Array:
    """(rows, columns, size * size): the values of each square of that side."""
    rows, columns = values.shape[0] // size, values.shape[1] // size
    return values.reshape(rows, size, columns, size).swapaxes(1, 2).reshape(rows, columns, -1)


def _along_blocks(lines: Array, size: int) -> Array:
    """From a value for each pixel of each border, the mean for each block's part of it."""
    return np.asarray(lines.reshape(len(lines), -1, size).mean(axis=2))


def _above_and_below(borders: Array) -> Array:
    """For each block, the mean of its two horizontal borders. At the picture's edge, the one counts for both."""
    padded = np.pad(borders, ((1, 1), (0, 0)), mode="edge")
    return np.asarray((padded[:-1] + padded[1:]) / 2)


def _steps(luma: Array, size: int) -> Array:
    """The mean step across each horizontal border between blocks."""
    return _along_blocks(np.abs(luma[size::size] - luma[size - 1 : -1 : size]), size)


def _border_step(luma: Array, size: int) -> Array:
    return np.asarray((_above_and_below(_steps(luma, size)) + _above_and_below(_steps(luma.T, size)).T) / 2)


def _out_of_range(luma: Array) -> Array:
    """How far, on average, its samples lie outside the range of the eight macroblocks round it."""
    samples = _grouped(luma, 16)
    lowest = np.min(_neighbours(samples.min(axis=2)), axis=0)[..., None]
    highest = np.max(_neighbours(samples.max(axis=2)), axis=0)[..., None]
    return np.asarray(np.abs(samples - samples.clip(lowest, highest)).mean(axis=2))


def _sobel(luma: Array) -> Array:
    """The response across its horizontal borders, on the row at either side of each, in grey levels."""
    padded = np.pad(luma, ((0, 0), (1, 1)), mode="edge")
    smooth = (padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]) / 4
    response = (np.abs(smooth[16::16] - smooth[14:-2:16]) + np.abs(smooth[17::16] - smooth[15:-1:16])) / 2
    return _above_and_below(_along_blocks(response, 16))


def _broken_edges(luma: Array) -> Array:
    """The strength of the edges that reach it from above and below, and do not carry on within a pixel either way."""
    padded = np.pad(luma, ((0, 0), (1, 1)), mode="edge")
    edges = np.abs(padded[:, 2:] - padded[:, :-2]) / 2
    padded = np.pad(edges, ((0, 0), (1, 1)), mode="edge")
    nearby = np.maximum.reduce([padded[:, :-2], edges, padded[:, 2:]])
    from_above = _along_blocks(np.maximum(edges[15:-1:16] - nearby[16::16], 0), 16)
    from_below = _along_blocks(np.maximum(edges[16::16] - nearby[15:-1:16], 0), 16)
    return np.asarray(np.pad(from_above, ((1, 0), (0, 0))) + np.pad(from_below, ((0, 1), (0, 0))))


def ye(picture: Plane) -> Array:
    """Ye and others (2003). It was made for JPEG, so it has no use for the picture before."""
    luma = picture.astype(np.float32)
    broken = (_broken_edges(luma) + _broken_edges(luma.T).T) / 4
    return np.stack([_out_of_range(luma), _sobel(luma), _sobel(luma.T).T, broken], axis=2)


def _inner_step(luma: Array) -> Array:
    """The mean step across the three horizontal borders between its 4x4 blocks."""
    return np.asarray(np.mean([_along_blocks(np.abs(luma[at::16] - luma[at - 1 :: 16]), 16) for at in (4, 8, 12)], 0))


def _pattern_counts(picture: Plane) -> Array:
    """Each macroblock's histogram of local binary patterns: which of a sample's neighbours are at least as bright."""
    patterns = np.zeros(picture.shape, np.int64)
    for bit, neighbour in enumerate(_neighbours(picture)):
        patterns += (neighbour >= picture) << bit
    grouped = _grouped(patterns, 16)
    offsets = _PATTERNS * np.arange(grouped[..., 0].size).reshape(*grouped.shape[:2], 1)
    return np.bincount((grouped + offsets).ravel(), minlength=_PATTERNS * offsets.size).reshape(*grouped.shape[:2], -1)


def farrugia_debono(picture: Plane, previous: Plane) -> Array:
    """Farrugia and Debono (2008). Texture is consistent as far as its patterns are those of the picture before."""
    luma = picture.astype(np.float32)
    small_steps = _grouped(_border_step(luma, 4), 4)
    difference = np.abs(luma - previous)
    features = [
        _border_step(luma, 16),
        small_steps.mean(axis=2),
        small_steps.std(axis=2),
        _inner_step(luma.T).T,
        _inner_step(luma),
        block_means(difference),
        _grouped(difference, 16).std(axis=2),
        np.minimum(_pattern_counts(picture), _pattern_counts(previous)).sum(axis=2) / 16**2,
    ]
    return np.stack(features, axis=2).astype(np.float32)
