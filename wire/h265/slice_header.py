"""Slice segment headers (7.3.6). `slice_writer.py` writes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum

from wire.bits import BitReader, unescape
from wire.errors import MalformedError
from wire.h265 import nal
from wire.h265.long_term import LongTermPicture, index_bits, read_long_term_pictures
from wire.h265.pps import MAX_ACTIVE_REFERENCES, MAX_PPS_ID, Pps
from wire.h265.short_term import MAX_REFERENCES, ShortTermSet, read_short_term_set
from wire.h265.sps import Sps

_USUAL_HEADER_BYTES = 96
MAX_HEADER_BYTES = 8192  # weights, an entry point for each row of each tile, and an extension
NO_PICTURES = ShortTermSet()


class SliceKind(IntEnum):
    B = 0
    P = 1
    I = 2  # noqa: E741


@dataclass(slots=True, kw_only=True)
class SliceHeader:
    """Fields that are absent hold the values that the standard infers. Use dataclasses.replace to vary one."""

    sps: Sps = field(repr=False)
    pps: Pps = field(repr=False)
    nal_unit_type: int
    temporal_id: int = 0
    no_output_of_prior_pics_flag: bool = False
    dependent_slice_segment_flag: bool = False
    slice_segment_address: int = 0  # in CTBs, in raster order; first_slice_segment_in_pic_flag is set if it is 0

    # A dependent slice segment takes these from the segment before it.
    slice_reserved_flags: int = 0
    slice_type: SliceKind = SliceKind.I
    pic_output_flag: bool = True
    colour_plane_id: int = 0
    slice_pic_order_cnt_lsb: int = 0
    short_term_ref_pic_set: ShortTermSet = NO_PICTURES
    long_term_pictures: tuple[LongTermPicture, ...] = ()
    slice_temporal_mvp_enabled_flag: bool = False
    slice_sao_luma_flag: bool = False
    slice_sao_chroma_flag: bool = False
    num_ref_idx_active: tuple[int, int] = (0, 0)  # for each list; 0 if the slice does not use it
    list_entries: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())  # for each list; empty if it is not modified
    mvd_l1_zero_flag: bool = False
    cabac_init_flag: bool = False
    collocated_from_l0_flag: bool = True
    collocated_ref_idx: int = 0
    pred_weight_table: tuple[int, int] | None = None  # its length in bits, and those bits; None for no weights
    five_minus_max_num_merge_cand: int = 0
    slice_qp_delta: int = 0
    slice_cb_qp_offset: int = 0
    slice_cr_qp_offset: int = 0
    cu_chroma_qp_offset_enabled_flag: bool = False
    slice_deblocking_filter_disabled_flag: bool = False
    slice_beta_offset_div2: int = 0
    slice_tc_offset_div2: int = 0
    slice_loop_filter_across_slices_enabled_flag: bool = False

    entry_point_offsets: tuple[int, ...] = ()  # the size of each substream but the last, in escaped bytes
    extension: bytes = b""
    data_offset: int = field(default=0, compare=False)  # where the slice data starts in the unescaped NAL unit

    @property
    def first_slice_segment_in_pic_flag(self) -> bool:
        return self.slice_segment_address == 0

    @property
    def is_idr(self) -> bool:
        return self.nal_unit_type in nal.IDR_TYPES

    @property
    def is_irap(self) -> bool:
        return self.nal_unit_type in nal.IRAP_TYPES

    @property
    def is_reordered(self) -> bool:
        """Whether a picture that was decoded earlier is shown later. A B slice need not mean that."""
        return bool(self.short_term_ref_pic_set.positive) or self.nal_unit_type in nal.LEADING_TYPES

    @property
    def is_never_referred_to(self) -> bool:
        is_top_layer = self.temporal_id == self.sps.sps_max_sub_layers_minus1
        return is_top_layer and self.nal_unit_type in nal.SUB_LAYER_NON_REFERENCE_TYPES

    @property
    def slice_qp(self) -> int:
        return 26 + self.pps.init_qp_minus26 + self.slice_qp_delta

    @property
    def num_pic_total_curr(self) -> int:
        """How many pictures the lists are made from."""
        pictures = self.short_term_ref_pic_set.pictures + self.long_term_pictures
        return sum(1 for each in pictures if each.used_by_curr_pic)

    @property
    def has_weights(self) -> bool:
        if self.slice_type == SliceKind.B:
            return self.pps.weighted_bipred_flag
        return self.slice_type == SliceKind.P and self.pps.weighted_pred_flag

    @property
    def is_filtered(self) -> bool:
        return self.slice_sao_luma_flag or self.slice_sao_chroma_flag or not self.slice_deblocking_filter_disabled_flag


def parse_slice_header(
    data: bytes, sps: Mapping[int, Sps], pps: Mapping[int, Pps], previous: SliceHeader | None = None
) -> SliceHeader:
    """A dependent slice segment inherits from `previous`. Without that, its inherited fields mean nothing."""
    try:
        return _parse(data[:_USUAL_HEADER_BYTES], sps, pps, previous)
    except MalformedError:
        if len(data) <= _USUAL_HEADER_BYTES:
            raise
    return _parse(data[:MAX_HEADER_BYTES], sps, pps, previous)


def read_segment_start(data: bytes, sps: Mapping[int, Sps], pps: Mapping[int, Pps]) -> tuple[SliceHeader, BitReader]:
    """As far as slice_pic_order_cnt_lsb, which is enough to tell a segment's picture and its place in it."""
    nal_unit_type = nal.nal_type(data)
    if nal_unit_type not in nal.SLICE_TYPES or nal.layer_id(data) or nal.temporal_id(data) < 0:
        raise MalformedError("not an H.265 slice segment")
    reader = BitReader(unescape(data))
    reader.u(8 * nal.HEADER_BYTES)
    is_first = reader.flag()
    drops_prior = nal_unit_type in nal.IRAP_TYPES and reader.flag()
    own_pps = pps.get(reader.ue("slice_pic_parameter_set_id", MAX_PPS_ID))
    if own_pps is None:
        raise MalformedError("an H.265 slice names a picture parameter set that has not come")
    own_sps = sps[own_pps.pps_seq_parameter_set_id]
    header = SliceHeader(
        sps=own_sps,
        pps=own_pps,
        nal_unit_type=nal_unit_type,
        temporal_id=nal.temporal_id(data),
        no_output_of_prior_pics_flag=drops_prior,
    )
    if not is_first:
        header.dependent_slice_segment_flag = own_pps.dependent_slice_segments_enabled_flag and reader.flag()
        header.slice_segment_address = reader.u(index_bits(own_sps.ctb_count))
        if not 0 < header.slice_segment_address < own_sps.ctb_count:
            raise MalformedError("slice_segment_address is outside the picture")
    if header.dependent_slice_segment_flag:
        return header, reader
    header.slice_reserved_flags = reader.u(own_pps.num_extra_slice_header_bits)
    header.slice_type = SliceKind(reader.ue("slice_type", 2))
    if header.is_irap and header.slice_type != SliceKind.I:
        raise MalformedError("an H.265 random access picture has a slice that is not intra")
    if own_pps.output_flag_present_flag:
        header.pic_output_flag = reader.flag()
    if own_sps.separate_colour_plane_flag:
        header.colour_plane_id = reader.u(2)
    if not header.is_idr:
        header.slice_pic_order_cnt_lsb = reader.u(own_sps.order_lsb_bits)
    return header, reader


