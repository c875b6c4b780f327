"""Video usability information (E.2.1)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from wire.bits import BitReader
from wire.vui import UNSPECIFIED, appearance_fields


@dataclass(frozen=True, slots=True)
class Vui:
    sample_aspect_ratio: Fraction | None = None
    video_full_range_flag: bool = False
    colour_primaries: int = UNSPECIFIED
    transfer_characteristics: int = UNSPECIFIED
    matrix_coefficients: int = UNSPECIFIED
    field_seq_flag: bool = False
    frame_rate: Fraction | None = None


def vui_fields(reader: BitReader, max_sub_layers: int) -> Iterator[tuple[str, object]]:
    """By name, as they are read, so that what precedes a fault can be kept."""
    yield from appearance_fields(reader)
    reader.flag()  # neutral_chroma_indication_flag
    yield "field_seq_flag", reader.flag()
    reader.flag()  # frame_field_info_present_flag
    if reader.flag():  # default_display_window_flag
        for _ in range(4):
            reader.ue("def_disp_win_offset")
    if reader.flag():  # vui_timing_info_present_flag
        num_units_in_tick = reader.u(32)
        time_scale = reader.u(32)
        if num_units_in_tick and time_scale:
            yield "frame_rate", Fraction(time_scale, num_units_in_tick)
        if reader.flag():
            reader.ue("vui_num_ticks_poc_diff_one_minus1")
        if reader.flag():
            _skip_hrd_parameters(reader, max_sub_layers)
    if reader.flag():  # bitstream_restriction_flag
        reader.u(3)
        for _ in range(5):
            reader.ue("a bitstream restriction")


def _skip_hrd_parameters(reader: BitReader, max_sub_layers: int) -> None:
    """E.2.2 and E.2.3."""
    kinds = reader.u(2).bit_count()  # for NAL units, and for slices alone
    has_sub_pictures = False
    if kinds:
        has_sub_pictures = reader.flag()
        reader.u(46 if has_sub_pictures else 23)  # scales, and lengths of fields in SEI messages
    for _ in range(max_sub_layers):
        is_low_delay = False
        if reader.flag() or reader.flag():  # fixed_pic_rate_general_flag, fixed_pic_rate_within_cvs_flag
            reader.ue("elemental_duration_in_tc_minus1")
        else:
            is_low_delay = reader.flag()
        buffers = 1 if is_low_delay else reader.ue("cpb_cnt_minus1", 31) + 1
        for _ in range(kinds * buffers):
            for _ in range(4 if has_sub_pictures else 2):
                reader.ue("a bit rate or buffer size")
            reader.flag()  # cbr_flag
