"""Picture order counts (8.2.1)."""

from __future__ import annotations

from dataclasses import dataclass

from wire.h264.slice_header import SliceHeader


@dataclass(slots=True)
class PictureOrder:
    """What one picture's count passes on to the next. Use a copy to try a header without effect."""

    previous_msb: int = 0
    previous_lsb: int = 0
    previous_frame_num: int = 0
    previous_frame_num_offset: int = 0

    def count(self, header: SliceHeader) -> int:
        """PicOrderCnt of the next picture in decoding order.

        A picture with memory management operation 5 is shown after all before it, like an IDR picture. It gets the
        count that later pictures see, which is 0.
        """
        if header.idr:
            self.previous_msb = self.previous_lsb = self.previous_frame_num = self.previous_frame_num_offset = 0
        offset = self.previous_frame_num_offset
        if header.frame_num < self.previous_frame_num:
            offset += header.sps.max_frame_num
        self.previous_frame_num, self.previous_frame_num_offset = header.frame_num, offset

        if header.sps.pic_order_cnt_type == 0:
            top, bottom = self._from_lsb(header)
        elif header.sps.pic_order_cnt_type == 1:
            top, bottom = _from_cycle(header, offset + header.frame_num)
        else:
            top = bottom = 2 * (offset + header.frame_num) - (header.nal_ref_idc == 0)
        order = min(top, bottom)
        if header.has_mmco5:
            self.previous_msb = self.previous_frame_num = self.previous_frame_num_offset = 0
            self.previous_lsb = top - order
            return 0
        return order

    def _from_lsb(self, header: SliceHeader) -> tuple[int, int]:
        """8.2.1.1. Both counts of a field are its own."""
        lsb, msb, period = header.pic_order_cnt_lsb, self.previous_msb, header.sps.max_pic_order_cnt_lsb
        if self.previous_lsb - lsb >= period // 2:
            msb += period
        elif lsb - self.previous_lsb > period // 2:
            msb -= period
        if header.nal_ref_idc:
            self.previous_msb, self.previous_lsb = msb, lsb
        return msb + lsb, msb + lsb + header.delta_pic_order_cnt_bottom


def _from_cycle(header: SliceHeader, frame_number: int) -> tuple[int, int]:
    """8.2.1.2."""
    sps, offsets = header.sps, header.sps.offset_for_ref_frame
    top = header.delta_pic_order_cnt[0]
    if header.nal_ref_idc == 0:
        frame_number -= 1
        top += sps.offset_for_non_ref_pic
    if offsets and frame_number > 0:
        cycles, place = divmod(frame_number - 1, len(offsets))
        top += cycles * sum(offsets) + sum(offsets[: place + 1])
    bottom = top + sps.offset_for_top_to_bottom_field + header.delta_pic_order_cnt[1]
    if header.field_pic_flag:
        return (bottom, bottom) if header.bottom_field_flag else (top, top)
    return top, bottom
