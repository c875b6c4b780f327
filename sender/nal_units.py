"""What the sender needs to know of each codec's NAL units."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

from wire import codecs
from wire.bits import BitReader, unescape
from wire.errors import InputError
from wire.h264 import nal as h264
from wire.h265 import nal as h265
from wire.h265.sps import parse_sps


class NalKinds(NamedTuple):
    type_of: Callable[[bytes], int]
    slices: Collection[int]
    idr: Collection[int]
    parameter_sets: Collection[int]
    delimiter: int
    end_of_stream: int
    set_id: Callable[[bytes], int]


def _h264_set_id(nal: bytes) -> int:
    return BitReader(unescape(nal)[4 if h264.nal_type(nal) == h264.SPS else 1 :]).ue("parameter set id", 255)


def _h265_set_id(nal: bytes) -> int:
    if h265.nal_type(nal) == h265.SPS:
        return parse_sps(nal).sps_seq_parameter_set_id
    reader = BitReader(unescape(nal)[h265.HEADER_BYTES :])
    return reader.u(4) if h265.nal_type(nal) == h265.VPS else reader.ue("parameter set id", 63)


KINDS = {
    codecs.H264: NalKinds(
        type_of=h264.nal_type,
        slices=range(h264.SLICE, h264.IDR + 1),
        idr={h264.IDR},
        parameter_sets={h264.SPS, h264.PPS},
        delimiter=h264.AUD,
        end_of_stream=h264.END_OF_STREAM,
        set_id=_h264_set_id,
    ),
    codecs.H265: NalKinds(
        type_of=h265.nal_type,
        slices=h265.SLICE_TYPES,
        idr=h265.IDR_TYPES,
        parameter_sets=h265.PARAMETER_SET_TYPES,
        delimiter=h265.AUD,
        end_of_stream=h265.END_OF_STREAM,
        set_id=_h265_set_id,
    ),
}


class SetRepeater:
    """Keeps the latest parameter set of each id, to be repeated before keyframes so that a receiver can join there."""

    def __init__(self, codec: str) -> None:
        self._kinds = KINDS[codec]
        self._latest: dict[tuple[int, int], bytes] = {}

    def learn(self, nals: list[bytes]) -> None:
        for nal in nals:
            if (kind := self._kinds.type_of(nal)) in self._kinds.parameter_sets:
                with contextlib.suppress(InputError):
                    self._latest[kind, self._kinds.set_id(nal)] = nal

    def complete(self, nals: list[bytes], repeat: bool) -> list[bytes]:
        kinds = self._kinds
        # A loop goes on past the end of its stream.
        nals = [nal for nal in nals if kinds.type_of(nal) != kinds.end_of_stream]
        if repeat:
            leading = list(itertools.takewhile(lambda nal: kinds.type_of(nal) not in kinds.slices, nals))
            self.learn(leading)
            sets = [self._latest[key] for key in sorted(self._latest)]
            delimiters = [nal for nal in leading if kinds.type_of(nal) == kinds.delimiter]
            others = [nal for nal in leading if kinds.type_of(nal) not in (kinds.delimiter, *kinds.parameter_sets)]
            nals = [*delimiters, *sets, *others, *nals[len(leading) :]]
        self.learn(nals)
        return nals
