"""Decodes a version of a picture as a non-reference picture, which leaves the decoder as it was."""

from __future__ import annotations

from dataclasses import dataclass, replace

from receiver.worker.conceal.arrays import Picture
from receiver.worker.h264.repair.findings import Piece, in_order
from receiver.worker.h264.sequence import Sequence
from wire.errors import InputError
from wire.h264.slice_header import SliceHeader
from wire.h264.slice_writer import replace_slice_header
from wire.h264.synthetic import skip_slice


@dataclass
class Trial:
    sequence: Sequence
    frame_num: int  # of the next picture, were it not an IDR picture

    def _harmless(self, header: SliceHeader) -> SliceHeader:
        frame_num = self.frame_num % header.sps.max_frame_num if header.idr else header.frame_num
        return replace(header, nal_ref_idc=0, idr=False, frame_num=frame_num)

    def prepare(self, pieces: list[Piece]) -> list[Piece]:
        prepared = []
        for piece in pieces:
            try:
                header = self._harmless(self.sequence.plain_sets.header(piece.data))
            except InputError:
                continue
            prepared.append(piece._replace(data=replace_slice_header(piece.data, header)))
        return prepared

    def padding(self, header: SliceHeader, pieces: list[Piece]) -> list[Piece]:
        """Skipped macroblocks wherever the pieces leave a gap, which cost less than libavcodec's concealment."""
        template = self._harmless(header)
        padding = []
        at = 0
        for first, size, _ in [*sorted(pieces), (header.sps.mb_count, 0, b"")]:
            if first > at:
                padding.append(Piece(at, first - at, skip_slice(template, header.pps, at, first - at)))
            at = max(at, first + size)
        return padding

    def decode(self, *prepared: list[Piece]) -> Picture | None:
        decoded = self.sequence.decode(in_order(*prepared))
        return self.sequence.picture(decoded.planes) if decoded else None
