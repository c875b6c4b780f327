"""Whole made-up slices, for any run of a picture's coding tree blocks."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wire.bits import escape
from wire.h265 import nal
from wire.h265.pps import Pps
from wire.h265.slice_header import SliceHeader, SliceKind
from wire.h265.sps import Sps
from wire.h265.synthetic import cabac
from wire.h265.synthetic.scan import scan_of
from wire.h265.synthetic.slice_data import Slice, Syntax, Vectors, write_slice_data

MAX_VECTOR = (1 << 14) - 1  # in quarter pixels, so that the difference of two is in range
_MOST_BYTES_A_BLOCK = 16  # of 16x16: two vector differences take 62 bits at most, and the flags a few


class Segment(NamedTuple):
    """A slice segment."""

    header: SliceHeader
    data: bytes  # what follows the header, escaped


def no_vectors(sps: Sps) -> Vectors:
    return np.zeros((-(-sps.pic_height_in_luma_samples // 16), -(-sps.pic_width_in_luma_samples // 16), 2), np.int16)


def made_up_slices(sps: Sps, pps: Pps, positions: range, vectors: Vectors | None) -> list[Segment]:
    """Grey intra slices if there are no `vectors`, or else P slices that predict from the first picture of list 0.

    Their order count and reference set are left for the caller to fill in.
    """
    scan = scan_of(pps)
    syntax = _syntax(sps, pps)
    is_intra = vectors is None
    vectors = no_vectors(sps) if vectors is None else np.clip(vectors, -MAX_VECTOR, MAX_VECTOR)
    units = np.zeros((sps.pic_height_in_luma_samples // 8, sps.pic_width_in_luma_samples // 8, 4), np.int32)
    blocks_in_ctb = (sps.ctb_size // 16) ** 2
    starts = [positions.start, *(each for each in scan.substreams if each in positions[1:])] if positions else []
    segments = []
    for number, (start, end) in enumerate(pairwise([*starts, positions.stop]), 1):
        encoder = cabac.new_encoder(
            is_intra=is_intra, most_bytes=_MOST_BYTES_A_BLOCK * (blocks_in_ctb * (end - start) + 1)
        )
        slice = Slice(number=number, is_intra=is_intra, vectors=vectors, units=units)
        size = write_slice_data(encoder, syntax, slice, scan.addresses[start:end])
        header = _header(sps, pps, int(scan.addresses[start]), is_intra=is_intra)
        segments.append(Segment(header, escape(encoder.output[:size].tobytes())))
    return segments


def _header(sps: Sps, pps: Pps, address: int, *, is_intra: bool) -> SliceHeader:
    return SliceHeader(
        sps=sps,
        pps=pps,
        nal_unit_type=nal.TRAIL_R,
        slice_segment_address=address,
        slice_type=SliceKind.I if is_intra else SliceKind.P,
        num_ref_idx_active=(0, 0) if is_intra else (1, 0),
        slice_qp_delta=cabac.SLICE_QP - 26 - pps.init_qp_minus26,
        slice_deblocking_filter_disabled_flag=True,  # where the PPS lets a slice say so
    )


def _syntax(sps: Sps, pps: Pps) -> Syntax:
    min_tb_size = sps.log2_min_luma_transform_block_size_minus2 + 2
    min_pcm_size = sps.log2_min_pcm_luma_coding_block_size_minus3 + 3
    return Syntax(
        ctb_size=sps.ctb_log2_size,
        min_cb_size=sps.min_cb_log2_size,
        min_tb_size=min_tb_size,
        max_tb_size=min_tb_size + sps.log2_diff_max_min_luma_transform_block_size,
        max_intra_depth=sps.max_transform_hierarchy_depth_intra,
        min_pcm_size=min_pcm_size,
        max_pcm_size=min_pcm_size + sps.log2_diff_max_min_pcm_luma_coding_block_size if sps.pcm_enabled_flag else 0,
        chroma_array_type=sps.chroma_array_type,
        has_transquant_bypass=pps.transquant_bypass_enabled_flag,
    )
