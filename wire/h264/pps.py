"""Picture parameter sets (7.3.2.2)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from wire.bits import BitReader, BitWriter
from wire.errors import MalformedError
from wire.h264.nal import PPS, REF_IDC_MASK, escape, nal_type, unescape
from wire.h264.scaling import ScalingLists, read_scaling_lists, write_scaling_lists
from wire.h264.sps import BASELINE, EXTENDED, MAIN, Sps

# slice_group_map_type
INTERLEAVED = 0
DISPERSED = 1
FOREGROUND = 2
CHANGING_MAP_TYPES = (3, 4, 5)
EXPLICIT = 6

# An explicit map of the largest picture takes 52 kB.
MAX_PPS_BYTES = 65536


@dataclass(frozen=True, slots=True, kw_only=True)
class Pps:
    nal: bytes = field(default=b"", repr=False)
    pic_parameter_set_id: int
    seq_parameter_set_id: int
    entropy_coding_mode_flag: bool = False
    bottom_field_pic_order_in_frame_present_flag: bool = False
    num_slice_groups_minus1: int = 0
    slice_group_map_type: int = 0
    run_length_minus1: tuple[int, ...] = ()
    rectangles: tuple[tuple[int, int], ...] = ()  # top_left, bottom_right
    slice_group_change_direction_flag: bool = False
    slice_group_change_rate_minus1: int = 0
    slice_group_id: bytes = field(default=b"", repr=False)
    num_ref_idx_l0_default_active_minus1: int = 0
    num_ref_idx_l1_default_active_minus1: int = 0
    weighted_pred_flag: bool = False
    weighted_bipred_idc: int = 0
    pic_init_qp_minus26: int = 0
    pic_init_qs_minus26: int = 0
    chroma_qp_index_offset: int = 0
    deblocking_filter_control_present_flag: bool = False
    constrained_intra_pred_flag: bool = False
    redundant_pic_cnt_present_flag: bool = False
    transform_8x8_mode_flag: bool = False
    scaling_lists: ScalingLists | None = None
    second_chroma_qp_index_offset: int | None = None  # None: the PPS ends before transform_8x8_mode_flag


def parse_pps(nal: bytes, sps_by_id: Mapping[int, Sps]) -> Pps:
    if nal_type(nal) != PPS or len(nal) > MAX_PPS_BYTES:
        raise MalformedError("not an H.264 picture parameter set")
    reader = BitReader(unescape(nal)[1:])
    fields: dict[str, Any] = {"pic_parameter_set_id": reader.ue("pic_parameter_set_id", 255)}
    fields["seq_parameter_set_id"] = sps_id = reader.ue("seq_parameter_set_id", 31)
    if (sps := sps_by_id.get(sps_id)) is None:
        raise MalformedError(f"H.264 sequence parameter set {sps_id} has not been received")
    fields["entropy_coding_mode_flag"] = reader.flag()
    fields["bottom_field_pic_order_in_frame_present_flag"] = reader.flag()
    fields["num_slice_groups_minus1"] = groups_minus1 = reader.ue("num_slice_groups_minus1", 7)
    if groups_minus1:
        fields |= _read_slice_groups(reader, groups_minus1 + 1, sps)
    fields["num_ref_idx_l0_default_active_minus1"] = reader.ue("num_ref_idx_l0_default_active_minus1", 31)
    fields["num_ref_idx_l1_default_active_minus1"] = reader.ue("num_ref_idx_l1_default_active_minus1", 31)
    fields["weighted_pred_flag"] = reader.flag()
    fields["weighted_bipred_idc"] = reader.u(2)
    if fields["weighted_bipred_idc"] == 3:
        raise MalformedError("H.264 weighted_bipred_idc is 3, above its limit of 2")
    fields["pic_init_qp_minus26"] = reader.se("pic_init_qp_minus26", -26 - 6 * sps.bit_depth_luma_minus8, 25)
    fields["pic_init_qs_minus26"] = reader.se("pic_init_qs_minus26", -26, 25)
    fields["chroma_qp_index_offset"] = reader.se("chroma_qp_index_offset", -12, 12)
    fields["deblocking_filter_control_present_flag"] = reader.flag()
    fields["constrained_intra_pred_flag"] = reader.flag()
    fields["redundant_pic_cnt_present_flag"] = reader.flag()
    # Some encoders leave junk here, in profiles that have no such fields. libavcodec ignores it by the same rule.
    may_extend = not (sps.profile_idc in (BASELINE, MAIN, EXTENDED) and sps.constraint_set_flags & 0xE0)
    if may_extend and reader.more_rbsp_data():
        fields["transform_8x8_mode_flag"] = transform_8x8 = reader.flag()
        if reader.flag():
            count = 6 + (6 if sps.chroma_format_idc == 3 else 2) * transform_8x8
            fields["scaling_lists"] = read_scaling_lists(reader, count)
        fields["second_chroma_qp_index_offset"] = reader.se("second_chroma_qp_index_offset", -12, 12)
    return Pps(nal=bytes(nal), **fields)


def _read_slice_groups(reader: BitReader, groups: int, sps: Sps) -> dict[str, Any]:
    last_unit = sps.width_mbs * (sps.pic_height_in_map_units_minus1 + 1) - 1
    map_type = reader.ue("slice_group_map_type", EXPLICIT)
    fields: dict[str, Any] = {"slice_group_map_type": map_type}
    if map_type == INTERLEAVED:
        fields["run_length_minus1"] = tuple(reader.ue("run_length_minus1", last_unit) for _ in range(groups))
    elif map_type == FOREGROUND:
        fields["rectangles"] = tuple(
            (reader.ue("top_left", last_unit), reader.ue("bottom_right", last_unit)) for _ in range(groups - 1)
        )
    elif map_type in CHANGING_MAP_TYPES:
        fields["slice_group_change_direction_flag"] = reader.flag()
        fields["slice_group_change_rate_minus1"] = reader.ue("slice_group_change_rate_minus1", last_unit)
    elif map_type == EXPLICIT:
        units, width = reader.ue("pic_size_in_map_units_minus1", last_unit) + 1, (groups - 1).bit_length()
        digits = f"{reader.u(units * width):0{units * width}b}"
        fields["slice_group_id"] = bytes(int(digits[at : at + width], 2) for at in range(0, len(digits), width))
        if max(fields["slice_group_id"]) >= groups:
            raise MalformedError("H.264 slice_group_id names a slice group that does not exist")
    return fields


def write_pps(pps: Pps) -> bytes:
    """The NAL unit for these fields. `pps.nal` is not consulted."""
    writer = BitWriter()
    writer.u(8, REF_IDC_MASK | PPS)
    writer.ue(pps.pic_parameter_set_id)
    writer.ue(pps.seq_parameter_set_id)
    writer.flag(pps.entropy_coding_mode_flag)
    writer.flag(pps.bottom_field_pic_order_in_frame_present_flag)
    writer.ue(pps.num_slice_groups_minus1)
    if pps.num_slice_groups_minus1:
        _write_slice_groups(writer, pps)
    writer.ue(pps.num_ref_idx_l0_default_active_minus1)
    writer.ue(pps.num_ref_idx_l1_default_active_minus1)
    writer.flag(pps.weighted_pred_flag)
    writer.u(2, pps.weighted_bipred_idc)
    writer.se(pps.pic_init_qp_minus26)
    writer.se(pps.pic_init_qs_minus26)
    writer.se(pps.chroma_qp_index_offset)
    writer.flag(pps.deblocking_filter_control_present_flag)
    writer.flag(pps.constrained_intra_pred_flag)
    writer.flag(pps.redundant_pic_cnt_present_flag)
    if pps.second_chroma_qp_index_offset is not None:
        writer.flag(pps.transform_8x8_mode_flag)
        writer.flag(pps.scaling_lists is not None)
        write_scaling_lists(writer, pps.scaling_lists or ())
        writer.se(pps.second_chroma_qp_index_offset)
    writer.trailing_bits()
    return escape(writer.to_bytes())


def _write_slice_groups(writer: BitWriter, pps: Pps) -> None:
    writer.ue(pps.slice_group_map_type)
    if pps.slice_group_map_type == INTERLEAVED:
        for run in pps.run_length_minus1:
            writer.ue(run)
    elif pps.slice_group_map_type == FOREGROUND:
        for top_left, bottom_right in pps.rectangles:
            writer.ue(top_left)
            writer.ue(bottom_right)
    elif pps.slice_group_map_type in CHANGING_MAP_TYPES:
        writer.flag(pps.slice_group_change_direction_flag)
        writer.ue(pps.slice_group_change_rate_minus1)
    elif pps.slice_group_map_type == EXPLICIT:
        writer.ue(len(pps.slice_group_id) - 1)
        for group in pps.slice_group_id:
            writer.u(pps.num_slice_groups_minus1.bit_length(), group)


def edit_pps(pps: Pps, **changes: Any) -> Pps:
    """Like dataclasses.replace, and `nal` follows the changes."""
    edited = replace(pps, **changes)
    return replace(edited, nal=write_pps(edited))
