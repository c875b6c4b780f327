"""Splits H.265 that has no timestamps, as in an Annex B file, into frames."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from sender.elementary import ElementaryFrame
from wire.h265 import nal as h265
from wire.h265.parameter_sets import ParameterSets
from wire.h265.poc import PictureOrder
from wire.h265.sei import recovery_point

_BEFORE_A_PICTURE = (*h265.PARAMETER_SET_TYPES, h265.AUD, h265.PREFIX_SEI, *range(41, 45))  # 7.4.2.4.4


def frames(nals: Iterable[bytes]) -> Iterator[ElementaryFrame]:
    """What cannot be parsed is passed on all the same, with the picture before it."""
    sets = ParameterSets()
    order = PictureOrder()
    frame = None
    leading: list[bytes] = []
    for nal in nals:
        kind = h265.nal_type(nal)
        if kind in _BEFORE_A_PICTURE:
            sets.add(nal)
            leading.append(nal)
            continue
        if kind == h265.END_OF_SEQUENCE:
            order = PictureOrder()
        header = sets.glance(nal)
        if header and header.first_slice_segment_in_pic_flag:
            if frame:
                yield frame
            recovers = any(recovery_point(each) for each in leading if h265.nal_type(each) == h265.PREFIX_SEI)
            frame = ElementaryFrame(
                resets_order=order.starts_sequence(header),
                order_count=order.count(header),
                reorder_depth=header.sps.sps_max_num_reorder_pics,
                keyframe=header.is_irap or recovers,
            )
        if frame:
            frame.nals += [*leading, nal]
            leading = []
    if frame:
        yield frame
