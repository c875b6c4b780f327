"""Sequence parameter sets (7.3.2.2)."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

from wire.bits import BitReader, unescape
from wire.errors import MalformedError, UnsupportedError
from wire.h265.nal import HEADER_BYTES, SPS, nal_type
from wire.h265.scaling import skip_scaling_list_data
from wire.h265.short_term import MAX_REFERENCES, ShortTermSet, read_short_term_set
from wire.h265.vui import Vui, vui_fields

MAIN = 1
MAIN_10 = 2
RANGE_EXTENSIONS = 4
SCREEN_CONTENT = 9

# Level 6.2, the highest (Table A.8 and A.4.1).
MAX_LUMA_SAMPLES = 35_651_584
MAX_SIDE = 16_888
MAX_SUB_LAYERS = 7
MAX_SPS_BYTES = 8192  # with every list and table at its longest it needs less

_PROFILE_BITS = 88
_RANGE_EXTENSION_FLAGS = (
    "transform_skip_rotation_enabled_flag",
    "transform_skip_context_enabled_flag",
    "implicit_rdpcm_enabled_flag",
    "explicit_rdpcm_enabled_flag",
    "extended_precision_processing_flag",
    "intra_smoothing_disabled_flag",
    "high_precision_offsets_enabled_flag",
    "persistent_rice_adaptation_enabled_flag",
    "cabac_bypass_alignment_enabled_flag",
)


@dataclass(frozen=True, kw_only=True)
class Sps:
    nal: bytes = field(repr=False)
    sps_video_parameter_set_id: int
    sps_max_sub_layers_minus1: int
    general_profile_idc: int
    general_level_idc: int
    sps_seq_parameter_set_id: int
    chroma_format_idc: int
    separate_colour_plane_flag: bool
    pic_width_in_luma_samples: int
    pic_height_in_luma_samples: int
    conf_win_offsets: tuple[int, ...] = (0, 0, 0, 0)
    bit_depth_luma_minus8: int
    bit_depth_chroma_minus8: int
    log2_max_pic_order_cnt_lsb_minus4: int
    # These three are those of the highest sub-layer.
    sps_max_dec_pic_buffering_minus1: int
    sps_max_num_reorder_pics: int
    sps_max_latency_increase_plus1: int
    ordering_info_bits: tuple[int, int]  # where they start and end in the RBSP, counting the NAL unit header
    log2_min_luma_coding_block_size_minus3: int
    log2_diff_max_min_luma_coding_block_size: int
    log2_min_luma_transform_block_size_minus2: int
    log2_diff_max_min_luma_transform_block_size: int
    max_transform_hierarchy_depth_inter: int
    max_transform_hierarchy_depth_intra: int
    scaling_list_enabled_flag: bool
    amp_enabled_flag: bool
    sample_adaptive_offset_enabled_flag: bool
    pcm_enabled_flag: bool
    pcm_sample_bit_depth_luma_minus1: int = 0
    pcm_sample_bit_depth_chroma_minus1: int = 0
    log2_min_pcm_luma_coding_block_size_minus3: int = 0
    log2_diff_max_min_pcm_luma_coding_block_size: int = 0
    pcm_loop_filter_disabled_flag: bool = False
    short_term_ref_pic_sets: tuple[ShortTermSet, ...]
    long_term_ref_pics_present_flag: bool
    long_term_ref_pics: tuple[tuple[int, bool], ...] = ()  # lt_ref_pic_poc_lsb_sps, used_by_curr_pic_lt_sps_flag
    reference_sets_bits: tuple[int, int]  # as `ordering_info_bits`, for the three fields above
    sps_temporal_mvp_enabled_flag: bool
    strong_intra_smoothing_enabled_flag: bool
    vui: Vui
    range_extension_flags: frozenset[str] = frozenset()  # the names of those that are set

    @cached_property
    def min_cb_log2_size(self) -> int:
        return self.log2_min_luma_coding_block_size_minus3 + 3

    @cached_property
    def ctb_log2_size(self) -> int:
        return self.min_cb_log2_size + self.log2_diff_max_min_luma_coding_block_size

    @cached_property
    def ctb_size(self) -> int:
        return 1 << self.ctb_log2_size

    @cached_property
    def width_ctbs(self) -> int:
        return -(-self.pic_width_in_luma_samples // self.ctb_size)

    @cached_property
    def height_ctbs(self) -> int:
        return -(-self.pic_height_in_luma_samples // self.ctb_size)

    @cached_property
    def ctb_count(self) -> int:
        return self.width_ctbs * self.height_ctbs

    @cached_property
    def chroma_array_type(self) -> int:
        return 0 if self.separate_colour_plane_flag else self.chroma_format_idc

    @cached_property
    def crop(self) -> tuple[int, int, int, int]:
        """Left, right, top and bottom, in luma pixels. Like libavcodec, this ignores a crop that leaves nothing."""
        unit_x = 2 if self.chroma_array_type in (1, 2) else 1
        unit_y = 2 if self.chroma_array_type == 1 else 1
        left, right, top, bottom = self.conf_win_offsets
        if (left + right) * unit_x >= self.pic_width_in_luma_samples:
            return 0, 0, 0, 0
        if (top + bottom) * unit_y >= self.pic_height_in_luma_samples:
            return 0, 0, 0, 0
        return left * unit_x, right * unit_x, top * unit_y, bottom * unit_y

    @property
    def width(self) -> int:
        """In pixels, after cropping."""
        return self.pic_width_in_luma_samples - self.crop[0] - self.crop[1]

    @property
    def height(self) -> int:
        return self.pic_height_in_luma_samples - self.crop[2] - self.crop[3]

    @cached_property
    def order_lsb_bits(self) -> int:
        return self.log2_max_pic_order_cnt_lsb_minus4 + 4

    @cached_property
    def max_pic_order_cnt_lsb(self) -> int:
        return 1 << self.order_lsb_bits

    @property
    def frame_rate(self) -> Fraction | None:
        return self.vui.frame_rate


def parse_sps(nal: bytes) -> Sps:
    if nal_type(nal) != SPS or len(nal) > MAX_SPS_BYTES:
        raise MalformedError("not an H.265 sequence parameter set")
    reader = BitReader(unescape(nal))
    reader.u(8 * HEADER_BYTES)
    fields: dict[str, Any] = {"sps_video_parameter_set_id": reader.u(4)}
    sub_layers = reader.u(3) + 1
    if sub_layers > MAX_SUB_LAYERS:
        raise MalformedError("sps_max_sub_layers_minus1 is 7, above its limit of 6")
    fields["sps_max_sub_layers_minus1"] = sub_layers - 1
    reader.flag()  # sps_temporal_id_nesting_flag
    fields |= _read_profile_tier_level(reader, sub_layers)
    fields["sps_seq_parameter_set_id"] = reader.ue("sps_seq_parameter_set_id", 15)
    fields |= _read_picture_format(reader)
    fields["log2_max_pic_order_cnt_lsb_minus4"] = reader.ue("log2_max_pic_order_cnt_lsb_minus4", 12)
    fields |= _read_ordering_info(reader, sub_layers)
    fields |= _read_coding_tools(reader)
    fields |= _read_reference_sets(reader, fields["log2_max_pic_order_cnt_lsb_minus4"] + 4)
    fields["sps_temporal_mvp_enabled_flag"] = reader.flag()
    fields["strong_intra_smoothing_enabled_flag"] = reader.flag()
    usability: dict[str, Any] = {}
    with contextlib.suppress(MalformedError):  # cameras often cut the VUI short or garble its end
        if reader.flag():
            usability.update(vui_fields(reader, sub_layers))
        if reader.flag() and reader.u(8) & 0x80:  # sps_extension_present_flag, sps_range_extension_flag
            fields["range_extension_flags"] = frozenset(name for name in _RANGE_EXTENSION_FLAGS if reader.flag())
    sps = Sps(nal=bytes(nal), vui=Vui(**usability), **fields)
    _check(sps)
    return sps


def _read_profile_tier_level(reader: BitReader, sub_layers: int) -> dict[str, Any]:
    """7.3.3."""
    reader.u(3)  # general_profile_space, general_tier_flag
    profile = reader.u(5)
    reader.u(_PROFILE_BITS - 8)
    level = reader.u(8)
    present = [(reader.flag(), reader.flag()) for _ in range(sub_layers - 1)]
    if present:
        reader.u(2 * (8 - len(present)))
    for has_profile, has_level in present:
        if has_profile:
            reader.u(_PROFILE_BITS)
        if has_level:
            reader.u(8)
    return {"general_profile_idc": profile, "general_level_idc": level}


def _read_picture_format(reader: BitReader) -> dict[str, Any]:
    fields: dict[str, Any] = {"chroma_format_idc": reader.ue("chroma_format_idc", 3)}
    fields["separate_colour_plane_flag"] = fields["chroma_format_idc"] == 3 and reader.flag()
    for name in ("pic_width_in_luma_samples", "pic_height_in_luma_samples"):
        fields[name] = reader.ue(name)
    if reader.flag():
        fields["conf_win_offsets"] = tuple(reader.ue("conf_win_offset") for _ in range(4))
    for name in ("bit_depth_luma_minus8", "bit_depth_chroma_minus8"):
        fields[name] = reader.ue(name, 8)
    return fields


def _read_ordering_info(reader: BitReader, sub_layers: int) -> dict[str, Any]:
    start = reader.position
    fields: dict[str, Any] = {}
    for _ in range(sub_layers if reader.flag() else 1):
        for name in ("sps_max_dec_pic_buffering_minus1", "sps_max_num_reorder_pics"):
            fields[name] = reader.ue(name, MAX_REFERENCES - 1)
        fields["sps_max_latency_increase_plus1"] = reader.ue("sps_max_latency_increase_plus1")
    fields["ordering_info_bits"] = (start, reader.position)
    return fields


def _read_coding_tools(reader: BitReader) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for name, most in (
        ("log2_min_luma_coding_block_size_minus3", 3),
        ("log2_diff_max_min_luma_coding_block_size", 3),
        ("log2_min_luma_transform_block_size_minus2", 3),
        ("log2_diff_max_min_luma_transform_block_size", 3),
        ("max_transform_hierarchy_depth_inter", 4),
        ("max_transform_hierarchy_depth_intra", 4),
    ):
        fields[name] = reader.ue(name, most)
    fields["scaling_list_enabled_flag"] = reader.flag()
    if fields["scaling_list_enabled_flag"] and reader.flag():
        skip_scaling_list_data(reader)
    for name in ("amp_enabled_flag", "sample_adaptive_offset_enabled_flag", "pcm_enabled_flag"):
        fields[name] = reader.flag()
    if fields["pcm_enabled_flag"]:
        for name in ("pcm_sample_bit_depth_luma_minus1", "pcm_sample_bit_depth_chroma_minus1"):
            fields[name] = reader.u(4)
        for name in ("log2_min_pcm_luma_coding_block_size_minus3", "log2_diff_max_min_pcm_luma_coding_block_size"):
            fields[name] = reader.ue(name, 2)
        fields["pcm_loop_filter_disabled_flag"] = reader.flag()
    return fields


def _read_reference_sets(reader: BitReader, order_lsb_bits: int) -> dict[str, Any]:
    start = reader.position
    sets: list[ShortTermSet] = []
    for _ in range(reader.ue("num_short_term_ref_pic_sets", 64)):
        sets.append(read_short_term_set(reader, sets, in_slice_header=False))
    fields: dict[str, Any] = {"short_term_ref_pic_sets": tuple(sets), "long_term_ref_pics_present_flag": reader.flag()}
    if fields["long_term_ref_pics_present_flag"]:
        count = reader.ue("num_long_term_ref_pics_sps", 32)
        fields["long_term_ref_pics"] = tuple((reader.u(order_lsb_bits), reader.flag()) for _ in range(count))
    fields["reference_sets_bits"] = (start, reader.position)
    return fields


def _check(sps: Sps) -> None:
    width, height = sps.pic_width_in_luma_samples, sps.pic_height_in_luma_samples
    smallest = 1 << sps.min_cb_log2_size
    if not width or not height or width % smallest or height % smallest:
        raise MalformedError(f"an H.265 picture of {width}x{height} is not made of whole coding blocks")
    min_transform = sps.log2_min_luma_transform_block_size_minus2 + 2
    max_transform = min_transform + sps.log2_diff_max_min_luma_transform_block_size
    transforms_fit = min_transform < sps.min_cb_log2_size and max_transform <= min(sps.ctb_log2_size, 5)
    if not 4 <= sps.ctb_log2_size <= 6 or not transforms_fit:
        raise MalformedError("the H.265 block sizes do not fit together")
    if max(width, height) > MAX_SIDE or width * height > MAX_LUMA_SAMPLES:
        raise UnsupportedError(f"picture size {width}x{height} is beyond every H.265 level")
    if sps.general_profile_idc == SCREEN_CONTENT:
        raise UnsupportedError("H.265 screen content coding is not supported; set the sender to Main or Main 10")
