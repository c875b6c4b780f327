"""Before any worker starts: checks what libavcodec does for H.265 but does not promise."""

from __future__ import annotations

import numpy as np

from receiver.worker.h265.libavcodec import MAX_HELD, Decoded, Libavcodec
from wire.errors import UnsupportedError
from wire.h265.parameter_sets import ParameterSets
from wire.h265.references import ReferenceSet
from wire.h265.synthetic.slices import made_up_slices, no_vectors

_SETS = ParameterSets(
    map(bytes.fromhex, ("42010101600000030090000003000003001ea04208596566abcae68008", "4401c173d089"))
)  # Main, 32x32, in four coding tree blocks
_SPS = _SETS.sps[0]
_PPS = _SETS.pps[0]


def _decode(codec: Libavcodec, time: int, reference: int | None = None, ctbs: int = _SPS.ctb_count) -> Decoded:
    """Grey, or else a copy of the reference."""
    slices = made_up_slices(_SPS, _PPS, range(ctbs), None if reference is None else no_vectors(_SPS))
    decoded = codec.decode(time, ReferenceSet(before=() if reference is None else (reference,)), slices)
    if decoded is None:
        raise _unsupported("return each H.265 picture at once")
    return decoded


def _unsupported(what: str) -> UnsupportedError:
    return UnsupportedError(f"this build of libavcodec does not {what}; install the pinned PyAV")


def _check_references() -> None:
    """They are shared with us, can be replaced, and outlast the limit of 16, as long-term pictures if need be."""
    codec = Libavcodec(_SPS)
    held = [_decode(codec, time) for time in range(MAX_HELD)]
    for time, each in enumerate(held):
        each.buffer.planes[0][:] = time
    for time in (0, MAX_HELD - 1):
        buffer = _decode(codec, MAX_HELD, time).buffer
        if not np.all(buffer.planes[0][:, : _SPS.width] == time):
            raise _unsupported("share and keep its H.265 reference pictures")


def _check_marks() -> None:
    codec = Libavcodec(_SPS, is_probe=True)
    for time in range(5):
        buffer = _decode(codec, time, ctbs=1).buffer
    if not buffer.was_marked or np.count_nonzero(~buffer.undecoded()) != 4:
        raise _unsupported("leave undecoded blocks as they were")


def run() -> None:
    _check_references()
    _check_marks()
