"""Flawed pictures in formats that the slice parser does not read: interlaced, 4:2:2, 4:4:4 and deeper than 8 bits.

They are concealed a slice at a time. libavcodec does that for frames. For fields it leaves whatever its buffer held, so
there the gaps are filled with skipped macroblocks, which copy the field before.
"""

from __future__ import annotations

import contextlib

import numpy as np

from receiver.codecs.coded import CodedPicture, CodedSlice
from receiver.frame import MacroblockSource
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.sequence import Sequence
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.slice_header import SliceHeader
from wire.h264.synthetic import skip_slice


def fields_of(picture: CodedPicture) -> list[list[CodedSlice]]:
    """The slices of the frame, or of each field."""
    parts = picture.slices[: picture.second_field], picture.slices[picture.second_field :]
    return [part for part in parts if part]


def _gaps(slices: list[CodedSlice], open_ended: bool) -> list[tuple[int, int | None]]:
    """(start of the sound slice before, or -1; start of the next, or None) wherever something may be missing."""
    gaps: list[tuple[int, int | None]] = []
    last, broken = -1, False
    for each in slices:
        if each.spans or not each.complete:
            broken = True
            continue
        if (broken or each.after_gap) and each.first_mb > last + 1:
            gaps.append((last, each.first_mb))
        last, broken = each.first_mb, False
    return [*gaps, (last, None)] if broken or open_ended else gaps


def _padded(slices: list[CodedSlice], header: SliceHeader, gaps: list[tuple[int, int | None]]) -> list[bytes]:
    """Where the slice before a gap ends is unknown, so the padding starts just inside it, and it is decoded on top."""
    ordered = [(each.first_mb, 1, each.data) for each in slices]
    for last, following in gaps:
        start = last + 1 if last else 0
        with contextlib.suppress(ValueError):
            count = None if following is None else following - start
            ordered.append((max(last, 0), 0, skip_slice(header, header.pps, start, count)))
        if last == 0:  # libavcodec takes a second slice at 0 for the next field
            ordered = [each for each in ordered if each[:2] != (0, 1)]
    return [data for _, _, data in sorted(ordered)]


def _access_units(picture: CodedPicture, sets: ParameterSets, keep_damaged: bool, sources: Bytes) -> list[list[bytes]]:
    """What to decode. Marks in `sources` the rows that may be concealed."""
    units, fields = [], fields_of(picture)
    sources[:] = MacroblockSource.REPAIRED * any(each.repaired for each in picture.slices)
    for slices in fields:
        usable = [each for each in slices if each.first_mb >= 0 and (keep_damaged or not each.spans)]
        try:
            header = sets.header(next(each.data for each in slices if each.first_mb >= 0))
        except (InputError, StopIteration):
            continue
        gaps = _gaps(slices, picture.open_ended or (slices is not fields[-1] and fields[-1][0].after_gap))
        scale = 1 + (header.field_pic_flag or header.mbaff)
        for last, following in gaps:
            rows = np.s_[
                scale * (max(last, 0) // sources.shape[1]) : following and scale * -(-following // sources.shape[1])
            ]
            sources[rows] = MacroblockSource.DECODER_GUESS
        if header.field_pic_flag:
            units.append(_padded([each for each in usable if not each.spans], header, gaps))
        else:
            units.append(
                [each.data for each in sorted(usable, key=lambda each: each.first_mb)]
                or [skip_slice(header, header.pps)]
            )
    return units


def decode(
    picture: CodedPicture, sequence: Sequence, header: SliceHeader, keep_damaged: bool, sources: Bytes
) -> Decoded | None:
    units = _access_units(picture, sequence.sets, keep_damaged, sources)
    decoded = sequence.decode(*units) if units else None
    if decoded and not decoded.has_errors and not header.field_pic_flag and not picture.damaged_packets:
        sources[sources > MacroblockSource.REPAIRED] = MacroblockSource.INTACT
    return decoded
