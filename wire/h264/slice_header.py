"""Slice headers (7.3.3), read together with the NAL header byte before them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from wire.bits import BitReader, TruncatedError
from wire.errors import MalformedError, UnsupportedError
from wire.h264 import references
from wire.h264.nal import IDR, PARTITION_A, PARTITION_C, SLICE, nal_type, unescape
from wire.h264.pps import CHANGING_MAP_TYPES, Pps
from wire.h264.sps import Sps

# Nearly every header fits in the first; one with every list and table at its longest fits in the second.
USUAL_HEADER_BYTES = 40
MAX_HEADER_BYTES = 4096
MAX_KNOWN_REFERENCES = 32


class SliceKind(IntEnum):
    """slice_type modulo 5 (Table 7-6)."""

    P = 0
    B = 1
    I = 2  # noqa: E741
    SP = 3
    SI = 4


_KINDS = tuple(SliceKind) * 2
_INTRA = (SliceKind.I, SliceKind.SI)
LIST_COUNTS = (1, 2, 0, 1, 0) * 2


@dataclass(slots=True, kw_only=True)
class SliceHeader:
    """Fields that the syntax leaves out hold their inferred values. Derive new headers with dataclasses.replace."""

    sps: Sps = field(repr=False)
    pps: Pps = field(repr=False)
    nal_ref_idc: int
    idr: bool
    first_mb_in_slice: int
    slice_type: int
    colour_plane_id: int = 0
    frame_num: int = 0
    field_pic_flag: bool = False
    bottom_field_flag: bool = False
    idr_pic_id: int = 0
    pic_order_cnt_lsb: int = 0
    delta_pic_order_cnt_bottom: int = 0
    delta_pic_order_cnt: tuple[int, int] = (0, 0)
    redundant_pic_cnt: int = 0
    direct_spatial_mv_pred_flag: bool = False
    num_ref_idx_active_override_flag: bool = False
    num_ref_idx_l0_active_minus1: int = 0
    num_ref_idx_l1_active_minus1: int = 0
    ref_pic_list_modification_l0: references.ListModification = None
    ref_pic_list_modification_l1: references.ListModification = None
    pred_weight_table: references.PredWeightTable | None = None
    no_output_of_prior_pics_flag: bool = False
    long_term_reference_flag: bool = False
    memory_management: references.MarkingOperations = None
    cabac_init_idc: int = 0
    slice_qp_delta: int = 0
    sp_for_switch_flag: bool = False
    slice_qs_delta: int = 0
    disable_deblocking_filter_idc: int = 0
    slice_alpha_c0_offset_div2: int = 0
    slice_beta_offset_div2: int = 0
    slice_group_change_cycle: int = 0
    # Where slice_data() starts in the unescaped NAL unit that was parsed, before any cabac_alignment_one_bit.
    data_bit: int = field(default=0, compare=False)

    @property
    def nal_header_byte(self) -> int:
        return self.nal_ref_idc << 5 | (IDR if self.idr else SLICE)

    @property
    def pic_parameter_set_id(self) -> int:
        return self.pps.pic_parameter_set_id

    @property
    def kind(self) -> SliceKind:
        return _KINDS[self.slice_type]

    @property
    def intra(self) -> bool:
        return self.kind in _INTRA

    @property
    def qp(self) -> int:
        return 26 + self.pps.pic_init_qp_minus26 + self.slice_qp_delta

    @property
    def mbaff(self) -> bool:
        """If so, first_mb_in_slice counts pairs of macroblocks."""
        return self.sps.mb_adaptive_frame_field_flag and not self.field_pic_flag

    @property
    def has_mmco5(self) -> bool:
        return bool(self.nal_ref_idc and not self.idr and self.memory_management and (5,) in self.memory_management)

    @property
    def next_frame_num(self) -> int:
        """That of the next frame, unless it is an IDR picture or there is a gap (7.4.3)."""
        if self.has_mmco5:
            return 1
        return (self.frame_num + 1) % self.sps.max_frame_num if self.nal_ref_idc else self.frame_num

    @property
    def picture_key(self) -> tuple[object, ...]:
        """Equal for the slices of one picture and different for the next (7.4.1.2.4).

        The standard also compares pic_parameter_set_id, which may yet differ within a picture, so it is left out.
        """
        return (
            self.frame_num,
            self.field_pic_flag,
            self.bottom_field_flag,
            self.nal_ref_idc != 0,
            self.pic_order_cnt_lsb,
            self.delta_pic_order_cnt_bottom,
            self.delta_pic_order_cnt,
            self.idr,
            self.idr_pic_id,
        )


class _References(NamedTuple):
    """The fields of a header that tell of reference pictures, and the bits that they were read from."""

    length: int
    bits: int
    header: SliceHeader


# The latest that were read, by all else that their syntax depends on. It holds for one lot of parameter sets.
KnownReferences = dict[tuple[int, int, int, bool], _References]


def parse_slice_header(
    nal: bytes, sps_by_id: Mapping[int, Sps], pps_by_id: Mapping[int, Pps], known: KnownReferences | None = None
) -> SliceHeader:
    """The forbidden_zero_bit is ignored: RFC 6184 uses it to mark damage."""
    if (unit_type := nal_type(nal)) not in (SLICE, IDR):
        if PARTITION_A <= unit_type <= PARTITION_C:
            raise UnsupportedError("H.264 data partitioning is not supported")
        raise MalformedError("not an H.264 slice")
    known = {} if known is None else known
    try:
        return _read(BitReader(unescape(nal[:USUAL_HEADER_BYTES])), sps_by_id, pps_by_id, known)
    except TruncatedError:
        return _read(BitReader(unescape(nal[:MAX_HEADER_BYTES])), sps_by_id, pps_by_id, known)


def _read(
    reader: BitReader, sps_by_id: Mapping[int, Sps], pps_by_id: Mapping[int, Pps], known: KnownReferences
) -> SliceHeader:
    first_byte = reader.u(8)
    first_mb, slice_type = reader.ue("first_mb_in_slice"), reader.ue("slice_type", 9)
    pps_id = reader.ue("pic_parameter_set_id", 255)
    if (pps := pps_by_id.get(pps_id)) is None or (sps := sps_by_id.get(pps.seq_parameter_set_id)) is None:
        raise MalformedError(f"H.264 picture parameter set {pps_id} has not been received")
    header = SliceHeader(
        sps=sps,
        pps=pps,
        nal_ref_idc=first_byte >> 5 & 3,
        idr=first_byte & 31 == IDR,
        first_mb_in_slice=first_mb,
        slice_type=slice_type,
    )
    if header.idr and not (header.intra and header.nal_ref_idc):
        raise MalformedError("H.264 IDR slice is not an intra reference slice")
    _read_picture_identity(reader, header)
    if first_mb >= sps.mb_count >> (header.field_pic_flag or sps.mb_adaptive_frame_field_flag):
        raise MalformedError(f"H.264 first_mb_in_slice is {first_mb}, outside the picture")
    syntax = first_byte, slice_type, pps_id, header.field_pic_flag
    if (last := known.get(syntax)) and reader.skip_if(last.length, last.bits):  # most of the work, and seldom new
        _copy_references(last.header, header)
    else:
        start = reader.copy()
        _read_references(reader, header)
        length = reader.position - start.position
        if len(known) >= MAX_KNOWN_REFERENCES:
            known.clear()
        known[syntax] = _References(length, start.u(length), header)
    _read_coding_parameters(reader, header)
    header.data_bit = reader.position
    return header


def _read_picture_identity(reader: BitReader, header: SliceHeader) -> None:
    sps, pps = header.sps, header.pps
    if sps.separate_colour_plane_flag:
        header.colour_plane_id = reader.u(2)
        if header.colour_plane_id == 3:
            raise MalformedError("H.264 colour_plane_id is 3, above its limit of 2")
    header.frame_num = reader.u(sps.log2_max_frame_num_minus4 + 4)
    if not sps.frame_mbs_only_flag and reader.flag():
        header.field_pic_flag, header.bottom_field_flag = True, reader.flag()
    if header.idr:
        header.idr_pic_id = reader.ue("idr_pic_id", 65535)
    has_bottom = pps.bottom_field_pic_order_in_frame_present_flag and not header.field_pic_flag
    if sps.pic_order_cnt_type == 0:
        header.pic_order_cnt_lsb = reader.u(sps.log2_max_pic_order_cnt_lsb_minus4 + 4)
        if has_bottom:
            header.delta_pic_order_cnt_bottom = reader.se("delta_pic_order_cnt_bottom")
    elif sps.pic_order_cnt_type == 1 and not sps.delta_pic_order_always_zero_flag:
        top = reader.se("delta_pic_order_cnt")
        header.delta_pic_order_cnt = top, reader.se("delta_pic_order_cnt") if has_bottom else 0
    if pps.redundant_pic_cnt_present_flag:
        header.redundant_pic_cnt = reader.ue("redundant_pic_cnt", 127)


def _read_references(reader: BitReader, header: SliceHeader) -> None:
    pps, lists = header.pps, LIST_COUNTS[header.slice_type]
    max_pic_num = header.sps.max_frame_num << header.field_pic_flag
    if lists == 2:
        header.direct_spatial_mv_pred_flag = reader.flag()
    if lists:
        last0, last1 = pps.num_ref_idx_l0_default_active_minus1, pps.num_ref_idx_l1_default_active_minus1
        if reader.flag():
            header.num_ref_idx_active_override_flag = True
            last0 = reader.ue("num_ref_idx_l0_active_minus1")
            last1 = reader.ue("num_ref_idx_l1_active_minus1") if lists == 2 else 0
        header.num_ref_idx_l0_active_minus1 = last0
        header.num_ref_idx_l1_active_minus1 = last1 = last1 if lists == 2 else 0
        if max(last0, last1) >= 16 << header.field_pic_flag:
            raise MalformedError("H.264 slice has too many active references")
        header.ref_pic_list_modification_l0 = references.read_list_modification(reader, last0 + 1, max_pic_num)
        if lists == 2:
            header.ref_pic_list_modification_l1 = references.read_list_modification(reader, last1 + 1, max_pic_num)
        if weighted := weighted_references(header):
            has_chroma = header.sps.chroma_array_type != 0
            header.pred_weight_table = references.read_pred_weight_table(reader, weighted, has_chroma)
    if header.idr:
        header.no_output_of_prior_pics_flag, header.long_term_reference_flag = reader.flag(), reader.flag()
    elif header.nal_ref_idc:
        header.memory_management = references.read_marking_operations(reader, max_pic_num)


def _copy_references(source: SliceHeader, header: SliceHeader) -> None:
    """All that `_read_references` sets."""
    header.direct_spatial_mv_pred_flag = source.direct_spatial_mv_pred_flag
    header.num_ref_idx_active_override_flag = source.num_ref_idx_active_override_flag
    header.num_ref_idx_l0_active_minus1 = source.num_ref_idx_l0_active_minus1
    header.num_ref_idx_l1_active_minus1 = source.num_ref_idx_l1_active_minus1
    header.ref_pic_list_modification_l0 = source.ref_pic_list_modification_l0
    header.ref_pic_list_modification_l1 = source.ref_pic_list_modification_l1
    header.pred_weight_table = source.pred_weight_table
    header.no_output_of_prior_pics_flag = source.no_output_of_prior_pics_flag
    header.long_term_reference_flag = source.long_term_reference_flag
    header.memory_management = source.memory_management


def _read_coding_parameters(reader: BitReader, header: SliceHeader) -> None:
    pps, kind = header.pps, header.kind
    if pps.entropy_coding_mode_flag and kind not in _INTRA:
        header.cabac_init_idc = reader.ue("cabac_init_idc", 2)
    initial_qp, least_qp = 26 + pps.pic_init_qp_minus26, -6 * header.sps.bit_depth_luma_minus8
    header.slice_qp_delta = reader.se("slice_qp_delta", least_qp - initial_qp, 51 - initial_qp)
    if kind >= SliceKind.SP:
        header.sp_for_switch_flag = kind == SliceKind.SP and reader.flag()
        initial_qs = 26 + pps.pic_init_qs_minus26
        header.slice_qs_delta = reader.se("slice_qs_delta", -initial_qs, 51 - initial_qs)
    if pps.deblocking_filter_control_present_flag:
        header.disable_deblocking_filter_idc = reader.ue("disable_deblocking_filter_idc", 2)
        if header.disable_deblocking_filter_idc != 1:
            header.slice_alpha_c0_offset_div2 = reader.se("slice_alpha_c0_offset_div2", -6, 6)
            header.slice_beta_offset_div2 = reader.se("slice_beta_offset_div2", -6, 6)
    if pps.num_slice_groups_minus1:
        header.slice_group_change_cycle = reader.u(change_cycle_bits(header))


def weighted_references(header: SliceHeader) -> int:
    """How many entries pred_weight_table() has; 0 if it is absent."""
    lists = LIST_COUNTS[header.slice_type]
    if lists == 1 and header.pps.weighted_pred_flag:
        return header.num_ref_idx_l0_active_minus1 + 1
    if lists == 2 and header.pps.weighted_bipred_idc == 1:
        return header.num_ref_idx_l0_active_minus1 + header.num_ref_idx_l1_active_minus1 + 2
    return 0


def change_cycle_bits(header: SliceHeader) -> int:
    sps, pps = header.sps, header.pps
    if pps.slice_group_map_type not in CHANGING_MAP_TYPES:
        return 0
    map_units = sps.width_mbs * (sps.pic_height_in_map_units_minus1 + 1)
    return (-(-map_units // (pps.slice_group_change_rate_minus1 + 1))).bit_length()
