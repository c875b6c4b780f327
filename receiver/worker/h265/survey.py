"""Finds how far each slice segment of a flawed picture is right, with no parser of slice data.

A second decoder, with no loop filters and a picture of noise as its only reference, decodes the segments. A whole one
ends where the picture is left undecoded. A cut one is decoded twice, continued with zeros and with ones. The true bytes
lie between the two as an arithmetic code, so whatever both decode alike is right.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import default_rng  # numpy would import it at its first use, which the sandbox forbids
from numpy.typing import NDArray

from receiver.worker.h265.buffers import Buffer
from receiver.worker.h265.libavcodec import Decoded, Libavcodec
from receiver.worker.h265.segments import HIGH_PADDING, Arrived
from wire.h265.pps import Pps
from wire.h265.references import ReferenceSet
from wire.h265.sps import Sps
from wire.h265.synthetic.scan import scan_of
from wire.h265.synthetic.slices import Segment, made_up_slices

Units = NDArray[np.bool_]  # (rows, columns) of 8x8 luma samples

_NOISE_TIME = 0
_MOST_TRIES = 6  # until the pool gives a buffer that has been marked; it has four at most
_Z_ORDER = np.array([[int(f"{x:b}", 4) + 2 * int(f"{y:b}", 4) for x in range(8)] for y in range(8)])


class Extent(NamedTuple):
    """A segment's share of the picture, as positions in the scan of coding tree blocks."""

    segment: Arrived
    sound_end: int  # it is right up to here
    sound_units: int  # and for so many 8x8 units more, in z-order
    end: int  # as it came, it decodes to something up to here


