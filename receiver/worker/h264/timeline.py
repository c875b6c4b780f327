"""Picture order counts, made never to start again."""

from __future__ import annotations

from wire.copying import copy_of_fields, shallow_copy
from wire.h264.poc import PictureOrder
from wire.h264.slice_header import SliceHeader, SliceKind


class Timeline:
    def __init__(self) -> None:
        self.is_reordered = False  # B pictures have been seen
        self.latest = 0  # the greatest time so far
        self.stride = 2  # from one latest to the next
        self.started_again = False  # with the picture counted last
        self._order = PictureOrder()
        self._origin = 0

    def copy(self) -> Timeline:
        twin = shallow_copy(self)
        twin._order = copy_of_fields(self._order)
        return twin

    def peek(self, header: SliceHeader) -> int:
        return self._origin + copy_of_fields(self._order).count(header)

    def count(self, header: SliceHeader, after_loss: bool = False) -> int:
        order = self._order.count(header)
        self.is_reordered |= header.kind == SliceKind.B
        # After a loss, a P picture that seems to go back has lost its IDR picture, or its count has wrapped.
        went_back = after_loss and header.kind != SliceKind.B and self._origin + order <= self.latest
        self.started_again = header.idr or header.has_mmco5 or went_back
        if self.started_again:
            self._origin = self.latest + self.stride - order
        elif self._origin + order > self.latest:
            self.stride = self._origin + order - self.latest
        self.latest = max(self.latest, self._origin + order)
        return self._origin + order
