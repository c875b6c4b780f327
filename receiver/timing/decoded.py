"""A decoded picture on its way to display."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from receiver.codecs.coded import Loss
from receiver.frame import LAST_SOURCE, MacroblockSource, worst_source
from receiver.layout import Layout, Planes
from receiver.timing.picture import Picture


class Buffer(Protocol):
    """Memory that the worker has written to. It stays ours for as long as something refers to it."""

    layout: Layout
    planes: Planes
    samples: NDArray[Any] | None  # of the luma, if the planes are blank and these were taken instead
    macroblocks: NDArray[np.uint8]


class Pixels(NamedTuple):
    buffer: Buffer
    macroblocks: NDArray[np.uint8]  # a MacroblockSource for each
    worst: int  # the greatest of them
    error: float = 0.0  # the mean square, as `damage.py` estimates it

    @classmethod
    def of(cls, buffer: Buffer) -> Pixels:
        # A copy, so that a worker cannot change the map after it has been checked.
        macroblocks = buffer.macroblocks.copy()
        if (worst := worst_source(macroblocks)) > LAST_SOURCE:
            return cls(buffer, np.minimum(macroblocks, LAST_SOURCE), LAST_SOURCE)
        return cls(buffer, macroblocks, worst)

    @property
    def is_exact(self) -> bool:
        """Provided that its references were."""
        return self.worst <= MacroblockSource.REPAIRED


@dataclass(slots=True, kw_only=True)
class Decoded:
    """The worker's word on its type and order counts here, since only the worker restores damaged headers."""

    picture: Picture
    loss: Loss  # since the last picture that was decoded
    pixels: Pixels
    inherits_damage: bool
    order: int  # goes on rising where the picture order count is reset
    resets_order: bool
    is_keyframe: bool
    is_bidirectional: bool
    is_only_held: bool = False  # see `Trait`; that adds no error
    unidentified: int = 0  # a running count, in decoding order, of pictures with no intact header

    @property
    def is_identified(self) -> bool:
        return self.picture.coded.is_identified
