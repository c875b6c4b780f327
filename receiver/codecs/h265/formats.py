"""From a sequence parameter set to the terms that the rest of the receiver uses."""

from __future__ import annotations

from receiver.codecs.codec import Format
from receiver.layout import MAX_MACROBLOCKS, Layout
from wire.codecs import H265
from wire.errors import UnsupportedError
from wire.h265.sps import Sps

NAME = H265
_BIT_DEPTHS = (8, 9, 10, 12)  # those that libavcodec decodes


def layout_of(sps: Sps) -> Layout:
    """The picture is padded to the grid of 16x16 blocks, and the padding is cropped."""
    columns = -(-sps.pic_width_in_luma_samples // 16)
    rows = -(-sps.pic_height_in_luma_samples // 16)
    depth = sps.bit_depth_luma_minus8 + 8
    if rows * columns > MAX_MACROBLOCKS:
        raise UnsupportedError(f"pictures of {sps.width}x{sps.height} are above the limit of 8192x4352")
    if depth not in _BIT_DEPTHS or (sps.chroma_format_idc and sps.bit_depth_chroma_minus8 + 8 != depth):
        raise UnsupportedError("this mix of luma and chroma bit depths is not supported")
    if sps.separate_colour_plane_flag:
        raise UnsupportedError("H.265 with separate colour planes is not supported")
    left, _, top, _ = sps.crop
    return Layout(
        rows=rows,
        columns=columns,
        chroma_format_idc=sps.chroma_format_idc,
        bit_depth=depth,
        crop=(left, 16 * columns - left - sps.width, top, 16 * rows - top - sps.height),
        full_range=sps.vui.video_full_range_flag,
        aspect=sps.vui.sample_aspect_ratio,
        matrix=sps.vui.matrix_coefficients,
    )


def format_of(sps: Sps) -> Format:
    return Format(
        codec=NAME,
        sps_id=sps.sps_seq_parameter_set_id,
        layout=layout_of(sps),
        rate=sps.frame_rate,
        may_reorder=sps.sps_max_num_reorder_pics > 0,
        least_reorder_depth=sps.sps_max_num_reorder_pics,
        most_reorder_depth=sps.sps_max_num_reorder_pics,
    )
