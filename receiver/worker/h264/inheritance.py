"""Whether a picture may predict from one that was concealed. It errs towards yes."""

from __future__ import annotations

import contextlib

from wire.errors import InputError
from wire.h264.bits import BitReader
from wire.h264.nal import unescape
from wire.h264.slice_header import SliceHeader

_RECOVERY_POINT = 6
_ALL_I_SLICES = 7  # slice_type


def recovery_frames(sei: bytes) -> int | None:
    """recovery_frame_cnt (D.2.8), if the NAL unit has a recovery point."""
    data, at = unescape(sei), 1
    with contextlib.suppress(IndexError, InputError):
        while True:
            values = []
            for _ in ("payloadType", "payloadSize"):
                start = at
                while data[at] == 0xFF:
                    at += 1
                values.append(255 * (at - start) + data[at])
                at += 1
            if values[0] == _RECOVERY_POINT:
                return BitReader(data[at : at + values[1]]).ue("recovery_frame_cnt")
            at += values[1]
    return None


class Inheritance:
    def __init__(self) -> None:
        self._tainted = False
        self._countdown: int | None = None  # reference pictures until a refresh is complete
        self._clean_from: int | None = None  # pictures shown before the recovery point may still look back

    def taint(self) -> None:
        self._tainted, self._countdown = True, None

    def inherits(self, header: SliceHeader, order: int, sei: tuple[bytes, ...]) -> bool:
        if header.idr:
            self._tainted, self._countdown, self._clean_from = False, None, None
        if not self._tainted:
            return self._clean_from is not None and order < self._clean_from
        if self._countdown is None:
            self._countdown = next((count for each in sei if (count := recovery_frames(each)) is not None), None)
        elif header.nal_ref_idc:
            self._countdown -= 1
        is_intra = header.slice_type == _ALL_I_SLICES
        if self._countdown == 0 or (is_intra and header.nal_ref_idc and header.sps.max_num_ref_frames <= 1):
            self._tainted, self._countdown, self._clean_from = False, None, order
        return self._tainted and not is_intra
