"""Follows the places from which decoding becomes exact without an IDR picture.

A CRA picture makes every picture exact that is not shown before it. A recovery point (D.3.8) does the same for the
pictures from some later order count on, which is how intra refresh is announced.
"""

from __future__ import annotations

from typing import NamedTuple

from wire.h265 import nal
from wire.h265.sei import recovery_point
from wire.h265.slice_header import SliceHeader

MAX_REFRESHES = 6  # the last two that are complete, and four under way


def refresh_length(header: SliceHeader, sei: tuple[bytes, ...]) -> int | None:
    """In order counts, if the picture starts a refresh.

    With temporal vector prediction a recovery point is not believed: encoders refresh the pixels, but not the vectors.
    """
    if header.nal_unit_type == nal.CRA:
        return 0
    if header.is_irap or header.sps.sps_temporal_mvp_enabled_flag:
        return None
    points = filter(None, map(recovery_point, sei))
    return next((max(point.recovery_poc_cnt, 0) for point in points if point.exact_match_flag), None)


class Refresh(NamedTuple):
    start: int  # the number of the picture that began it
    order: int  # of the first picture that is exact


def covering(refreshes: tuple[Refresh, ...], order: int) -> int | None:
    """Where the latest refresh began that makes a picture with this order count exact."""
    return next((each.start for each in reversed(refreshes) if order >= each.order), None)
