"""The parameter sets in force, and the quick look at a slice header that they allow."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from typing import NamedTuple, Self

from wire.bits import BitReader
from wire.copying import shallow_copy
from wire.errors import InputError, UnsupportedError
from wire.h264 import nal
from wire.h264.pps import Pps, parse_pps
from wire.h264.slice_header import USUAL_HEADER_BYTES, KnownReferences, SliceHeader, SliceKind, parse_slice_header
from wire.h264.sps import Sps, parse_sps

MAX_SET_BYTES = 16_384  # scaling lists and an explicit slice-group map need less
MAX_KEPT_HEADERS = 64
_SURELY_IN_USUAL_BITS = 8 * USUAL_HEADER_BYTES * 2 // 3  # every third byte may be an escape
_GLANCE_BYTES = 16
_ALIKE_BYTES = 12
_EMULATION_PREVENTION = b"\0\0\3"
_B_TYPES = (1, 6)


class SliceIdentity(NamedTuple):
    first_mb: int
    picture: object  # equal for the slices of one picture (7.4.1.2.4)
    pps: Pps
    bidirectional: bool
    parity: int = 0  # 0 for a frame; 1 and 2 for the top and bottom fields
    frame_num: int = 0
    redundant: bool = False
    # If it was read at a glance: the NAL header, and the bits from slice_type to the last that identifies, counted.
    as_coded: tuple[bytes, int, int] | None = None

    def starts_of_alike(self, slices: list[bytes]) -> list[int]:
        """first_mb_in_slice of as many as have those same bits, and each start later than the one before."""
        if not self.as_coded:
            return []
        nal_header, expected, length = self.as_coded
        starts = []
        before = self.first_mb
        for data in slices:
            head = data[1:_ALIKE_BYTES]
            bits = int.from_bytes(head)
            left = 2 * bits.bit_length() - 8 * len(head) - 1
            if left < length or data[:1] != nal_header or bits >> left - length & (1 << length) - 1 != expected:
                break
            if (start := (bits >> left) - 1) <= before or _EMULATION_PREVENTION in head:
                break
            starts.append(before := start)
        return starts

    @property
    def pps_id(self) -> int:
        return self.pps.pic_parameter_set_id


class ParameterSets:
    def __init__(self, nals: Iterable[bytes] = ()) -> None:
        self.sps: dict[int, Sps] = {}
        self.pps: dict[int, Pps] = {}
        self.nals: tuple[bytes, ...] = ()  # a new object whenever a set changes
        self.refusal: UnsupportedError | None = None  # why the latest SPS was not kept
        self._pps_nals: dict[int, bytes] = {}  # one may come before the SPS that it needs
        self._key_bits: dict[int, int] = {}
        self._headers: dict[bytes, SliceHeader] = {}  # by the first bytes of their slices
        self._references: KnownReferences = {}
        for each in nals:
            self.add(each)

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin.sps = dict(self.sps)
        twin.pps = dict(self.pps)
        twin._pps_nals = dict(self._pps_nals)
        return twin

    def add(self, data: bytes) -> None:
        """Keeps a valid SPS or PPS, and ignores anything else."""
        data = data.rstrip(b"\0")
        if data in self.nals or len(data) > MAX_SET_BYTES:
            return
        try:
            if nal.nal_type(data) == nal.SPS:
                sps = parse_sps(data)
                self.sps[sps.seq_parameter_set_id], self.refusal = sps, None
                self._parse_pps(self._pps_nals)
            elif nal.nal_type(data) == nal.PPS:
                pps_id = BitReader(data[1:4]).ue("pic_parameter_set_id", 255)
                self._pps_nals[pps_id] = data
                self._parse_pps({pps_id: data})
        except UnsupportedError as error:
            self.refusal = error
        except InputError:
            pass

    def _parse_pps(self, nals: dict[int, bytes]) -> None:
        self._headers = {}
        self._references = {}
        for pps_id, data in nals.items():
            with contextlib.suppress(InputError):
                self.pps[pps_id] = parse_pps(data, self.sps)
        self._key_bits = {pps_id: self._fixed_key_bits(pps) for pps_id, pps in self.pps.items()}
        self.nals = (*(sps.nal for sps in self.sps.values()), *(pps.nal for pps in self.pps.values()))

    def _fixed_key_bits(self, pps: Pps) -> int:
        """The length of the fields that identify a picture, where it is the same in every slice; otherwise 0."""
        sps = self.sps[pps.seq_parameter_set_id]
        plain = sps.frame_mbs_only_flag and not sps.separate_colour_plane_flag and sps.pic_order_cnt_type != 1
        if not plain or pps.redundant_pic_cnt_present_flag or pps.bottom_field_pic_order_in_frame_present_flag:
            return 0
        order_bits = sps.log2_max_pic_order_cnt_lsb_minus4 + 4 if sps.pic_order_cnt_type == 0 else 0
        return sps.log2_max_frame_num_minus4 + 4 + order_bits

    def header(self, data: bytes) -> SliceHeader:
        """The latest are kept, since a damaged picture's are asked for several times. Do not change one."""
        start = data[:USUAL_HEADER_BYTES]
        if header := self._headers.get(start):
            return header
        header = parse_slice_header(data, self.sps, self.pps, self._references)
        if header.data_bit <= _SURELY_IN_USUAL_BITS:
            if len(self._headers) >= MAX_KEPT_HEADERS:
                self._headers.clear()
            self._headers[start] = header
        return header

    def first_header(self, slices: Iterable[bytes]) -> SliceHeader | None:
        """The first that is valid."""
        for data in slices:
            try:
                return self.header(data)
            except InputError:
                continue
        return None

    def identify(self, data: bytes) -> SliceIdentity | None:
        """None if the header is invalid, or names a set that has not come."""
        if identity := self._glance(data):
            return identity
        try:
            header = self.header(data)
        except InputError:
            return None
        parity = header.field_pic_flag + header.bottom_field_flag
        first_mb = header.first_mb_in_slice + header.colour_plane_id * header.sps.mb_count
        redundant, bidirectional = header.redundant_pic_cnt > 0, header.kind == SliceKind.B
        return SliceIdentity(
            first_mb, header.picture_key, header.pps, bidirectional, parity, header.frame_num, redundant
        )

    def _glance(self, data: bytes) -> SliceIdentity | None:
        """The usual case, for much less than parsing the header. A ue(v) has twice its leading zeros, plus one bit."""
        left = 8 * _GLANCE_BYTES
        bits = int.from_bytes(nal.unescape(data[1 : _GLANCE_BYTES + 1]).ljust(_GLANCE_BYTES, b"\0"))
        whole = bits
        after_first_mb = 2 * bits.bit_length() - left - 1
        values = []
        for _ in range(3):  # first_mb_in_slice, slice_type, pic_parameter_set_id
            left = 2 * bits.bit_length() - left - 1
            if left < 32:
                return None
            values.append((bits >> left) - 1)
            bits &= (1 << left) - 1
        first_mb, slice_type, pps_id = values
        if not (key_bits := self._key_bits.get(pps_id)) or slice_type > 9:
            return None
        pps, is_idr = self.pps[pps_id], data[0] & nal.TYPE_MASK == nal.IDR
        if is_idr:  # frame_num is 0, and idr_pic_id follows it
            after_frame_num = left - self.sps[pps.seq_parameter_set_id].log2_max_frame_num_minus4 - 4
            zeros = after_frame_num - bits.bit_length()
            key_bits += 2 * zeros + 1
            if not 0 <= zeros <= 16 or key_bits > left or slice_type % 5 != SliceKind.I:
                return None
        picture = bits >> left - key_bits << 2 | is_idr << 1 | bool(data[0] & nal.REF_IDC_MASK)
        length = after_first_mb - left + key_bits
        as_coded = data[:1], whole >> left - key_bits & (1 << length) - 1, length
        return SliceIdentity(first_mb, picture, pps, slice_type in _B_TYPES, as_coded=as_coded)
