"""Before any worker starts: checks what libavcodec does but does not promise, and runs the mending once."""

from __future__ import annotations

import numpy as np

from receiver.codecs.coded import CodedPicture, CodedSlice, Span
from receiver.codecs.h264.formats import NAME, layout_of
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Job
from receiver.settings import Conceal, Repair
from receiver.worker.h264 import stand_ins
from receiver.worker.h264.sequence import Sequence
from receiver.worker.h264.stream_decoder import StreamDecoder
from wire.errors import UnsupportedError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.sps import parse_sps
from wire.h264.synthetic import grey_slice, picture_header, stand_in_pps

_SPS = parse_sps(bytes.fromhex("6742c00ada2590"))  # Baseline, 32x32
_PPS = stand_in_pps(_SPS, 0)
_PAINT = 77


def _check_shared_references() -> None:
    sequence = Sequence(_SPS)
    sequence.update(ParameterSets([_SPS.nal]), _SPS)
    if first := stand_ins.decode_empty(sequence, picture_header(_SPS, _PPS, idr=True)):
        first.planes[0][:] = _PAINT
    second = stand_ins.decode_empty(sequence, picture_header(_SPS, _PPS, frame_num=1))
    if not second or not np.all(second.planes[0][:, : _SPS.width] == _PAINT):
        raise UnsupportedError(
            "this build of libavcodec does not share its reference pictures; install the pinned PyAV"
        )


def _rehearse() -> None:
    """The first call of each kernel is slow. Here it is paid for once, and not on a live picture in every worker."""
    memory = FrameMemory.create(layout_of(_SPS).size)
    decoder = StreamDecoder(memory)
    for frame_num in range(2):
        data = grey_slice(picture_header(_SPS, _PPS, idr=not frame_num, frame_num=frame_num), _PPS, count=3)
        damaged = CodedSlice(data, -1, spans=(Span(0, len(data), 1, ()),))
        picture = CodedPicture(0, 0.0, slices=[damaged], parameter_sets=(_SPS.nal, _PPS.nal), flawed=True)
        decoder.run(
            Job(number=0, picture=picture, codec=NAME, sps_id=0, slots=(0,), conceal=Conceal.AUTO, repair=Repair.SEARCH)
        )
    memory.close()


def run() -> None:
    _check_shared_references()
    _rehearse()
