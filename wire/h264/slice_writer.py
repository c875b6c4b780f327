"""Writes slice headers (7.3.3), together with the NAL header byte before them."""

from __future__ import annotations

from wire.bits import BitWriter, stop_bit
from wire.h264 import references
from wire.h264.nal import escape, unescape
from wire.h264.slice_header import LIST_COUNTS, SliceHeader, SliceKind, change_cycle_bits, weighted_references


def write_slice_header(writer: BitWriter, header: SliceHeader) -> None:
    """Write the NAL header byte and the slice header, leaving out the fields that the others make absent."""
    writer.u(8, header.nal_header_byte)
    writer.ue(header.first_mb_in_slice)
    write_fields_before_qp(writer, header)
    writer.se(header.slice_qp_delta)
    write_fields_after_qp(writer, header)


def write_fields_before_qp(writer: BitWriter, header: SliceHeader) -> None:
    """Those between first_mb_in_slice and slice_qp_delta."""
    writer.ue(header.slice_type)
    writer.ue(header.pic_parameter_set_id)
    _write_picture_identity(writer, header)
    _write_references(writer, header)
    if header.pps.entropy_coding_mode_flag and not header.intra:
        writer.ue(header.cabac_init_idc)


def _write_picture_identity(writer: BitWriter, header: SliceHeader) -> None:
    sps, pps = header.sps, header.pps
    if sps.separate_colour_plane_flag:
        writer.u(2, header.colour_plane_id)
    writer.u(sps.log2_max_frame_num_minus4 + 4, header.frame_num)
    if not sps.frame_mbs_only_flag:
        writer.flag(header.field_pic_flag)
        if header.field_pic_flag:
            writer.flag(header.bottom_field_flag)
    if header.idr:
        writer.ue(header.idr_pic_id)
    has_bottom = pps.bottom_field_pic_order_in_frame_present_flag and not header.field_pic_flag
    if sps.pic_order_cnt_type == 0:
        writer.u(sps.log2_max_pic_order_cnt_lsb_minus4 + 4, header.pic_order_cnt_lsb)
        if has_bottom:
            writer.se(header.delta_pic_order_cnt_bottom)
    elif sps.pic_order_cnt_type == 1 and not sps.delta_pic_order_always_zero_flag:
        for delta in header.delta_pic_order_cnt[: 1 + has_bottom]:
            writer.se(delta)
    if pps.redundant_pic_cnt_present_flag:
        writer.ue(header.redundant_pic_cnt)


def _write_references(writer: BitWriter, header: SliceHeader) -> None:
    pps, lists = header.pps, LIST_COUNTS[header.slice_type]
    if lists == 2:
        writer.flag(header.direct_spatial_mv_pred_flag)
    if lists:
        active = (header.num_ref_idx_l0_active_minus1, header.num_ref_idx_l1_active_minus1)[:lists]
        default = (pps.num_ref_idx_l0_default_active_minus1, pps.num_ref_idx_l1_default_active_minus1)[:lists]
        override = header.num_ref_idx_active_override_flag or active != default
        writer.flag(override)
        for last in active if override else ():
            writer.ue(last)
        for steps in (header.ref_pic_list_modification_l0, header.ref_pic_list_modification_l1)[:lists]:
            references.write_list_modification(writer, steps)
        if weighted := weighted_references(header):
            has_chroma = header.sps.chroma_array_type != 0
            references.write_pred_weight_table(writer, header.pred_weight_table, weighted, has_chroma)
    if header.idr:
        writer.flag(header.no_output_of_prior_pics_flag)
        writer.flag(header.long_term_reference_flag)
    elif header.nal_ref_idc:
        references.write_marking_operations(writer, header.memory_management)


def write_fields_after_qp(writer: BitWriter, header: SliceHeader) -> None:
    pps, kind = header.pps, header.kind
    if kind == SliceKind.SP:
        writer.flag(header.sp_for_switch_flag)
    if kind >= SliceKind.SP:
        writer.se(header.slice_qs_delta)
    if pps.deblocking_filter_control_present_flag:
        writer.ue(header.disable_deblocking_filter_idc)
        if header.disable_deblocking_filter_idc != 1:
            writer.se(header.slice_alpha_c0_offset_div2)
            writer.se(header.slice_beta_offset_div2)
    if pps.num_slice_groups_minus1:
        writer.u(change_cycle_bits(header), header.slice_group_change_cycle)


def replace_slice_header(nal: bytes, header: SliceHeader) -> bytes:
    """The slice with another header. `header.data_bit` says where the data starts in `nal`.

    CAVLC data moves by any number of bits, which breaks the alignment of I_PCM samples, should the slice have any.
    """
    writer, rbsp = BitWriter(), unescape(nal)
    write_slice_header(writer, header)
    if header.pps.entropy_coding_mode_flag:
        padding = -writer.position % 8
        writer.u(padding, (1 << padding) - 1)
        return escape(writer.to_bytes() + rbsp[(header.data_bit + 7) // 8 :])
    writer.copy(rbsp, header.data_bit, max(stop_bit(rbsp), header.data_bit))
    writer.trailing_bits()
    return escape(writer.to_bytes())
