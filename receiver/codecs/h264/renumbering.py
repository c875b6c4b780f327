"""Makes a coded video sequence begin in the middle of the sender's, by rewriting the slice headers that follow.

frame_num and the order count start from 0 at an IDR picture (7.4.3), so both are moved. Pictures before the new start
are not in the decoder: a list that names one gets the IDR picture in its place, and a command to forget one is dropped.
"""

from __future__ import annotations

from dataclasses import replace

from wire.h264.references import ListModification, MarkingOperations
from wire.h264.slice_header import SliceHeader

_SUBTRACT, _ADD, _LONG_TERM = 0, 1, 2  # modification_of_pic_nums_idc (Table 7-7)
_FORGET_SHORT_TERM, _MAKE_LONG_TERM = 1, 3  # memory_management_control_operation (Table 7-9)


class Renumbering:
    """`frame_num` and `order_lsb` are the sender's for the new start. `left_out` references directly follow it."""

    def __init__(self, frame_num: int, order_lsb: int, left_out: int = 0) -> None:
        self._frame_num = frame_num  # of the latest picture
        self._order_lsb = order_lsb
        self._left_out = left_out
        self._place = 0  # of the latest picture: its frame_num since the start, unwrapped

    def apply(self, header: SliceHeader) -> SliceHeader:
        """For each slice after the start, in decoding order."""
        sps = header.sps
        self._place += (header.frame_num - self._frame_num) % sps.max_frame_num
        self._frame_num = header.frame_num
        moved = replace(
            header,
            frame_num=self._new_place(self._place) % sps.max_frame_num,
            pic_order_cnt_lsb=(header.pic_order_cnt_lsb - self._order_lsb) % sps.max_pic_order_cnt_lsb,
        )
        if not header.field_pic_flag:
            moved.ref_pic_list_modification_l0 = self._list(header.ref_pic_list_modification_l0, sps.max_frame_num)
            moved.ref_pic_list_modification_l1 = self._list(header.ref_pic_list_modification_l1, sps.max_frame_num)
            moved.memory_management = self._marking(header.memory_management)
        return moved

    def _new_place(self, place: int) -> int:
        return max(place - self._left_out, 0)

    def _new_distance(self, distance: int) -> int:
        """From the latest picture back to one of its references."""
        return self._new_place(self._place) - self._new_place(self._place - distance)

    def _list(self, steps: ListModification, period: int) -> ListModification:
        """Each step counts from the picture that the one before named (8.2.4.3.1)."""
        if steps is None:
            return None
        new_steps = []
        distance = new_distance = 0
        is_changed = False
        for idc, argument in steps:
            if idc == _LONG_TERM:
                new_steps.append((idc, argument))
                continue
            distance = (distance + (argument + 1 if idc == _SUBTRACT else -argument - 1)) % period
            step = self._new_distance(distance) - new_distance
            new_distance += step
            is_changed |= new_distance != distance
            new_steps.append((_ADD, -step - 1) if step < 0 else (_SUBTRACT, (step - 1) % period))
        return tuple(new_steps) if is_changed else steps

    def _marking(self, operations: MarkingOperations) -> MarkingOperations:
        if not operations:
            return operations
        kept = []
        for operation, *arguments in operations:
            if operation in (_FORGET_SHORT_TERM, _MAKE_LONG_TERM):
                distance = arguments[0] + 1
                place = self._place - distance
                if place < 0 or 0 < place <= self._left_out:
                    continue
                arguments[0] = self._new_distance(distance) - 1
            kept.append((operation, *arguments))
        return tuple(kept) or None