def _parse(data: bytes, sps: Mapping[int, Sps], pps: Mapping[int, Pps], previous: SliceHeader | None) -> SliceHeader:
    header, reader = read_segment_start(data, sps, pps)
    if not header.dependent_slice_segment_flag:
        if not header.is_idr:
            _read_reference_set(reader, header)
        if header.sps.sample_adaptive_offset_enabled_flag:
            header.slice_sao_luma_flag = reader.flag()
            header.slice_sao_chroma_flag = header.sps.chroma_array_type != 0 and reader.flag()
        if header.slice_type != SliceKind.I:
            _read_prediction(reader, header, data)
        _read_quantizers(reader, header)
        _read_filters(reader, header)
    elif previous is not None:
        address = header.slice_segment_address
        header = replace(previous, dependent_slice_segment_flag=True, slice_segment_address=address)
    header.entry_point_offsets = _read_entry_points(reader, header)
    if header.pps.slice_segment_header_extension_present_flag:
        length = reader.ue("slice_segment_header_extension_length", 256)
        header.extension = reader.u(8 * length).to_bytes(length)
    if not reader.flag() or reader.u(-reader.position % 8):
        raise MalformedError("an H.265 slice header does not end with its alignment bits")
    header.data_offset = reader.position // 8
    return header


def _read_reference_set(reader: BitReader, header: SliceHeader) -> None:
    sps = header.sps
    listed = sps.short_term_ref_pic_sets
    if reader.flag():  # short_term_ref_pic_set_sps_flag
        index = reader.u(index_bits(len(listed)))
        if index >= len(listed):
            raise MalformedError("short_term_ref_pic_set_idx names no set")
        header.short_term_ref_pic_set = listed[index]
    else:
        header.short_term_ref_pic_set = read_short_term_set(reader, listed, in_slice_header=True)
    if sps.long_term_ref_pics_present_flag:
        header.long_term_pictures = read_long_term_pictures(reader, sps)
        if len(header.long_term_pictures) + len(header.short_term_ref_pic_set.pictures) > MAX_REFERENCES:
            raise MalformedError("an H.265 reference picture set has too many pictures")
    header.slice_temporal_mvp_enabled_flag = sps.sps_temporal_mvp_enabled_flag and reader.flag()


