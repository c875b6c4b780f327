"""Gives libavcodec back the references that it had at an earlier picture; `references.py` says how that works."""

from __future__ import annotations

from receiver.worker.h264 import stand_ins
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.references import Held, empty_pictures
from receiver.worker.h264.sequence import Sequence
from receiver.worker.libavcodec import copy_planes


def rebuild(sequence: Sequence, with_vectors: bool) -> bool:
    """`sequence` is a copy made back then. If this fails, the decoder needs a keyframe."""
    references = sequence.references
    if sequence.last is None:
        return True  # decoding starts afresh
    buffer, real = references.now, references.since_anchor[:0]
    if with_vectors and references.before_anchor is not None:
        buffer, real = references.before_anchor, references.since_anchor
    empties = empty_pictures(buffer, sequence.last, sequence.spare_pps(sequence.last.sps))
    if empties is None:
        return False
    sequence.announce_sets()
    for header, held in empties:
        if not _paint(stand_ins.decode_empty(sequence, header), held):
            return False
    for held in real:
        if not _paint(sequence.decode(held.nals), held):
            return False
    sequence.announce_sets()
    sequence.references = references._replace(without_vectors=frozenset(buffer.held).intersection(references.now.held))
    return True


def _paint(decoded: Decoded | None, held: Held | None) -> bool:
    if decoded and held:
        copy_planes(decoded.planes, held.planes)
    return decoded is not None
