"""What is known of a flawed picture before it is decoded."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.worker.conceal.stretch import Stretch
from wire.h264.slice_header import SliceHeader


class Piece(NamedTuple):
    """A slice as libavcodec gets it."""

    first_mb: int
    size: int  # macroblocks
    data: bytes


@dataclass
class Findings:
    header: SliceHeader
    sources: NDArray[np.uint8]  # by address: a MacroblockSource, DAMAGED if it is doubtful, or MISSING
    sound: list[Piece] = field(default_factory=list)
    trusted: list[Piece] = field(default_factory=list)  # the starts of flawed slices, as far as they are beyond doubt
    parsed: list[Piece] = field(default_factory=list)  # the same slices, as far as they parse
    whole: list[Piece] = field(default_factory=list)  # the same, with every byte that came
    stretches: list[Stretch] = field(default_factory=list)
    unread: list[Piece] = field(default_factory=list)  # sound slices that did not have to be parsed
    unproven: list[NDArray[np.int32]] = field(default_factory=list)  # addresses: repaired, but perhaps wrongly
    repaired_packets: int = 0
    has_hidden_damage: bool = False  # a slice that passed for sound does not parse


def in_order(*groups: list[Piece]) -> list[bytes]:
    """libavcodec starts a new picture at a slice that goes backwards."""
    return [piece.data for piece in sorted(piece for group in groups for piece in group)]
