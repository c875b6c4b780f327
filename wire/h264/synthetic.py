"""Valid slices made from nothing, to stand in for lost ones.

libavcodec decodes a whole picture with the PPS of its first slice. So a stand-in beside real slices must use their
PPS, and only a picture that is all stand-ins can use `stand_in_pps`.
"""

from __future__ import annotations

import functools
from dataclasses import replace

from wire.bits import BitWriter
from wire.h264.cabac_writer import CabacWriter
from wire.h264.nal import escape
from wire.h264.pps import Pps, edit_pps
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.slice_writer import write_slice_header
from wire.h264.sps import Sps

_I_16X16_DC_NO_RESIDUAL = 3  # mb_type (Table 7-11)
_P_I_16X16_DC_WITH_AC = 20  # the same in a P slice (Table 7-13), with luma AC blocks; 8 more with chroma AC blocks
_ONE_COEFFICIENT = 0b0101  # coeff_token for one trailing one where nC < 2, its sign, and total_zeros of 0
# The lowest QP, so that the deblocking filter does least to real neighbours where the PPS cannot turn it off.
_QP = 0
_CACHED_SLICES = 64


def stand_in_pps(sps: Sps, pps_id: int) -> Pps:
    pps = Pps(pic_parameter_set_id=pps_id, seq_parameter_set_id=sps.seq_parameter_set_id)
    # With bottom field counts present, a stand-in can carry any picture's order count.
    return edit_pps(pps, deblocking_filter_control_present_flag=True, bottom_field_pic_order_in_frame_present_flag=True)


def picture_header(
    sps: Sps, pps: Pps, *, idr: bool = False, frame_num: int = 0, pic_order_cnt_lsb: int = 0, reference: bool = True
) -> SliceHeader:
    """A template for a frame of which no slice arrived. The numbers wrap as the SPS says."""
    return SliceHeader(
        sps=sps,
        pps=pps,
        nal_ref_idc=int(reference or idr),
        idr=idr,
        first_mb_in_slice=0,
        slice_type=SliceKind.I if idr else SliceKind.P,
        frame_num=frame_num % sps.max_frame_num,
        pic_order_cnt_lsb=pic_order_cnt_lsb % sps.max_pic_order_cnt_lsb if sps.pic_order_cnt_type == 0 else 0,
    )


