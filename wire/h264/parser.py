"""The slice parser: is a slice valid, where does it go wrong, and what do its macroblocks hold?

Importing this module loads numba and compiles the kernels, unless they are cached.
"""

from __future__ import annotations

import re
import struct
from typing import Any, NamedTuple

import numpy as np

from wire.bits import BitWriter
from wire.errors import UnsupportedError
from wire.h264 import limits
from wire.h264.macroblocks import layout, search
from wire.h264.macroblocks.kinds import Kind, Reason
from wire.h264.nal import FORBIDDEN_BIT, escape
from wire.h264.pps import Pps
from wire.h264.slice_groups import group_map, has_known_map
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.sps import Sps

Array = np.ndarray[Any, Any]

_UNSUPPORTED = "the slice parser reads only I, P and B slices of 8-bit 4:2:0 frames"
_UNLIMITED = 1 << 62
# So many bits of slices without an empty block show a tidy encoder, and so many more make up for one.
_TIDY_BITS, _EMPTY_BLOCK_BITS = 16_000, 200_000
_REASONS = tuple(Reason)
_ESCAPE = re.compile(b"\0\0\3")
_NO_ESCAPES = np.zeros(0, np.int32)
_STREAM_PARAMETERS = struct.Struct(f"{len(layout.StreamParameters._fields)}q")
_SLICE_PARAMETERS = struct.Struct(f"{len(layout.SliceParameters._fields)}q")
_PARAMETERS_AT = layout.SNAPSHOT.itemsize  # in the state


class Verdict(NamedTuple):
    valid: bool
    count: int  # type: ignore[assignment]  # macroblocks before the first failed check
    bit: int  # how far the parser had read by then, in the escaped NAL unit
    reason: Reason


class Search(NamedTuple):
    trials: Array  # of layout.TRIAL: one for each candidate that was tried, in order
    spent: int  # steps: one for each macroblock and each byte parsed, which take about as long


class _Groups(NamedTuple):
    source: bytes
    of_address: Array
    members: list[Array]  # the addresses of each group
    rank: list[int]  # of each address in its group


