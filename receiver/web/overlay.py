"""Each macroblock's source, painted into the picture: that way it is in step on any transport and in any player."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.frame import MacroblockSource

MACROBLOCK = 16
FILL_OPACITY = 112  # of 256
EDGE_OPACITY = 232  # of 256


class Mark(NamedTuple):
    label: str
    colour: str
    meaning: str


LEGEND = {
    MacroblockSource.REPAIRED: Mark("Repaired bits", "#2fd98a", "Flipped bits were put right."),
    MacroblockSource.DAMAGED: Mark("Damaged, kept", "#ff4d42", "Decoded from a packet with flipped bits, and kept."),
    MacroblockSource.SLICE_COPY: Mark("Slice copy", "#f5e642", "Copied from the same place in the last picture."),
    MacroblockSource.MOTION_COPY: Mark("Motion copy", "#ffa21f", "Copied with the motion that the last picture had."),
    MacroblockSource.RECOVERED_MOTION: Mark("Recovered motion", "#3db4ff", "Copied with newly estimated motion."),
    MacroblockSource.DECODER_GUESS: Mark("Decoder's guess", "#d279ff", "Filled in by the decoder's own concealment."),
    MacroblockSource.SPATIAL: Mark("Spatial fill", "#ffffff", "Interpolated from the pixels around it."),
    MacroblockSource.PLUGIN: Mark("Plug-in", "#19e3e3", "Filled in by the function given to --conceal."),
}
# BT.601, from red, green and blue of 0 to 255 to Y, Cb and Cr at full range.
_MATRIX = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]])


def _palette(full_range: bool) -> NDArray[np.uint16]:
    """A row for each plane, and a column for each value that a macroblock's byte can have."""
    colours = np.zeros((3, 256))
    for source, mark in LEGEND.items():
        colours[:, source] = _MATRIX @ list(bytes.fromhex(mark.colour[1:]))
    scale = (1, 1, 1) if full_range else (219 / 255, 224 / 255, 224 / 255)
    offset = (0, 128, 128) if full_range else (16, 128, 128)
    return np.clip(np.rint(colours.T * scale + offset), 0, 255).T.astype(np.uint16)


_PALETTES = {full_range: _palette(full_range) for full_range in (False, True)}


def paint(planes: tuple[NDArray[Any], ...], macroblocks: NDArray[np.uint8], full_range: bool) -> None:
    """Tint and outline, in 8-bit 4:2:0 planes, each macroblock that did not arrive intact."""
    marked_rows = np.flatnonzero(macroblocks.any(axis=1))
    for plane, colours, side in zip(planes, _PALETTES[full_range], (MACROBLOCK, 8, 8), strict=True):
        cell = np.full((side, side), FILL_OPACITY, np.uint16)
        if side == MACROBLOCK:
            cell //= 2  # most of the detail stays visible
            cell[0] = cell[:, 0] = EDGE_OPACITY
        cells = np.tile(cell, macroblocks.shape[1])
        for row in marked_rows:
            band = plane[row * side : (row + 1) * side, : cells.shape[1]]
            sources = macroblocks[row].repeat(side)[: band.shape[1]]
            opacity = np.where(sources == MacroblockSource.INTACT, 0, cells[: band.shape[0], : band.shape[1]])
            band[:] = (band * (256 - opacity) + colours[sources] * opacity) >> 8
