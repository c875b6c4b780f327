"""Writes slice segment headers (7.3.6)."""

from __future__ import annotations

from wire.bits import BitWriter
from wire.h265.long_term import index_bits, write_long_term_pictures
from wire.h265.nal import nal_header
from wire.h265.short_term import write_short_term_set
from wire.h265.slice_header import SliceHeader, SliceKind


def write_slice_header(header: SliceHeader) -> bytes:
    """From the NAL unit header to the alignment bits. Append the slice data, and escape the whole.

    Fields that the parameter sets give no place to are left out.
    """
    sps, pps = header.sps, header.pps
    writer = BitWriter()
    writer.flag(header.first_slice_segment_in_pic_flag)
    if header.is_irap:
        writer.flag(header.no_output_of_prior_pics_flag)
    writer.ue(pps.pps_pic_parameter_set_id)
    if not header.first_slice_segment_in_pic_flag:
        if pps.dependent_slice_segments_enabled_flag:
            writer.flag(header.dependent_slice_segment_flag)
        writer.u(index_bits(sps.ctb_count), header.slice_segment_address)
    if not header.dependent_slice_segment_flag:
        _write_slice(writer, header)
    if pps.tiles_enabled_flag or pps.entropy_coding_sync_enabled_flag:
        _write_entry_points(writer, header.entry_point_offsets)
    if pps.slice_segment_header_extension_present_flag:
        writer.ue(len(header.extension))
        writer.u(8 * len(header.extension), int.from_bytes(header.extension))
    writer.trailing_bits()
    return nal_header(header.nal_unit_type, header.temporal_id) + writer.to_bytes()


def _write_slice(writer: BitWriter, header: SliceHeader) -> None:
    sps, pps = header.sps, header.pps
    writer.u(pps.num_extra_slice_header_bits, header.slice_reserved_flags)
    writer.ue(header.slice_type)
    if pps.output_flag_present_flag:
        writer.flag(header.pic_output_flag)
    if sps.separate_colour_plane_flag:
        writer.u(2, header.colour_plane_id)
    if not header.is_idr:
        _write_reference_set(writer, header)
    if sps.sample_adaptive_offset_enabled_flag:
        writer.flag(header.slice_sao_luma_flag)
        if sps.chroma_array_type:
            writer.flag(header.slice_sao_chroma_flag)
    if header.slice_type != SliceKind.I:
        _write_lists(writer, header)
        _write_prediction(writer, header)
    writer.se(header.slice_qp_delta)
    if pps.pps_slice_chroma_qp_offsets_present_flag:
        writer.se(header.slice_cb_qp_offset)
        writer.se(header.slice_cr_qp_offset)
    if pps.chroma_qp_offset_list_enabled_flag:
        writer.flag(header.cu_chroma_qp_offset_enabled_flag)
    _write_filters(writer, header)


def _write_reference_set(writer: BitWriter, header: SliceHeader) -> None:
    sps = header.sps
    listed = sps.short_term_ref_pic_sets
    writer.u(sps.order_lsb_bits, header.slice_pic_order_cnt_lsb)
    is_listed = header.short_term_ref_pic_set in listed
    writer.flag(is_listed)
    if is_listed:
        writer.u(index_bits(len(listed)), listed.index(header.short_term_ref_pic_set))
    else:
        write_short_term_set(writer, header.short_term_ref_pic_set, could_be_predicted=bool(listed))
    if sps.long_term_ref_pics_present_flag:
        write_long_term_pictures(writer, header.long_term_pictures, sps)
    if sps.sps_temporal_mvp_enabled_flag:
        writer.flag(header.slice_temporal_mvp_enabled_flag)


def _list_sizes(header: SliceHeader) -> tuple[int, ...]:
    return header.num_ref_idx_active if header.slice_type == SliceKind.B else header.num_ref_idx_active[:1]


def _write_lists(writer: BitWriter, header: SliceHeader) -> None:
    pps = header.pps
    sizes = _list_sizes(header)
    defaults = (pps.num_ref_idx_l0_default_active_minus1 + 1, pps.num_ref_idx_l1_default_active_minus1 + 1)
    overrides = sizes != defaults[: len(sizes)]
    writer.flag(overrides)
    if overrides:
        for size in sizes:
            writer.ue(size - 1)
    available = header.num_pic_total_curr
    if pps.lists_modification_present_flag and available > 1:
        for entries in header.list_entries[: len(sizes)]:
            writer.flag(bool(entries))
            for entry in entries:
                writer.u(index_bits(available), entry)


def _write_prediction(writer: BitWriter, header: SliceHeader) -> None:
    is_bidirectional = header.slice_type == SliceKind.B
    if is_bidirectional:
        writer.flag(header.mvd_l1_zero_flag)
    if header.pps.cabac_init_present_flag:
        writer.flag(header.cabac_init_flag)
    if header.sps.sps_temporal_mvp_enabled_flag and header.slice_temporal_mvp_enabled_flag:
        if is_bidirectional:
            writer.flag(header.collocated_from_l0_flag)
        collocated_list = 1 if is_bidirectional and not header.collocated_from_l0_flag else 0
        if header.num_ref_idx_active[collocated_list] > 1:
            writer.ue(header.collocated_ref_idx)
    if header.has_weights:
        _write_weights(writer, header)
    writer.ue(header.five_minus_max_num_merge_cand)


def _write_weights(writer: BitWriter, header: SliceHeader) -> None:
    if header.pred_weight_table:
        writer.u(*header.pred_weight_table)
        return
    writer.ue(0)  # luma_log2_weight_denom
    flags = sum(_list_sizes(header))
    if header.sps.chroma_array_type:
        writer.se(0)
        flags *= 2
    writer.u(flags, 0)


def _write_filters(writer: BitWriter, header: SliceHeader) -> None:
    pps = header.pps
    inherited = (pps.pps_deblocking_filter_disabled_flag, pps.pps_beta_offset_div2, pps.pps_tc_offset_div2)
    own = (header.slice_deblocking_filter_disabled_flag, header.slice_beta_offset_div2, header.slice_tc_offset_div2)
    is_deblocked = not pps.pps_deblocking_filter_disabled_flag
    if pps.deblocking_filter_override_enabled_flag:
        writer.flag(own != inherited)
        if own != inherited:
            is_deblocked = not header.slice_deblocking_filter_disabled_flag
            writer.flag(not is_deblocked)
            if is_deblocked:
                writer.se(header.slice_beta_offset_div2)
                writer.se(header.slice_tc_offset_div2)
    has_offsets = header.slice_sao_luma_flag or header.slice_sao_chroma_flag
    if pps.pps_loop_filter_across_slices_enabled_flag and (is_deblocked or has_offsets):
        writer.flag(header.slice_loop_filter_across_slices_enabled_flag)


def _write_entry_points(writer: BitWriter, offsets: tuple[int, ...]) -> None:
    writer.ue(len(offsets))
    if offsets:
        bits = max(index_bits(max(offsets)), 1)
        writer.ue(bits - 1)
        for offset in offsets:
            writer.u(bits, offset - 1)
