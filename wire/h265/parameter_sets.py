"""The parameter sets in force, and the slice headers that they allow to be read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self

from wire.bits import BitReader
from wire.copying import shallow_copy
from wire.errors import InputError, UnsupportedError
from wire.h265 import nal
from wire.h265.pps import MAX_PPS_BYTES, MAX_PPS_ID, Pps, parse_pps
from wire.h265.slice_header import SliceHeader, parse_slice_header, read_segment_start
from wire.h265.sps import Sps, parse_sps

_GLANCE_BYTES = 16  # the fields up to the order count take 11 at most


def is_vps(data: bytes) -> bool:
    """Nothing in a video parameter set bears on decoding one layer, so only vps_reserved_0xffff_16bits is checked."""
    return nal.nal_type(data) == nal.VPS and data[4:6] == b"\xff\xff"


class ParameterSets:
    def __init__(self, nals: Iterable[bytes] = ()) -> None:
        self.vps: dict[int, bytes] = {}
        self.sps: dict[int, Sps] = {}
        self.pps: dict[int, Pps] = {}
        self.nals: tuple[bytes, ...] = ()  # every VPS, then every SPS, then every PPS; a new object when one changes
        self.refusal: UnsupportedError | None = None  # why the latest SPS was not kept
        self._pps_nals: dict[int, bytes] = {}  # one may come before the SPS that it needs
        for each in nals:
            self.add(each)

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin.vps = dict(self.vps)
        twin.sps = dict(self.sps)
        twin.pps = dict(self.pps)
        twin._pps_nals = dict(self._pps_nals)
        return twin

    def add(self, data: bytes) -> None:
        """Keeps a valid VPS, SPS or PPS of layer 0, and ignores anything else."""
        data = data.rstrip(b"\0")
        kind = nal.nal_type(data)
        if kind not in nal.PARAMETER_SET_TYPES or data in self.nals or len(data) > MAX_PPS_BYTES or nal.layer_id(data):
            return
        try:
            if kind == nal.SPS:
                sps = parse_sps(data)
                self.sps[sps.sps_seq_parameter_set_id] = sps
                self.refusal = None
                self._parse_all_pps()
            elif kind == nal.PPS:
                pps_id = BitReader(data[2:5]).ue("pps_pic_parameter_set_id", MAX_PPS_ID)
                self._pps_nals[pps_id] = data
                self.pps[pps_id] = parse_pps(data, self.sps)
            elif is_vps(data):
                self.vps[data[2] >> 4] = data
        except UnsupportedError as error:
            self.refusal = error
        except InputError:
            pass
        else:
            parsed: list[Sps | Pps] = [*self.sps.values(), *self.pps.values()]
            self.nals = (*self.vps.values(), *(each.nal for each in parsed))

    def _parse_all_pps(self) -> None:
        """A PPS's tiles and limits depend on its SPS."""
        for pps_id, data in self._pps_nals.items():
            try:
                self.pps[pps_id] = parse_pps(data, self.sps)
            except InputError:
                self.pps.pop(pps_id, None)

    def header(self, data: bytes, previous: SliceHeader | None = None) -> SliceHeader:
        """A dependent slice segment inherits from `previous`, the header of the segment before it."""
        return parse_slice_header(data, self.sps, self.pps, previous)

    def first_header(self, slices: Iterable[bytes]) -> SliceHeader | None:
        """The first that is valid and not dependent."""
        for data in slices:
            try:
                header = self.header(data)
            except InputError:
                continue
            if not header.dependent_slice_segment_flag:
                return header
        return None

    def glance(self, data: bytes) -> SliceHeader | None:
        """A header's fields up to slice_pic_order_cnt_lsb. None if they are invalid, or name a missing set."""
        try:
            return read_segment_start(data[:_GLANCE_BYTES], self.sps, self.pps)[0]
        except InputError:
            return None
