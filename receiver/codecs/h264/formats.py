"""From a sequence parameter set to the terms that the rest of the receiver uses."""

from __future__ import annotations

from receiver.codecs.codec import MAX_REORDER_DEPTH, Format
from receiver.layout import MAX_MACROBLOCKS, Layout
from wire.errors import UnsupportedError
from wire.h264.sps import Sps

NAME = "h264"
_BIT_DEPTHS = (8, 9, 10, 12, 14)  # those that libavcodec decodes


def layout_of(sps: Sps) -> Layout:
    depth = sps.bit_depth_luma_minus8 + 8
    if sps.mb_count > MAX_MACROBLOCKS:
        raise UnsupportedError(f"pictures of {sps.width}x{sps.height} are above the limit of 8192x4352")
    if depth not in _BIT_DEPTHS or (sps.chroma_format_idc and sps.bit_depth_chroma_minus8 + 8 != depth):
        raise UnsupportedError("this mix of luma and chroma bit depths is not supported")
    return Layout(
        rows=sps.height_mbs,
        columns=sps.width_mbs,
        chroma_format_idc=sps.chroma_format_idc,
        bit_depth=depth,
        crop=sps.crop,
        full_range=sps.full_range,
        aspect=sps.vui.sample_aspect_ratio,
        matrix=sps.vui.matrix_coefficients,
    )


def format_of(sps: Sps) -> Format:
    stated = sps.max_num_reorder_frames
    least = (stated or 0) if sps.may_reorder else 0
    most = sps.dpb_frames if stated is None else stated
    if sps.pic_order_cnt_type == 2:  # display order is decoding order (8.2.1.3)
        most = 0
    return Format(
        codec=NAME,
        sps_id=sps.seq_parameter_set_id,
        layout=layout_of(sps),
        rate=sps.frame_rate,
        may_reorder=sps.may_reorder,
        least_reorder_depth=min(least, MAX_REORDER_DEPTH),
        most_reorder_depth=min(most, MAX_REORDER_DEPTH),
    )
