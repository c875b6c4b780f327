"""The long-term reference pictures of a slice header (7.3.6.1, 7.4.7.1)."""

from __future__ import annotations

from typing import NamedTuple

from wire.bits import BitReader, BitWriter
from wire.errors import MalformedError
from wire.h265.short_term import MAX_REFERENCES
from wire.h265.sps import Sps


class LongTermPicture(NamedTuple):
    poc_lsb_lt: int
    used_by_curr_pic: bool
    delta_poc_msb_cycle_lt: int | None = None  # DeltaPocMsbCycleLt, which is summed; None if the low bits suffice
    lt_idx_sps: int | None = None  # if it is one of the SPS's. Those come first.


def index_bits(count: int) -> int:
    """Ceil(Log2(count))."""
    return max(count - 1, 0).bit_length()


def read_long_term_pictures(reader: BitReader, sps: Sps) -> tuple[LongTermPicture, ...]:
    listed = sps.long_term_ref_pics
    from_sps = reader.ue("num_long_term_sps", len(listed)) if listed else 0
    count = from_sps + reader.ue("num_long_term_pics", MAX_REFERENCES)
    pictures = []
    cycle = 0
    for place in range(count):
        index = None
        if place < from_sps:
            index = reader.u(index_bits(len(listed)))
            if index >= len(listed):
                raise MalformedError("lt_idx_sps names no picture")
            lsb, is_used = listed[index]
        else:
            lsb = reader.u(sps.order_lsb_bits)
            is_used = reader.flag()
        if place == from_sps:
            cycle = 0
        has_msb = reader.flag()
        if has_msb:
            cycle += reader.ue("delta_poc_msb_cycle_lt", 1 << 32 - sps.order_lsb_bits)
        pictures.append(LongTermPicture(lsb, is_used, cycle if has_msb else None, index))
    return tuple(pictures)


def write_long_term_pictures(writer: BitWriter, pictures: tuple[LongTermPicture, ...], sps: Sps) -> None:
    """Among the SPS's pictures, and among the others, the cycles must not fall."""
    from_sps = sum(1 for each in pictures if each.lt_idx_sps is not None)
    if sps.long_term_ref_pics:
        writer.ue(from_sps)
    writer.ue(len(pictures) - from_sps)
    cycle = 0
    for place, each in enumerate(pictures):
        if each.lt_idx_sps is not None:
            writer.u(index_bits(len(sps.long_term_ref_pics)), each.lt_idx_sps)
        else:
            writer.u(sps.order_lsb_bits, each.poc_lsb_lt)
            writer.flag(each.used_by_curr_pic)
        if place == from_sps:
            cycle = 0
        writer.flag(each.delta_poc_msb_cycle_lt is not None)
        if each.delta_poc_msb_cycle_lt is not None:
            writer.ue(each.delta_poc_msb_cycle_lt - cycle)
            cycle = each.delta_poc_msb_cycle_lt
