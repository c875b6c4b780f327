"""Picture parameter sets (7.3.2.3), and the tiles that they describe (6.5.1)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

from wire.bits import BitReader, unescape
from wire.errors import MalformedError
from wire.h265.nal import HEADER_BYTES, PPS, nal_type
from wire.h265.scaling import skip_scaling_list_data
from wire.h265.sps import RANGE_EXTENSIONS, Sps

MAX_PPS_ID = 63
MAX_PPS_BYTES = 8192
MAX_ACTIVE_REFERENCES = 15
# Level 6.2 (Table A.8)
MAX_TILE_COLUMNS = 20
MAX_TILE_ROWS = 22


@dataclass(frozen=True, kw_only=True)
class Pps:
    nal: bytes = field(repr=False)
    pps_pic_parameter_set_id: int
    pps_seq_parameter_set_id: int
    dependent_slice_segments_enabled_flag: bool
    output_flag_present_flag: bool
    num_extra_slice_header_bits: int
    sign_data_hiding_enabled_flag: bool
    cabac_init_present_flag: bool
    num_ref_idx_l0_default_active_minus1: int
    num_ref_idx_l1_default_active_minus1: int
    init_qp_minus26: int
    constrained_intra_pred_flag: bool
    transform_skip_enabled_flag: bool
    cu_qp_delta_enabled_flag: bool
    diff_cu_qp_delta_depth: int = 0
    pps_cb_qp_offset: int
    pps_cr_qp_offset: int
    pps_slice_chroma_qp_offsets_present_flag: bool
    weighted_pred_flag: bool
    weighted_bipred_flag: bool
    transquant_bypass_enabled_flag: bool
    tiles_enabled_flag: bool
    entropy_coding_sync_enabled_flag: bool  # wavefronts
    column_boundaries: tuple[int, ...]  # colBd: of the tiles, in CTBs, from 0 to the picture's width
    row_boundaries: tuple[int, ...]
    loop_filter_across_tiles_enabled_flag: bool = True
    pps_loop_filter_across_slices_enabled_flag: bool
    deblocking_filter_override_enabled_flag: bool = False
    pps_deblocking_filter_disabled_flag: bool = False
    pps_beta_offset_div2: int = 0
    pps_tc_offset_div2: int = 0
    lists_modification_present_flag: bool
    log2_parallel_merge_level_minus2: int
    slice_segment_header_extension_present_flag: bool
    log2_max_transform_skip_block_size_minus2: int = 0
    cross_component_prediction_enabled_flag: bool = False
    chroma_qp_offset_list_enabled_flag: bool = False

    def scan_position(self, address: int) -> int:
        """CtbAddrRsToTs: where a CTB comes in decoding order, which is tile by tile."""
        width = self.column_boundaries[-1]
        y, x = divmod(address, width)
        left, right = _span_around(self.column_boundaries, x)
        top, bottom = _span_around(self.row_boundaries, y)
        return top * width + left * (bottom - top) + (y - top) * (right - left) + x - left


def _span_around(boundaries: tuple[int, ...], place: int) -> tuple[int, int]:
    index = sum(1 for each in boundaries[1:-1] if each <= place)
    return boundaries[index], boundaries[index + 1]


def parse_pps(nal: bytes, sequence_sets: Mapping[int, Sps]) -> Pps:
    if nal_type(nal) != PPS or len(nal) > MAX_PPS_BYTES:
        raise MalformedError("not an H.265 picture parameter set")
    reader = BitReader(unescape(nal)[HEADER_BYTES:])
    fields: dict[str, Any] = {}

    def flags(*names: str) -> None:
        for name in names:
            fields[name] = reader.flag()

    fields["pps_pic_parameter_set_id"] = reader.ue("pps_pic_parameter_set_id", MAX_PPS_ID)
    fields["pps_seq_parameter_set_id"] = reader.ue("pps_seq_parameter_set_id", 15)
    sps = sequence_sets.get(fields["pps_seq_parameter_set_id"])
    if sps is None:
        raise MalformedError("an H.265 picture parameter set names a sequence parameter set that has not come")
    flags("dependent_slice_segments_enabled_flag", "output_flag_present_flag")
    fields["num_extra_slice_header_bits"] = reader.u(3)
    flags("sign_data_hiding_enabled_flag", "cabac_init_present_flag")
    for name in ("num_ref_idx_l0_default_active_minus1", "num_ref_idx_l1_default_active_minus1"):
        fields[name] = reader.ue(name, MAX_ACTIVE_REFERENCES - 1)
    fields["init_qp_minus26"] = reader.se("init_qp_minus26", -26 - 6 * sps.bit_depth_luma_minus8, 25)
    flags("constrained_intra_pred_flag", "transform_skip_enabled_flag", "cu_qp_delta_enabled_flag")
    if fields["cu_qp_delta_enabled_flag"]:
        deepest = sps.log2_diff_max_min_luma_coding_block_size
        fields["diff_cu_qp_delta_depth"] = reader.ue("diff_cu_qp_delta_depth", deepest)
    for name in ("pps_cb_qp_offset", "pps_cr_qp_offset"):
        fields[name] = reader.se(name, -12, 12)
    flags("pps_slice_chroma_qp_offsets_present_flag", "weighted_pred_flag", "weighted_bipred_flag")
    flags("transquant_bypass_enabled_flag", "tiles_enabled_flag", "entropy_coding_sync_enabled_flag")
    fields["column_boundaries"] = (0, sps.width_ctbs)
    fields["row_boundaries"] = (0, sps.height_ctbs)
    if fields["tiles_enabled_flag"]:
        fields |= _read_tiles(reader, sps)
    flags("pps_loop_filter_across_slices_enabled_flag")
    if reader.flag():  # deblocking_filter_control_present_flag
        flags("deblocking_filter_override_enabled_flag", "pps_deblocking_filter_disabled_flag")
        if not fields["pps_deblocking_filter_disabled_flag"]:
            for name in ("pps_beta_offset_div2", "pps_tc_offset_div2"):
                fields[name] = reader.se(name, -6, 6)
    if reader.flag():
        skip_scaling_list_data(reader)
    flags("lists_modification_present_flag")
    fields["log2_parallel_merge_level_minus2"] = reader.ue("log2_parallel_merge_level_minus2", sps.ctb_log2_size - 2)
    flags("slice_segment_header_extension_present_flag")
    # Decoders of the first profiles ignore extensions.
    if sps.general_profile_idc >= RANGE_EXTENSIONS and reader.flag() and reader.u(8) & 0x80:
        if fields["transform_skip_enabled_flag"]:
            name = "log2_max_transform_skip_block_size_minus2"
            fields[name] = reader.ue(name, 3)
        flags("cross_component_prediction_enabled_flag", "chroma_qp_offset_list_enabled_flag")
    return Pps(nal=bytes(nal), **fields)


def _read_tiles(reader: BitReader, sps: Sps) -> dict[str, Any]:
    columns = reader.ue("num_tile_columns_minus1", min(sps.width_ctbs, MAX_TILE_COLUMNS) - 1) + 1
    rows = reader.ue("num_tile_rows_minus1", min(sps.height_ctbs, MAX_TILE_ROWS) - 1) + 1
    is_uniform = reader.flag()

    def boundaries(count: int, total: int) -> tuple[int, ...]:
        if is_uniform:
            return tuple(index * total // count for index in range(count + 1))
        starts = tuple(accumulate((reader.ue("a tile's size") + 1 for _ in range(count - 1)), initial=0))
        if starts[-1] >= total:
            raise MalformedError("the H.265 tiles are larger than the picture")
        return (*starts, total)

    return {
        "column_boundaries": boundaries(columns, sps.width_ctbs),
        "row_boundaries": boundaries(rows, sps.height_ctbs),
        "loop_filter_across_tiles_enabled_flag": reader.flag(),
    }