class SliceParser:
    """Parses the slices of pictures of one size.

    `macroblocks` (layout.MACROBLOCK, by address), `vectors` and `references` keep what the last slice to cover each
    macroblock left there. A damaged slice can stray into the next one's place, unless `max_count` stops it.
    """

    def __init__(self, sps: Sps) -> None:
        self.width_mbs, self.mb_count = sps.width_mbs, sps.mb_count
        # Whether to apply the rules that decoders overlook, such as a level's range of vectors. See `parse`.
        self.strict = True
        # With `records`, all that kernels need. The last record stands for a macroblock that is not available.
        self.state = np.zeros(1, layout.STATE)
        self.records = layout.new_macroblocks(self.mb_count)
        self.macroblocks = self.records[:-1]
        # List 0, in quarter pixels, by address, row and column of the 4x4 block, and x or y. Zero where intra.
        pairs = self.macroblocks["mv"][:, :16].view(np.int16).reshape(-1, 4, 4, 2)
        self.vectors = pairs if np.little_endian else pairs[..., ::-1]
        # ref_idx in list 0, by address, row and column of the 8x8 block. -1 where intra, or only list 1 is used.
        self.references = self.macroblocks["ref_idx"][:, :4].reshape(-1, 2, 2)

        self._state_bytes = self.state.view(np.uint8).data
        # What the state's stream parameters were made from.
        self._sps: Sps | None = None
        self._pps: Pps | None = None
        self._was_strict = True
        self._data = self.state["data"][0]
        self._scratch = np.zeros(self.mb_count + 1, layout.MACROBLOCK)
        self._snapshots = np.zeros(self.mb_count, layout.SNAPSHOT)
        self._no_snapshots = self._snapshots[:0]
        self._empty_blocks = self.state["empty_blocks"]
        self._groups: _Groups | None = None
        self._groups_pps: Pps | None = None
        self._header: SliceHeader | None = None
        self._nal = b""
        self.escapes = _NO_ESCAPES  # the byte offsets that unescaping removed
        self._count = 0
        self._tidy_bits = 0

    @staticmethod
    def supports(sps: Sps, header: SliceHeader) -> bool:
        frame = not header.field_pic_flag and not sps.mb_adaptive_frame_field_flag
        return frame and sps.is_8_bit_420 and header.kind <= SliceKind.I and has_known_map(sps, header.pps)

    @property
    def header(self) -> SliceHeader:
        """Of the slice parsed last."""
        if self._header is None:
            raise ValueError("no slice has been parsed")
        return self._header

    def order(self, header: SliceHeader) -> Array:
        """The addresses from the slice's first macroblock to the end of its slice group. Read-only."""
        groups, first = self._groups_of(header.sps, header.pps), header.first_mb_in_slice
        return groups.members[groups.source[first]][groups.rank[first] :]

    def parse(
        self,
        nal: bytes,
        header: SliceHeader,
        *,
        max_count: int | None = None,
        exact: bool = False,
        complete: bool = True,
        intact: bool = False,
        tidy: bool = False,
        for_flips: bool = True,
    ) -> Verdict:
        """Parse the data that starts at `header.data_bit`.

        The slice may have `max_count` macroblocks at most, or as many as its group has left; with `exact`, no fewer.
        Unless `complete`, its tail is missing: it is valid if nothing fails before the bytes run out, and the count is
        of the macroblocks that lie wholly in them. If an `intact` slice is valid only by the looser rules, its encoder
        breaks the strict ones, and the parser drops them for good. With `tidy`, a block that coded_block_pattern
        announces must hold a coefficient; see `encoder_is_tidy`. Unless it is parsed `for_flips`, `try_flips` is slow.
        """
        self.prepare(header, max_count, exact, complete and len(nal) <= layout.MAX_SLICE_BYTES, tidy)
        groups = self._groups_of(header.sps, header.pps).of_address
        snapshots = self._snapshots if for_flips else self._no_snapshots
        reason, count, bit, size = search.parse_slice(
            self.state, np.frombuffer(nal, np.uint8), groups, self.records, snapshots
        )
        if reason and intact and self.strict:
            self.strict = False
            verdict = self.parse(nal, header, max_count=max_count, exact=exact, complete=complete, tidy=tidy)
            self.strict = not verdict.valid
            return verdict
        self._nal, self._count, self.escapes = nal, count, _NO_ESCAPES
        if size < len(nal):
            self.escapes = np.array([match.end() - 1 for match in _ESCAPE.finditer(nal)], np.int32)
            bit = int(self.escaped_bits(np.asarray(bit)))
        return Verdict(not reason, count, min(bit, 8 * len(nal)), _REASONS[reason])

    @property
    def encoder_is_tidy(self) -> bool:
        """Whether the encoder announces no empty blocks. A parser out of step soon reads one, long before it fails."""
        return self._tidy_bits >= _TIDY_BITS

    def forget_encoder(self) -> None:
        """Another takes its place."""
        self._tidy_bits = 0
        self.strict = True

    def learn(self, verdict: Verdict) -> None:
        """Takes the slice parsed last for the encoder's own work."""
        empty_blocks = self._empty_blocks.item()
        self._tidy_bits = min(self._tidy_bits + verdict.bit, _EMPTY_BLOCK_BITS) - empty_blocks * _EMPTY_BLOCK_BITS

    def prepare(
        self, header: SliceHeader, max_count: int | None, exact: bool, complete: bool, tidy: bool = False
    ) -> None:
        """Put a slice's parameters into `state`, for a kernel to parse it."""
        if header.field_pic_flag or header.slice_type % 5 > layout.I_SLICE:
            raise UnsupportedError(_UNSUPPORTED)
        if header.pps is not self._pps or header.sps is not self._sps or self.strict != self._was_strict:
            self._prepare_stream(header)
        first, qp = header.first_mb_in_slice, header.qp
        if not (0 <= qp <= 51 and 0 <= header.cabac_init_idc <= 2 and first >= 0):
            raise ValueError("the slice header has a field out of range")
        groups = self._groups_of(header.sps, header.pps)
        room = len(groups.members[groups.source[first]]) - groups.rank[first]
        self._header, self._count = header, 0
        parameters = layout.SliceParameters(
            first_mb=first,
            data_bit=header.data_bit,
            slice_kind=header.slice_type % 5,
            slice_qp=qp,
            cabac_init_idc=header.cabac_init_idc,
            last_ref_idx_l0=header.num_ref_idx_l0_active_minus1,
            last_ref_idx_l1=header.num_ref_idx_l1_active_minus1,
            direct_spatial=header.direct_spatial_mv_pred_flag,
            max_count=room if max_count is None else min(max_count, room),
            exact=exact,
            complete=complete,
            tidy=tidy,
        )
        _SLICE_PARAMETERS.pack_into(self._state_bytes, _PARAMETERS_AT + _STREAM_PARAMETERS.size, *parameters)

    def _prepare_stream(self, header: SliceHeader) -> None:
        sps, pps = header.sps, header.pps
        if not self.supports(sps, header):
            raise UnsupportedError(_UNSUPPORTED)
        if (sps.width_mbs, sps.mb_count) != (self.width_mbs, self.mb_count):
            raise ValueError("the slice is of another picture size than the parser")
        mv_range_x, mv_range_y = limits.mv_range(sps) if self.strict else (limits.WIDEST_MV_RANGE,) * 2
        parameters = layout.StreamParameters(
            width_mbs=self.width_mbs,
            cabac=pps.entropy_coding_mode_flag,
            transform_8x8_mode=pps.transform_8x8_mode_flag,
            constrained_intra_pred=pps.constrained_intra_pred_flag,
            direct_8x8_inference=sps.direct_8x8_inference_flag,
            flat_scaling=sps.scaling_lists is None and pps.scaling_lists is None,
            max_level_prefix=limits.max_level_prefix(sps) if self.strict else limits.WIDEST_LEVEL_PREFIX,
            mv_range_x=mv_range_x,
            mv_range_y=mv_range_y,
            strict=self.strict,
        )
        _STREAM_PARAMETERS.pack_into(self._state_bytes, _PARAMETERS_AT, *parameters)
        self._sps, self._pps, self._was_strict = sps, pps, self.strict

    def escaped_bits(self, bits: Array) -> Array:
        """Offsets in the last slice's unescaped data, such as `start_bit`, as offsets in its NAL unit."""
        if not len(self.escapes):
            return np.array(bits)
        followers = self.escapes - np.arange(len(self.escapes))
        return np.asarray(bits + 8 * np.searchsorted(followers, bits >> 3, side="right"))

    def try_flips(self, candidates: Array, budget: int | None = None, *, stop_after: int | None = None) -> Search:
        """Judge the last slice again with other bits flipped, on the same terms. Its own results are left alone.

        Each row of `candidates` holds offsets in the escaped NAL unit to flip together, padded with -1. Rows are tried
        in order, each from the macroblock of its first flip, until `budget` steps are spent or
        `stop_after` rows were valid. A trial's sums cover the whole slice, up to its count.
        """
        groups = self._groups_of(self.header.sps, self.header.pps).of_address
        nal = np.frombuffer(self._nal[: layout.MAX_SLICE_BYTES], np.uint8).copy()
        flips = np.array(candidates, np.int32, order="C")
        flips[flips.view(np.uint32) >= 8 * len(nal)] = -1
        unescaped = flips
        if len(self.escapes):
            unescaped = (flips - 8 * np.searchsorted(self.escapes, flips >> 3)).astype(np.int32)
        trials = np.zeros(len(flips), layout.TRIAL)
        bounds = _UNLIMITED if budget is None else budget, _UNLIMITED if stop_after is None else stop_after
        tried, spent = search.try_flips(
            self.state, nal, groups, self.records, self._scratch, self._snapshots, flips, unescaped, trials, *bounds
        )
        bits = trials["bit"]
        np.minimum(self.escaped_bits(bits), 8 * len(nal), out=bits)
        return Search(trials[:tried], spent)

    def parsed(self, count: int) -> Array:
        """The addresses of the last slice's first `count` macroblocks."""
        if not 0 <= count <= self._count:
            raise ValueError(f"{count} macroblocks were asked for, and {self._count} were parsed")
        return self.order(self.header)[:count]

    def cut(self, count: int) -> bytes:
        """The last slice as a valid NAL unit that holds only its first `count` macroblocks, at least one."""
        addresses = self.parsed(count)
        if count == 0:
            raise ValueError("a slice cannot be empty")
        writer = BitWriter()
        if self.header.pps.entropy_coding_mode_flag:
            # The bits read so far, as a number, are the interval's start plus codIOffset. Raising them to the top of
            # the interval keeps every earlier bin, and makes end_of_slice_flag 1. The last of them is the stop bit.
            last = self.macroblocks[addresses[-1]]
            end = int(last["end_bit"])
            number = int.from_bytes(self._data[: (end + 7) // 8].tobytes()) >> (-end % 8)
            writer.u(end, (number + int(last["end_gap"])) | 1)
        else:
            coded = np.flatnonzero(self.macroblocks["kind"][addresses] != Kind.SKIP)
            kept = int(coded[-1]) + 1 if len(coded) else 0
            end = int(self.macroblocks["end_bit"][addresses[kept - 1]]) if kept else self.header.data_bit
            writer.copy(self._data[: (end + 7) // 8].tobytes(), 0, end)
            if kept < count:
                writer.ue(count - kept)
            writer.trailing_bits()
        rbsp = writer.to_bytes()
        return escape(bytes([rbsp[0] & ~FORBIDDEN_BIT]) + rbsp[1:])

    def _groups_of(self, sps: Sps, pps: Pps) -> _Groups:
        if self._groups and pps is self._groups_pps:
            return self._groups
        self._groups_pps = pps
        source = group_map(sps, pps)
        if self._groups is None or self._groups.source != source:
            of_address = np.frombuffer(source, np.uint8).astype(np.int32)
            members = [np.flatnonzero(of_address == group).astype(np.int32) for group in range(max(source) + 1)]
            rank = np.zeros(len(source), np.int32)
            for addresses in members:
                rank[addresses] = np.arange(len(addresses))
                addresses.flags.writeable = False
            self._groups = _Groups(source, of_address, members, rank.tolist())
        return self._groups
