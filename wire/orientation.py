"""The video-orientation header extension (3GPP TS 26.114, 7.4.5), by which a phone says how it is held."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from wire import rtp

_EXTMAP = re.compile(r"([0-9]{1,3})(?:/(\w+))?\s+urn:3gpp:video-orientation(:6)?(?:\s.*)?", re.IGNORECASE)
_FLIP_BIT = 0x04
_FINE_STEPS = 16  # in a quarter turn


class Orientation(NamedTuple):
    """What makes a picture upright: first the turn, and then the mirroring."""

    rotation: int = 0  # degrees clockwise: 0, 90, 180 or 270
    mirrored: bool = False  # left to right

    @property
    def swaps_sides(self) -> bool:
        return self.rotation % 180 != 0


UPRIGHT = Orientation()


class OrientationExtension(NamedTuple):
    id: int
    is_fine: bool = False  # the variant with 64 steps, which are rounded to quarter turns

    def read(self, packet: bytes) -> Orientation | None:
        for element_id, offset, length in rtp.extension_elements(packet):
            if element_id == self.id and length == 1:
                byte = packet[offset]
                quarters = byte & 3
                if self.is_fine and byte >> 4 >= _FINE_STEPS // 2:
                    quarters += 1
                return Orientation(rotation=90 * (quarters % 4), mirrored=bool(byte & _FLIP_BIT))
        return None


def from_extmaps(values: Iterable[str]) -> tuple[OrientationExtension, ...]:
    """From an SDP's `a=extmap` lines (RFC 8285, 8). An offer may name both variants, and the sender use either."""
    found = {
        int(match[1]): bool(match[3])
        for match in map(_EXTMAP.fullmatch, values)
        if match and 0 < int(match[1]) < 256 and (match[2] or "").lower() != "inactive"
    }
    return tuple(OrientationExtension(*each) for each in found.items())[:2]