def _read_prediction(reader: BitReader, header: SliceHeader, data: bytes) -> None:
    pps = header.pps
    is_bidirectional = header.slice_type == SliceKind.B
    available = header.num_pic_total_curr
    if not available:
        raise MalformedError("a predicted H.265 slice has no reference pictures")
    first = pps.num_ref_idx_l0_default_active_minus1 + 1
    second = pps.num_ref_idx_l1_default_active_minus1 + 1 if is_bidirectional else 0
    if reader.flag():  # num_ref_idx_active_override_flag
        first = reader.ue("num_ref_idx_l0_active_minus1", MAX_ACTIVE_REFERENCES - 1) + 1
        if is_bidirectional:
            second = reader.ue("num_ref_idx_l1_active_minus1", MAX_ACTIVE_REFERENCES - 1) + 1
    header.num_ref_idx_active = (first, second)
    if pps.lists_modification_present_flag and available > 1:
        header.list_entries = (_read_entries(reader, first, available), _read_entries(reader, second, available))
    header.mvd_l1_zero_flag = is_bidirectional and reader.flag()
    header.cabac_init_flag = pps.cabac_init_present_flag and reader.flag()
    if header.slice_temporal_mvp_enabled_flag:
        header.collocated_from_l0_flag = not is_bidirectional or reader.flag()
        choices = first if header.collocated_from_l0_flag else second
        if choices > 1:
            header.collocated_ref_idx = reader.ue("collocated_ref_idx", choices - 1)
    if header.has_weights:
        start = reader.position
        _skip_pred_weight_table(reader, header)
        again = BitReader(unescape(data))
        again.u(start)
        header.pred_weight_table = (reader.position - start, again.u(reader.position - start))
    header.five_minus_max_num_merge_cand = reader.ue("five_minus_max_num_merge_cand", 4)


def _read_entries(reader: BitReader, count: int, available: int) -> tuple[int, ...]:
    """7.3.6.2, for one list."""
    if not count or not reader.flag():
        return ()
    entries = tuple(reader.u(index_bits(available)) for _ in range(count))
    if max(entries) >= available:
        raise MalformedError("list_entry names no picture")
    return entries


def _skip_pred_weight_table(reader: BitReader, header: SliceHeader) -> None:
    """7.3.6.3."""
    has_chroma = header.sps.chroma_array_type != 0
    denominator = reader.ue("luma_log2_weight_denom", 7)
    if has_chroma:
        reader.se("delta_chroma_log2_weight_denom", -denominator, 7 - denominator)
    for count in header.num_ref_idx_active:
        weighted_planes = reader.u(count).bit_count()
        if has_chroma:
            weighted_planes += 2 * reader.u(count).bit_count()
        for _ in range(weighted_planes):
            reader.se("delta_weight", -128, 127)
            reader.se("a weight's offset")


def _read_quantizers(reader: BitReader, header: SliceHeader) -> None:
    pps = header.pps
    base = 26 + pps.init_qp_minus26
    header.slice_qp_delta = reader.se("slice_qp_delta", -6 * header.sps.bit_depth_luma_minus8 - base, 51 - base)
    if pps.pps_slice_chroma_qp_offsets_present_flag:
        header.slice_cb_qp_offset = reader.se("slice_cb_qp_offset", -12, 12)
        header.slice_cr_qp_offset = reader.se("slice_cr_qp_offset", -12, 12)
    header.cu_chroma_qp_offset_enabled_flag = pps.chroma_qp_offset_list_enabled_flag and reader.flag()


def _read_filters(reader: BitReader, header: SliceHeader) -> None:
    pps = header.pps
    header.slice_deblocking_filter_disabled_flag = pps.pps_deblocking_filter_disabled_flag
    header.slice_beta_offset_div2 = pps.pps_beta_offset_div2
    header.slice_tc_offset_div2 = pps.pps_tc_offset_div2
    if pps.deblocking_filter_override_enabled_flag and reader.flag():
        header.slice_deblocking_filter_disabled_flag = reader.flag()
        if not header.slice_deblocking_filter_disabled_flag:
            header.slice_beta_offset_div2 = reader.se("slice_beta_offset_div2", -6, 6)
            header.slice_tc_offset_div2 = reader.se("slice_tc_offset_div2", -6, 6)
    header.slice_loop_filter_across_slices_enabled_flag = pps.pps_loop_filter_across_slices_enabled_flag
    if pps.pps_loop_filter_across_slices_enabled_flag and header.is_filtered:
        header.slice_loop_filter_across_slices_enabled_flag = reader.flag()


def _read_entry_points(reader: BitReader, header: SliceHeader) -> tuple[int, ...]:
    pps = header.pps
    if not pps.tiles_enabled_flag and not pps.entropy_coding_sync_enabled_flag:
        return ()
    rows = header.sps.height_ctbs if pps.entropy_coding_sync_enabled_flag else len(pps.row_boundaries) - 1
    count = reader.ue("num_entry_point_offsets", rows * (len(pps.column_boundaries) - 1) - 1)
    if not count:
        return ()
    bits = reader.ue("offset_len_minus1", 31) + 1
    return tuple(reader.u(bits) + 1 for _ in range(count))
