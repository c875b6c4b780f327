"""Video usability information (E.1.1)."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from wire.bits import BitReader
from wire.errors import MalformedError
from wire.vui import UNSPECIFIED, appearance_fields


@dataclass(frozen=True, slots=True)
class Vui:
    sample_aspect_ratio: Fraction | None = None
    video_full_range_flag: bool = False
    colour_primaries: int = UNSPECIFIED
    transfer_characteristics: int = UNSPECIFIED
    matrix_coefficients: int = UNSPECIFIED
    frame_rate: Fraction | None = None
    fixed_frame_rate_flag: bool = False
    max_num_reorder_frames: int | None = None
    max_dec_frame_buffering: int | None = None


def read_vui(reader: BitReader) -> Vui:
    """Cameras often cut the VUI short or garble its end, so this keeps what comes before a fault."""
    fields: dict[str, Any] = {}
    with contextlib.suppress(MalformedError):
        for name, value in _fields(reader):
            fields[name] = value
    return Vui(**fields)


def _fields(reader: BitReader) -> Iterator[tuple[str, object]]:
    yield from appearance_fields(reader)
    if reader.flag():  # timing_info_present_flag
        num_units_in_tick, time_scale = reader.u(32), reader.u(32)
        if num_units_in_tick and time_scale:
            yield "frame_rate", Fraction(time_scale, 2 * num_units_in_tick)
        yield "fixed_frame_rate_flag", reader.flag()
    nal_hrd, vcl_hrd = _skip_hrd_parameters(reader), _skip_hrd_parameters(reader)
    if nal_hrd or vcl_hrd:
        reader.flag()  # low_delay_hrd_flag
    reader.flag()  # pic_struct_present_flag
    if reader.flag():  # bitstream_restriction_flag
        reader.flag()
        reader.ue("max_bytes_per_pic_denom")
        reader.ue("max_bits_per_mb_denom")
        reader.ue("log2_max_mv_length_horizontal")
        reader.ue("log2_max_mv_length_vertical")
        reorder, buffering = reader.ue("max_num_reorder_frames", 16), reader.ue("max_dec_frame_buffering", 16)
        yield "max_num_reorder_frames", reorder
        yield "max_dec_frame_buffering", buffering


def _skip_hrd_parameters(reader: BitReader) -> bool:
    """E.1.2, with the flag before it. Returns that flag."""
    if not reader.flag():
        return False
    count = reader.ue("cpb_cnt_minus1", 31) + 1
    reader.u(8)
    for _ in range(count):
        reader.ue("bit_rate_value_minus1")
        reader.ue("cpb_size_value_minus1")
        reader.flag()
    reader.u(20)
    return True
