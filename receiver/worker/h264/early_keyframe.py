"""Decodes a keyframe while it is still arriving, since it takes several times as long as other pictures.

libavcodec takes a picture in parts only with its error concealment off, and a part cannot be taken back if the rest
comes damaged. So this has a decoder of its own, and the stream's decoder gets only the finished pixels.
"""

from __future__ import annotations

from dataclasses import replace

from receiver.codecs.coded import CodedPicture
from receiver.layout import Planes
from receiver.worker.h264 import stand_ins
from receiver.worker.h264.libavcodec import Decoded, PartialDecoder
from receiver.worker.h264.sequence import Sequence
from receiver.worker.libavcodec import copy_planes
from wire.h264.slice_header import SliceHeader


class EarlyKeyframeDecoder:
    """For one IDR picture."""

    def __init__(self, sequence: Sequence) -> None:
        self._sequence = sequence
        self._sets = sequence.sets
        self._decoder = PartialDecoder(sequence.sets.nals)
        self.slices: list[bytes] = []

    @staticmethod
    def suits(sequence: Sequence) -> bool:
        has_groups = any(pps.num_slice_groups_minus1 for pps in sequence.sets.pps.values())
        return sequence.is_mendable and not has_groups

    def feed(self, slices: list[bytes]) -> None:
        self.slices += slices
        self._decoder.feed(slices)

    def finish(self, sequence: Sequence, picture: CodedPicture, header: SliceHeader) -> Decoded | None:
        """None if the picture must be decoded in the ordinary way, which nothing here has hindered."""
        slices = [each.data for each in picture.slices]
        done = len(self.slices)
        firsts = [each.first_mb for each in picture.slices]
        if sequence is not self._sequence or sequence.sets is not self._sets or not header.idr:
            return None
        if slices[:done] != self.slices or firsts != sorted(firsts):
            return None
        self._decoder.feed(slices[done:])
        if not (planes := self._decoder.finish(sequence.layout)) or not _is_whole(planes, header):
            return None
        # All that later pictures take from an IDR picture is its header and its pixels.
        empty = replace(header, pps=sequence.spare_pps(header.sps))
        if decoded := stand_ins.decode_empty(sequence, empty):
            copy_planes(decoded.planes, planes)
        return decoded


def _is_whole(planes: Planes, header: SliceHeader) -> bool:
    """One sample of each macroblock tells, since hardly any picture has a chroma of zero."""
    return bool(planes[1][4::8, 4 : 8 * header.sps.width_mbs : 8].all())