def grey_slice(template: SliceHeader, pps: Pps, first_mb: int = 0, count: int | None = None) -> bytes:
    """An I slice of mid grey, in the template's picture, of `count` macroblocks or up to the picture's end.

    In an MBAFF frame both numbers count single macroblocks, and must be even.
    """
    writer, count = _start(template, pps, SliceKind.I, first_mb, count)
    sps, pairs = template.sps, template.mbaff
    if pps.entropy_coding_mode_flag:
        column = (first_mb >> pairs) % sps.width_mbs
        return escape(writer.to_bytes() + _grey_cabac(sps.width_mbs, column, count, pairs, sps.chroma_array_type))
    macroblock = BitWriter()
    macroblock.ue(_I_16X16_DC_NO_RESIDUAL)
    if sps.chroma_array_type in (1, 2):
        macroblock.ue(0)  # intra_chroma_pred_mode: DC
    macroblock.se(0)  # mb_qp_delta
    for _ in range(3 if sps.chroma_array_type == 3 else 1):
        macroblock.u(1, 1)  # coeff_token: an empty DC block
    # A pair starts with mb_field_decoding_flag.
    digits = ("0" + 2 * macroblock.digits()) * (count // 2) if pairs else macroblock.digits() * count
    writer.u(len(digits), int(digits, 2))
    writer.trailing_bits()
    return escape(writer.to_bytes())


def skip_slice(template: SliceHeader, pps: Pps, first_mb: int = 0, count: int | None = None) -> bytes:
    """A P slice that copies the first picture of the default reference list, and otherwise is like `grey_slice`.

    An IDR picture has nothing to copy, so there it is a grey slice.
    """
    if template.idr:
        return grey_slice(template, pps, first_mb, count)
    writer, count = _start(template, pps, SliceKind.P, first_mb, count)
    if pps.entropy_coding_mode_flag:
        return escape(writer.to_bytes() + _skip_cabac(count, template.mbaff))
    writer.ue(count)
    writer.trailing_bits()
    return escape(writer.to_bytes())


def every_block_slice(template: SliceHeader, pps: Pps) -> bytes:
    """A frame's P slice in CAVLC. Its first macroblock has an AC coefficient in each block; the others are skipped."""
    writer, count = _start(template, pps, SliceKind.P, 0, None)
    chroma_array_type = template.sps.chroma_array_type
    has_chroma_blocks = chroma_array_type in (1, 2)
    writer.ue(0)  # mb_skip_run
    if template.mbaff:
        writer.flag(False)  # mb_field_decoding_flag
    writer.ue(_P_I_16X16_DC_WITH_AC + (8 if has_chroma_blocks else 0))
    if has_chroma_blocks:
        writer.ue(0)  # intra_chroma_pred_mode: DC
    writer.se(0)  # mb_qp_delta
    for _ in range(3 if chroma_array_type == 3 else 1):
        writer.u(1, 1)  # coeff_token: an empty DC block
        for _ in range(16):
            writer.u(4, _ONE_COEFFICIENT)
    if has_chroma_blocks:
        for _ in range(2):
            writer.u(2 if chroma_array_type == 1 else 1, 1)  # coeff_token: an empty DC block
        for _ in range(8 * chroma_array_type):
            writer.u(4, _ONE_COEFFICIENT)
    if count > 1:
        writer.ue(count - 1)  # mb_skip_run
    writer.trailing_bits()
    return escape(writer.to_bytes())


def _start(template: SliceHeader, pps: Pps, kind: SliceKind, first_mb: int, count: int | None) -> tuple[BitWriter, int]:
    room = (template.sps.mb_count >> template.field_pic_flag) - first_mb
    count = room if count is None else count
    if first_mb < 0 or not 0 < count <= room or (template.mbaff and (first_mb | count) & 1):
        raise ValueError(f"no slice can hold {count} macroblocks from number {first_mb}")
    header = replace(
        template,
        pps=pps,
        first_mb_in_slice=first_mb >> template.mbaff,
        slice_type=kind,
        num_ref_idx_active_override_flag=False,
        num_ref_idx_l0_active_minus1=0,
        ref_pic_list_modification_l0=None,
        pred_weight_table=None,
        cabac_init_idc=0,
        slice_qp_delta=_QP - 26 - pps.pic_init_qp_minus26,
        disable_deblocking_filter_idc=1,
    )
    writer = BitWriter()
    write_slice_header(writer, header)
    while pps.entropy_coding_mode_flag and writer.position % 8:
        writer.flag(True)
    return writer, count


@functools.lru_cache(_CACHED_SLICES)
def _skip_cabac(count: int, pairs: bool) -> bytes:
    writer = CabacWriter(model=1, qp=_QP)
    for left in reversed(range(count)):
        writer.decision(11, 1)  # mb_skip_flag
        if left and not (pairs and left & 1):
            writer.go_on()
    return writer.finish()


@functools.lru_cache(_CACHED_SLICES)
def _grey_cabac(width: int, first_column: int, count: int, pairs: bool, chroma_array_type: int) -> bytes:
    writer = CabacWriter(model=0, qp=_QP)
    for index in range(count):
        place, is_bottom = divmod(index, 1 + pairs)
        has_left, has_top = place > 0 and (first_column + place) % width > 0, place >= width or is_bottom == 1
        if index and not is_bottom:
            writer.go_on()
        if pairs and not is_bottom:
            writer.decision(70, 0)  # mb_field_decoding_flag
        writer.decision(3 + has_left + has_top, 1)  # mb_type: not I_NxN,
        writer.go_on()  # nor I_PCM,
        for context, value in ((6, 0), (7, 0), (9, 1), (10, 0)):  # with no residual, and DC prediction
            writer.decision(context, value)
        if chroma_array_type in (1, 2):
            writer.decision(64, 0)  # intra_chroma_pred_mode
        writer.decision(60, 0)  # mb_qp_delta
        for plane in (85, 460, 472) if chroma_array_type == 3 else (85,):
            writer.decision(plane + (not has_left) + 2 * (not has_top), 0)  # coded_block_flag
    return writer.finish()