class Surveyor:
    def __init__(self, sps: Sps) -> None:
        self._sps = sps
        self._codec = Libavcodec(sps, is_probe=True)
        self._noise: Decoded | None = None
        self._time = 1

    def extents(self, segments: list[Arrived], *, keeps_damaged: bool) -> list[Extent]:
        """Without `keeps_damaged`, a segment is cut at its first damaged packet."""
        pps = segments[0].header.pps
        low = self._probe(pps, [each.sound() for each in segments])
        if low is None:
            return []
        undecoded = wrong = low.undecoded()
        if not all(each.is_whole for each in segments):
            if (high := self._probe(pps, [each.sound(HIGH_PADDING) for each in segments])) is None:
                return []
            wrong = undecoded | self._differing(low, high)
        if keeps_damaged and any(each.is_damaged for each in segments):
            if (whole := self._probe(pps, [each.as_it_came() for each in segments])) is None:
                return []
            undecoded = whole.undecoded()

        wrong_by_ctb = self._by_ctb(wrong, pps)
        is_wrong = np.asarray(wrong_by_ctb.any(axis=1))
        is_undecoded = np.asarray(self._by_ctb(undecoded, pps).any(axis=1))
        limits = [*(each.start for each in segments[1:]), self._sps.ctb_count]
        extents = []
        for segment, limit in zip(segments, limits, strict=True):
            sound_end = end = _first(is_wrong, segment.start, limit)
            sound_units = 0
            if sound_end < limit and not segment.is_whole and not is_undecoded[sound_end]:
                sound_units = int(wrong_by_ctb[sound_end].argmax())
                end += min(sound_units, 1)
            if keeps_damaged and segment.is_damaged:
                end = max(end, _first(is_undecoded, segment.start, limit))
            extents.append(Extent(segment=segment, sound_end=sound_end, sound_units=sound_units, end=end))
        return extents

    def differences(self, first: list[Segment], *others: list[Segment], starts: list[int]) -> list[list[bool]]:
        """For each other version of the segments, which of them decode otherwise than in the first, or not wholly."""
        pps = first[0].header.pps
        base = self._probe(pps, first)
        found = []
        for version in others:
            if base is None or (other := self._probe(pps, version)) is None:
                found.append([True] * len(starts))
                continue
            by_ctb = self._by_ctb(other.undecoded() | self._differing(base, other), pps).any(axis=1)
            found.append([bool(each) for each in np.logical_or.reduceat(by_ctb, starts)])
            del other
        return found

    def _probe(self, pps: Pps, segments: list[Segment]) -> Buffer | None:
        if not self._noise or not self._codec.holds(self._noise.reference):
            self._noise = self._decode_noise(pps)
        segments = [
            Segment(replace(header, list_entries=((), ()), slice_temporal_mvp_enabled_flag=False), data)
            for header, data in segments
        ]
        if segments[0].header.slice_segment_address:  # libavcodec cannot begin a picture anywhere else
            segments = made_up_slices(self._sps, pps, range(1), None) + segments
        for _ in range(_MOST_TRIES):
            self._time = self._time % 2 + 1
            decoded = self._codec.decode(self._time, ReferenceSet(before=(_NOISE_TIME,)), segments)
            if not decoded or decoded.buffer.was_marked:
                return decoded.buffer if decoded else None
            del decoded
        return None

    def _decode_noise(self, pps: Pps) -> Decoded | None:
        """Any two vectors then predict different pixels."""
        grey = made_up_slices(self._sps, pps, range(self._sps.ctb_count), None)
        if decoded := self._codec.decode(_NOISE_TIME, ReferenceSet(), grey):
            luma = decoded.buffer.planes[0]
            quarter = 1 << self._codec.layout.bit_depth - 2
            luma[:] = default_rng(0).integers(quarter, 3 * quarter, luma.shape, luma.dtype)
        return decoded

    def _differing(self, first: Buffer, second: Buffer) -> Units:
        layout = self._codec.layout
        rows = self._sps.pic_height_in_luma_samples // 8
        columns = self._sps.pic_width_in_luma_samples // 8
        differing = np.zeros((rows, columns), np.bool_)
        for one, other, (height, width) in zip(first.planes, second.planes, layout.shapes, strict=True):
            unit_height = height // (2 * layout.rows)
            unit_bytes = width // (2 * layout.columns) * one.itemsize
            word = np.uint32 if unit_bytes == 4 else np.uint64
            unequal = one.view(word)[: rows * unit_height] != other.view(word)[: rows * unit_height]
            by_row = unequal.reshape(rows, unit_height, -1).any(axis=1)
            words = max(unit_bytes // 8, 1)
            for index in range(words):
                differing |= by_row[:, index : columns * words : words]
        return differing

    def _by_ctb(self, units: Units, pps: Pps) -> Units:
        """(positions, units in z-order). Units outside the picture are False."""
        sps = self._sps
        ordered = np.zeros(sps.ctb_count * (sps.ctb_size // 8) ** 2, np.bool_)
        ordered[coding_order(sps, pps)[units]] = True
        return ordered.reshape(sps.ctb_count, -1)


def coding_order(sps: Sps, pps: Pps) -> NDArray[Any]:
    """For each 8x8 unit, how many come before it, counting every coding tree block as a whole one."""
    side = sps.ctb_size // 8
    positions = np.argsort(scan_of(pps).addresses).reshape(sps.height_ctbs, 1, sps.width_ctbs, 1)
    order = (positions * side**2 + _Z_ORDER[:side, None, :side]).reshape(sps.height_ctbs * side, -1)
    return np.asarray(order[: sps.pic_height_in_luma_samples // 8, : sps.pic_width_in_luma_samples // 8])


def macroblock_order(sps: Sps, pps: Pps) -> NDArray[Any]:
    """For each macroblock, the `coding_order` of its last unit."""
    order = coding_order(sps, pps)
    return np.pad(order, [(0, length % 2) for length in order.shape], "edge")[1::2, 1::2]


def _first(flags: NDArray[Any], start: int, limit: int) -> int:
    """The first that is set from `start` on, or else `limit`."""
    return start + int(np.append(flags[start:limit], True).argmax())
