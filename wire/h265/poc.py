"""Picture order counts (8.3.1)."""

from __future__ import annotations

from dataclasses import dataclass

from wire.h265 import nal
from wire.h265.slice_header import SliceHeader

_NEVER_ANCHORS = nal.LEADING_TYPES | nal.SUB_LAYER_NON_REFERENCE_TYPES


@dataclass(slots=True)
class PictureOrder:
    """What one picture's count passes on to the next. Use copy.copy to try a header without effect."""

    previous: int | None = None  # of prevTid0Pic; None at the start, and after an end of sequence

    def starts_sequence(self, header: SliceHeader) -> bool:
        """NoRaslOutputFlag, for the next picture: no earlier picture is kept."""
        return header.is_irap and (header.nal_unit_type != nal.CRA or self.previous is None)

    def count(self, header: SliceHeader) -> int:
        """PicOrderCntVal of the next picture in decoding order."""
        order = header.slice_pic_order_cnt_lsb
        if self.previous is not None and not self.starts_sequence(header):
            order = nearest_order(order, self.previous, header.sps.max_pic_order_cnt_lsb)
        if self.previous is None or is_anchor(header):
            self.previous = order
        return order


def is_anchor(header: SliceHeader) -> bool:
    """Whether later counts are reckoned from this picture's."""
    return header.temporal_id == 0 and header.nal_unit_type not in _NEVER_ANCHORS


def nearest_order(lsb: int, near: int, period: int) -> int:
    """The count with these low bits that is nearest to `near` (8-1)."""
    ahead = (lsb - near) % period
    return near + ahead if ahead <= period // 2 else near + ahead - period
