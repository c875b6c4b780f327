"""Sequence parameter sets (7.3.2.1.1)."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

from wire.bits import BitReader
from wire.errors import MalformedError, UnsupportedError
from wire.h264.nal import SPS, nal_type, unescape
from wire.h264.scaling import ScalingLists, read_scaling_lists
from wire.h264.vui import Vui, read_vui

BASELINE = 66
MAIN = 77
EXTENDED = 88
HIGH = 100
_PROFILES_WITH_CHROMA_FORMAT = frozenset({44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 144, 244})

# Level 6.2, the highest (Table A-1 and A.3.1).
MAX_MB_COUNT = 139264
MAX_SIDE_MBS = 1055
MAX_DPB_FRAMES = 16
# An SPS with every list and table at its longest is under 4 kB.
MAX_SPS_BYTES = 8192

# MaxDpbMbs by level_idc (Table A-1). 9 is level 1b.
_MAX_DPB_MBS = {
    **{9: 396, 10: 396, 11: 900, 12: 2376, 13: 2376, 20: 2376, 21: 4752, 22: 8100, 30: 8100, 31: 18000, 32: 20480},
    **{40: 32768, 41: 32768, 42: 34816, 50: 110400, 51: 184320, 52: 184320, 60: 696320, 61: 696320, 62: 696320},
}


@dataclass(frozen=True, kw_only=True)
class Sps:
    nal: bytes = field(repr=False)
    profile_idc: int
    constraint_set_flags: int  # the whole byte: constraint_set0_flag is 0x80
    level_idc: int
    seq_parameter_set_id: int
    chroma_format_idc: int = 1
    separate_colour_plane_flag: bool = False
    bit_depth_luma_minus8: int = 0
    bit_depth_chroma_minus8: int = 0
    qpprime_y_zero_transform_bypass_flag: bool = False
    scaling_lists: ScalingLists | None = None
    log2_max_frame_num_minus4: int
    pic_order_cnt_type: int
    log2_max_pic_order_cnt_lsb_minus4: int = 0
    delta_pic_order_always_zero_flag: bool = False
    offset_for_non_ref_pic: int = 0
    offset_for_top_to_bottom_field: int = 0
    offset_for_ref_frame: tuple[int, ...] = ()
    max_num_ref_frames: int
    gaps_in_frame_num_value_allowed_flag: bool
    pic_width_in_mbs_minus1: int
    pic_height_in_map_units_minus1: int
    frame_mbs_only_flag: bool
    mb_adaptive_frame_field_flag: bool
    direct_8x8_inference_flag: bool
    frame_crop_offsets: tuple[int, ...] = (0, 0, 0, 0)
    vui: Vui = field(default_factory=Vui)

    @cached_property
    def width_mbs(self) -> int:
        return self.pic_width_in_mbs_minus1 + 1

    @cached_property
    def height_mbs(self) -> int:
        """Of a frame."""
        return (self.pic_height_in_map_units_minus1 + 1) * (2 - self.frame_mbs_only_flag)

    @cached_property
    def mb_count(self) -> int:
        return self.width_mbs * self.height_mbs

    @cached_property
    def chroma_array_type(self) -> int:
        return 0 if self.separate_colour_plane_flag else self.chroma_format_idc

    @cached_property
    def is_8_bit_420(self) -> bool:
        return self.chroma_format_idc == 1 and not self.bit_depth_luma_minus8 and not self.bit_depth_chroma_minus8

    @cached_property
    def crop(self) -> tuple[int, int, int, int]:
        """Left, right, top and bottom, in luma pixels. Like libavcodec, this ignores a crop that leaves nothing."""
        unit_x = 2 if self.chroma_array_type in (1, 2) else 1
        unit_y = (2 if self.chroma_array_type == 1 else 1) * (2 - self.frame_mbs_only_flag)
        left, right, top, bottom = self.frame_crop_offsets
        if (left + right) * unit_x >= 16 * self.width_mbs or (top + bottom) * unit_y >= 16 * self.height_mbs:
            return 0, 0, 0, 0
        return left * unit_x, right * unit_x, top * unit_y, bottom * unit_y

    @property
    def width(self) -> int:
        """In pixels, after cropping."""
        return 16 * self.width_mbs - self.crop[0] - self.crop[1]

    @property
    def height(self) -> int:
        return 16 * self.height_mbs - self.crop[2] - self.crop[3]

    @cached_property
    def max_frame_num(self) -> int:
        return 16 << self.log2_max_frame_num_minus4

    @cached_property
    def max_pic_order_cnt_lsb(self) -> int:
        return 16 << self.log2_max_pic_order_cnt_lsb_minus4

    @property
    def frame_rate(self) -> Fraction | None:
        return self.vui.frame_rate

    @property
    def full_range(self) -> bool:
        return self.vui.video_full_range_flag

    @property
    def max_num_reorder_frames(self) -> int | None:
        """As the VUI states it, or None."""
        return self.vui.max_num_reorder_frames

    @property
    def may_reorder(self) -> bool:
        return self.pic_order_cnt_type != 2 and self.profile_idc != BASELINE

    @property
    def dpb_frames(self) -> int:
        """MaxDpbFrames (A.3.1), but no fewer than the references: many encoders state too low a level."""
        level_1b = self.level_idc == 11 and self.profile_idc < HIGH and self.constraint_set_flags & 0x10
        capacity = _MAX_DPB_MBS.get(9 if level_1b else self.level_idc, _MAX_DPB_MBS[62])
        return min(max(capacity // self.mb_count, self.max_num_ref_frames, 1), MAX_DPB_FRAMES)


def parse_sps(nal: bytes) -> Sps:
    if nal_type(nal) != SPS or len(nal) > MAX_SPS_BYTES:
        raise MalformedError("not an H.264 sequence parameter set")
    reader = BitReader(unescape(nal)[1:])
    fields: dict[str, Any] = {"profile_idc": reader.u(8), "constraint_set_flags": reader.u(8), "level_idc": reader.u(8)}
    fields["seq_parameter_set_id"] = reader.ue("seq_parameter_set_id", 31)
    if fields["profile_idc"] in _PROFILES_WITH_CHROMA_FORMAT:
        fields |= _read_sample_format(reader)
    elif fields["profile_idc"] not in (BASELINE, MAIN, EXTENDED):
        raise UnsupportedError(f"H.264 profile {fields['profile_idc']} is unknown")
    fields["log2_max_frame_num_minus4"] = reader.ue("log2_max_frame_num_minus4", 12)
    fields |= _read_picture_order(reader)
    fields["max_num_ref_frames"] = reader.ue("max_num_ref_frames", MAX_DPB_FRAMES)
    fields["gaps_in_frame_num_value_allowed_flag"] = reader.flag()
    fields["pic_width_in_mbs_minus1"] = reader.ue("pic_width_in_mbs_minus1")
    fields["pic_height_in_map_units_minus1"] = reader.ue("pic_height_in_map_units_minus1")
    fields["frame_mbs_only_flag"] = frames_only = reader.flag()
    fields["mb_adaptive_frame_field_flag"] = not frames_only and reader.flag()
    fields["direct_8x8_inference_flag"] = reader.flag()
    if reader.flag():
        fields["frame_crop_offsets"] = tuple(reader.ue("frame_crop_offset") for _ in range(4))
    if reader.flag():
        fields["vui"] = read_vui(reader)
    sps = Sps(nal=bytes(nal), **fields)
    if max(sps.width_mbs, sps.height_mbs) > MAX_SIDE_MBS or sps.mb_count > MAX_MB_COUNT:
        raise UnsupportedError(f"picture size {16 * sps.width_mbs}x{16 * sps.height_mbs} is beyond every H.264 level")
    return sps


def _read_sample_format(reader: BitReader) -> dict[str, Any]:
    chroma_format_idc = reader.ue("chroma_format_idc", 3)
    return {
        "chroma_format_idc": chroma_format_idc,
        "separate_colour_plane_flag": chroma_format_idc == 3 and reader.flag(),
        "bit_depth_luma_minus8": reader.ue("bit_depth_luma_minus8", 6),
        "bit_depth_chroma_minus8": reader.ue("bit_depth_chroma_minus8", 6),
        "qpprime_y_zero_transform_bypass_flag": reader.flag(),
        "scaling_lists": read_scaling_lists(reader, 12 if chroma_format_idc == 3 else 8) if reader.flag() else None,
    }


def _read_picture_order(reader: BitReader) -> dict[str, Any]:
    fields: dict[str, Any] = {"pic_order_cnt_type": reader.ue("pic_order_cnt_type", 2)}
    if fields["pic_order_cnt_type"] == 0:
        fields["log2_max_pic_order_cnt_lsb_minus4"] = reader.ue("log2_max_pic_order_cnt_lsb_minus4", 12)
    elif fields["pic_order_cnt_type"] == 1:
        fields["delta_pic_order_always_zero_flag"] = reader.flag()
        fields["offset_for_non_ref_pic"] = reader.se("offset_for_non_ref_pic")
        fields["offset_for_top_to_bottom_field"] = reader.se("offset_for_top_to_bottom_field")
        cycle = reader.ue("num_ref_frames_in_pic_order_cnt_cycle", 255)
        fields["offset_for_ref_frame"] = tuple(reader.se("offset_for_ref_frame") for _ in range(cycle))
    return fields
