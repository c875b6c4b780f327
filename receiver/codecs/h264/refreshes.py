"""Follows recovery points (D.2.8), with which open groups of pictures and intra refresh do without IDR pictures.

One promises that decoding from its picture on is exact from a later picture on, in display order.
"""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.codec import Header
from wire.h264.sei import recovery_point

MAX_UNDER_WAY = 4  # x264 has one at a time


def recovery_frames(sei: tuple[bytes, ...]) -> int | None:
    """How many reference frames the refresh takes. A promise of only a near match is none."""
    points = filter(None, map(recovery_point, sei))
    return next((point.recovery_frame_cnt for point in points if point.exact_match_flag), None)


class _UnderWay(NamedTuple):
    start: int  # the number of the picture that began it
    frame_num: int  # of that picture
    frames: int

    def ends_with(self, header: Header) -> bool:
        elapsed = (header.frame_num - self.frame_num) % header.frame_num_period
        return not self.frames or (header.is_reference and elapsed >= self.frames)


class _Complete(NamedTuple):
    start: int
    order: int  # of the first picture that is exact


class Refreshes(NamedTuple):
    under_way: tuple[_UnderWay, ...] = ()
    complete: tuple[_Complete, ...] = ()  # the last two, since leading pictures fall under the one before

    def after(self, number: int, header: Header, sei: tuple[bytes, ...]) -> Refreshes:
        if header.is_keyframe:
            return Refreshes()
        under_way, complete = self
        if header.resets_order:
            complete = tuple(each._replace(order=0) for each in complete)
        if header.starts_refresh:
            under_way = (*under_way, _UnderWay(number, header.frame_num, recovery_frames(sei) or 0))[-MAX_UNDER_WAY:]
        if ended := [each for each in under_way if each.ends_with(header)]:
            complete = (*complete[-1:], _Complete(ended[-1].start, header.order))
            under_way = tuple(each for each in under_way if each not in ended)
        return Refreshes(under_way, complete)

    def covering(self, order: int) -> int | None:
        """Where the latest refresh began that makes a picture with this order count exact."""
        for each in reversed(self.complete):
            if order >= each.order:
                return each.start
        return None
