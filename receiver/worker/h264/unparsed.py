"""Flawed pictures in formats that the slice parser does not read: interlaced, 4:2:2, 4:4:4 and deeper than 8 bits.

They are concealed a slice at a time. libavcodec does that for frames. For fields it leaves whatever its buffer held, so
there the gaps are filled with skipped macroblocks, which copy the field before. The holes of an intra picture are
taken from the picture before.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from receiver.codecs.coded import CodedPicture, CodedSlice
from receiver.frame import MacroblockSource
from receiver.layout import Layout, Planes
from receiver.settings import Conceal
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.mender import AS_DECODED
from receiver.worker.h264.sequence import Sequence
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.slice_header import SliceHeader
from wire.h264.synthetic import skip_slice

_FLATNESS = 3  # a concealed macroblock has less than one part in so many of the detail that was there


def fields_of(picture: CodedPicture) -> list[list[CodedSlice]]:
    """The slices of the frame, or of each field."""
    parts = picture.slices[: picture.second_field], picture.slices[picture.second_field :]
    return [part for part in parts if part]


def _gaps(slices: list[CodedSlice], open_ended: bool) -> list[tuple[int, int | None]]:
    """(start of the sound slice before, or -1; start of the next, or None) wherever something may be missing."""
    gaps: list[tuple[int, int | None]] = []
    last = -1
    broken = False
    for each in slices:
        if each.spans or not each.complete:
            broken = True
            continue
        if (broken or each.after_gap) and each.first_mb > last + 1:
            gaps.append((last, each.first_mb))
        last = each.first_mb
        broken = False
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
    units = []
    fields = fields_of(picture)
    sources[:] = MacroblockSource.REPAIRED if any(each.repaired for each in picture.slices) else MacroblockSource.INTACT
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


def _detail(planes: Planes, rows: int, columns: int) -> NDArray[np.int64]:
    """Of each macroblock: how far its luma samples lie from the mean of their two neighbours in the row."""
    blocks = planes[0][: 16 * rows, : 16 * columns].astype(np.int32).reshape(rows, 16, columns, 2, 8)
    return np.asarray(np.abs(np.diff(blocks, 2)).sum(axis=(1, 3, 4)))


def _fill_from_before(planes: Planes, before: Planes, layout: Layout, sources: Bytes) -> None:
    """libavcodec fills the holes of an intra picture with flat blocks, by which they can be told from what came."""
    rows, columns = sources.shape
    is_flat = _FLATNESS * _detail(planes, rows, columns) <= _detail(before, rows, columns)
    hole = is_flat & (sources == MacroblockSource.DECODER_GUESS)
    for plane, earlier, (height, width) in zip(planes, before, layout.shapes, strict=True):
        where = hole.repeat(height // rows, axis=0).repeat(width // columns, axis=1)
        np.copyto(plane[:height, :width], earlier[:height, :width], where=where)
    sources[hole] = MacroblockSource.SLICE_COPY


def _before_damage(coded: CodedSlice) -> CodedSlice:
    """Its sound beginning, as if the rest had been lost."""
    if not coded.spans or not coded.spans[0].start:
        return coded
    return coded._replace(data=coded.data[: coded.spans[0].start], spans=(), complete=False)


def decode(
    picture: CodedPicture, sequence: Sequence, header: SliceHeader, mode: Conceal, sources: Bytes
) -> Decoded | None:
    mends = mode not in AS_DECODED
    if mends and not header.field_pic_flag:
        picture = replace(picture, slices=[_before_damage(each) for each in picture.slices])
    units = _access_units(picture, sequence.sets, mode == Conceal.KEEP, sources)
    decoded = sequence.decode(*units) if units else None
    if not decoded:
        return None
    is_cut = not all(each.complete and not each.spans for each in picture.slices)
    if not (decoded.has_errors or header.field_pic_flag or is_cut):
        sources[sources > MacroblockSource.REPAIRED] = MacroblockSource.INTACT
    elif (decoded.has_errors or not picture.is_whole) and sources.max() <= MacroblockSource.REPAIRED:
        sources[:] = MacroblockSource.DECODER_GUESS  # nothing tells where the damage is
    if mends and header.intra and sequence.last_planes:
        _fill_from_before(decoded.planes, sequence.last_planes, sequence.layout, sources)
    return decoded
