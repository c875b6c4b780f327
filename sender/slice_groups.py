"""Slice groups (FMO), which x264 cannot write, made by merging its slices.

x264 codes a slice for each macroblock (dispersed) or each row (interleaved). Every macroblock then has the left and
top neighbours that it will have in its slice group, so merging changes no pixel. Importing this loads numba.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from wire.errors import InputError
from wire.h264 import nal as units
from wire.h264.flatten import header_template, write_slices
from wire.h264.macroblocks import layout
from wire.h264.macroblocks.gather import gather_slices
from wire.h264.macroblocks.kinds import Kind
from wire.h264.parser import Array, SliceParser
from wire.h264.pps import DISPERSED, INTERLEAVED, Pps, edit_pps, parse_pps
from wire.h264.slice_groups import group_map
from wire.h264.slice_header import SliceHeader, parse_slice_header
from wire.h264.sps import BASELINE, Sps, parse_sps

GROUP_COUNT = 2
_CONSTRAINT_SET1 = 0x40  # makes Baseline into Constrained Baseline, which has no slice groups
_UNMERGEABLE = "these x264 parameters give slices that cannot be merged into slice groups"


def x264_parameters(pattern: str, width: int) -> dict[str, object]:
    """For the Baseline profile. `pattern` is `dispersed` or `interleaved`; `width` is in pixels."""
    # With adaptive quantization, most of x264's slices would bring a QP that only a new slice can state.
    return {"aq-mode": 0, "slice-max-size": 0, "slice-max-mbs": 1 if pattern == "dispersed" else -(-width // 16)}


class SliceGroupMerger:
    """Turns the pictures of one x264 stream, coded with `x264_parameters`, into pictures with two slice groups.

    A group is one slice, unless `slice_size` (bytes; 0 for no limit) splits it. A slice is never less than a macroblock
    of a dispersed group, or a row of an interleaved one.
    """

    def __init__(self, pattern: str, slice_size: int = 0) -> None:
        self._map_type = {"dispersed": DISPERSED, "interleaved": INTERLEAVED}[pattern]
        self._slice_size = slice_size
        self._sps_by_id: dict[int, Sps] = {}
        self._pps_by_id: dict[int, Pps] = {}
        self._parser: SliceParser | None = None

    def merge(self, nals: list[bytes]) -> list[bytes]:
        slices = [nal for nal in nals if units.nal_type(nal) in (units.SLICE, units.IDR)]
        others = [self._adapt(nal) for nal in nals if units.nal_type(nal) not in (units.SLICE, units.IDR)]
        header = parse_slice_header(slices[0], self._sps_by_id, self._pps_by_id)
        if self._parser is None or self._parser.mb_count != header.sps.mb_count:
            self._parser = SliceParser(header.sps)
        self._gather(self._parser, header, slices)
        return others + self._regroup(self._parser, replace(header, pps=self._with_groups(header.pps)))

    def _adapt(self, nal: bytes) -> bytes:
        if units.nal_type(nal) == units.SPS:
            sps = parse_sps(nal)
            if sps.profile_idc != BASELINE:
                raise InputError(_UNMERGEABLE)
            self._sps_by_id[sps.seq_parameter_set_id] = sps
            return nal[:2] + bytes([nal[2] & ~_CONSTRAINT_SET1]) + nal[3:]
        if units.nal_type(nal) == units.PPS:
            pps = parse_pps(nal, self._sps_by_id)
            self._pps_by_id[pps.pic_parameter_set_id] = pps
            return self._with_groups(pps).nal
        return nal

    def _with_groups(self, pps: Pps) -> Pps:
        sps = self._sps_by_id[pps.seq_parameter_set_id]
        runs = (sps.width_mbs - 1,) * GROUP_COUNT if self._map_type == INTERLEAVED else ()
        return edit_pps(
            pps, num_slice_groups_minus1=GROUP_COUNT - 1, slice_group_map_type=self._map_type, run_length_minus1=runs
        )

    def _unit(self, parser: SliceParser) -> int:
        """The macroblocks in each of x264's slices."""
        return 1 if self._map_type == DISPERSED else parser.width_mbs

    def _gather(self, parser: SliceParser, header: SliceHeader, slices: list[bytes]) -> None:
        data = b"".join(slices)
        if len(data) > layout.MAX_SLICE_BYTES:
            raise InputError(f"a picture of {len(data)} bytes is too large for slice groups; raise the QP")
        starts = np.zeros(len(slices), np.int32)
        parser.strict = False
        parser.prepare(header, max_count=None, exact=False, complete=True)
        valid = gather_slices(
            parser.state,
            np.frombuffer(data, np.uint8),
            np.array([len(units.unescape(nal)) for nal in slices], np.int32),
            np.frombuffer(header_template(header), np.uint8),
            26 + header.pps.pic_init_qp_minus26,
            np.zeros(parser.mb_count, np.int32),
            parser.records,
            np.zeros(0, layout.SNAPSHOT),
            starts,
        )
        if not valid or not np.array_equal(starts, np.arange(0, parser.mb_count, self._unit(parser))):
            raise InputError(_UNMERGEABLE)

    def _regroup(self, parser: SliceParser, header: SliceHeader) -> list[bytes]:
        groups = np.frombuffer(group_map(header.sps, header.pps), np.uint8).astype(np.int32)
        addresses = np.argsort(groups, kind="stable").astype(np.int32)
        unit = self._unit(parser)
        starts = _needed_starts(parser, groups, addresses)
        bits = parser.macroblocks["end_bit"] - parser.macroblocks["start_bit"]
        coded = parser.macroblocks["kind"] != Kind.SKIP
        weights = (bits * coded + 1)[addresses].reshape(-1, unit).sum(axis=1)
        # A slice's size is known only once it is written: write, split those that are too large, and write again.
        while True:
            nals = write_slices(parser, header, groups, addresses, starts)
            splits = [
                start + unit * split
                for nal, start, end in zip(nals, starts, [*starts[1:], len(addresses)], strict=True)
                if 0 < self._slice_size < len(nal)
                for split in _splits(weights[start // unit : end // unit], self._slice_size / len(nal))
            ]
            if not splits:
                return nals
            starts = sorted(starts + splits)


def _needed_starts(parser: SliceParser, groups: Array, addresses: Array) -> list[int]:
    """Where in `addresses` a slice must start: with each group, and where the QP changes with no delta to say so."""
    kind, cbp, qp = (parser.macroblocks[name][addresses] for name in ("kind", "cbp", "qp"))
    has_delta = (kind == Kind.I16X16) | ((cbp != 0) & (kind != Kind.PCM))
    needed = (np.diff(groups[addresses]) != 0) | ((np.diff(qp) != 0) & ~has_delta[1:])
    return [0, *(np.flatnonzero(needed) + 1).tolist()]


def _splits(weights: Array, share: float) -> list[int]:
    """Where to cut `weights` into parts of a little under `share` of their sum. At least once, if there are two."""
    limit = 0.95 * share * int(weights.sum())
    splits = []
    load = 0
    for index, weight in enumerate(weights.tolist()):
        if index and load + weight > limit:
            splits.append(index)
            load = 0
        load += weight
    return splits
