"""Slices of slice groups, rewritten as ordinary slices that decode to the same pixels.

In the maps that `slice_groups.check_supported` accepts, a macroblock's left and top neighbours lie either in its own
run of consecutive addresses or in another slice. So each run can become a slice. Only the corner neighbours change,
and they serve nothing but the prediction of vectors, whose differences are coded anew.
"""

from __future__ import annotations

import itertools

import numpy as np

from wire.bits import BitWriter
from wire.errors import UnsupportedError
from wire.h264.macroblocks import rewrite
from wire.h264.parser import Array, SliceParser
from wire.h264.slice_groups import check_supported
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.slice_writer import write_fields_after_qp, write_fields_before_qp

_FROM_DIGITS = bytes.maketrans(b"0123", bytes(range(4)))
# first_mb_in_slice, slice_qp_delta, a last skip run and the trailing bits, at their longest.
_VARIABLE_HEADER_BYTES = 16


def flatten(parser: SliceParser, count: int) -> list[tuple[int, bytes]]:
    """The first `count` macroblocks of the slice parsed last, as pairs of first_mb_in_slice and NAL unit.

    They refer to `slice_groups.without_groups(pps)`. libavcodec needs a picture's slices in the order of addresses.
    """
    header = parser.header
    check_supported(header.sps, header.pps)
    addresses = parser.parsed(count).copy()
    if count == 0:
        return []
    starts = [0, *(np.flatnonzero(addresses[1:] - addresses[:-1] != 1) + 1).tolist()]
    nals = write_slices(parser, header, np.zeros(parser.mb_count, np.int32), addresses, starts)
    return list(zip(addresses[starts].tolist(), nals, strict=True))


def header_template(header: SliceHeader) -> bytes:
    """A byte for each bit of the NAL header and slice header, and a marker for each field that varies by slice."""
    before, after = BitWriter(), BitWriter()
    write_fields_before_qp(before, header)
    write_fields_after_qp(after, header)
    parts = (rewrite.FIRST_MB_IN_SLICE, before.digits(), rewrite.SLICE_QP_DELTA, after.digits())
    return f"{header.nal_header_byte:08b}{''.join(map(str, parts))}".encode().translate(_FROM_DIGITS)


def write_slices(
    parser: SliceParser, header: SliceHeader, groups: Array, addresses: Array, starts: list[int]
) -> list[bytes]:
    """Slices like `header` of parsed macroblocks, under the map `groups`. `starts` are indices into `addresses`."""
    if header.kind == SliceKind.B or header.pps.entropy_coding_mode_flag:
        map_type = header.pps.slice_group_map_type
        raise UnsupportedError(f"slice group map type {map_type} is supported only in I and P slices with CAVLC")
    template = header_template(header)
    unescaped_bytes = (
        int(parser.state["size"][0])
        + len(addresses) * rewrite.MAX_GROWTH_BYTES
        + len(starts) * (len(template) // 8 + _VARIABLE_HEADER_BYTES)
    )
    out, ends = np.empty(unescaped_bytes * 3 // 2, np.uint8), np.empty(len(starts), np.int32)
    rewrite.write_slices(
        parser.state,
        parser.records,
        groups,
        addresses,
        np.array([*starts, len(addresses)], np.int32),
        np.frombuffer(template, np.uint8),
        26 + header.pps.pic_init_qp_minus26,
        np.zeros(1, rewrite.WRITER),
        out,
        ends,
    )
    data = out[: ends[-1]].tobytes()
    return [data[start:end] for start, end in itertools.pairwise([0, *ends.tolist()])]
