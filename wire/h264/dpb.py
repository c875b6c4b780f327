"""Which frames a decoder holds for reference (8.2.5), and which of them a slice can name (8.2.4).

The state is a tuple of frames in decoding order. Nothing here changes it in place, so keeping one costs nothing.
"""

from __future__ import annotations

from typing import NamedTuple

from wire.h264.references import ListModification
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.sps import Sps

ABSENT = -1  # the key of a frame that never came
_TOP, _BOTTOM, _BOTH_FIELDS = 1, 2, 3
# memory_management_control_operation (Table 7-9)
FREE_SHORT, FREE_LONG, SHORT_TO_LONG, LIMIT_LONG, FREE_ALL, CURRENT_TO_LONG = range(1, 7)


class Reference(NamedTuple):
    key: int  # the caller's name for the frame; negative if it never came
    frame_num: int
    order: int = 0
    long_term_idx: int | None = None
    fields: int = _BOTH_FIELDS  # those still marked as used for reference


Frames = tuple[Reference, ...]


def _with_room(frames: Frames, sps: Sps) -> Frames:
    """The sliding window (8.2.5.3). Like libavcodec, this also makes room where the stream's own marking has not."""
    while len(frames) >= max(sps.max_num_ref_frames, 1):
        oldest = 0
        if frames[0].long_term_idx is not None:
            oldest = next((at for at, each in enumerate(frames) if each.long_term_idx is None), 0)
        frames = frames[:oldest] + frames[oldest + 1 :]
    return frames


def with_gap(frames: Frames, sps: Sps, frame_num: int, count: int, key: int = ABSENT) -> Frames:
    """After `count` values of frame_num were passed over, up to just before `frame_num` (8.2.5.2)."""
    for back in range(min(count, max(sps.max_num_ref_frames, 1)), 0, -1):
        frames = (*_with_room(frames, sps), Reference(key, (frame_num - back) % sps.max_frame_num))
    return frames


def _own_fields(header: SliceHeader) -> int:
    if not header.field_pic_flag:
        return _BOTH_FIELDS
    return _BOTTOM if header.bottom_field_flag else _TOP


def _split_pic_num(pic_num: int, header: SliceHeader) -> tuple[int, int]:
    """The frame's number and the fields meant. In a field, an odd number means the same parity (8.2.4.1)."""
    own = _own_fields(header)
    if own == _BOTH_FIELDS:
        return pic_num, own
    return pic_num >> 1, own if pic_num & 1 else own ^ _BOTH_FIELDS


def _short_term(frames: Frames, header: SliceHeader, frame_num: int) -> Reference | None:
    frame_num %= header.sps.max_frame_num
    return next((each for each in reversed(frames) if each.long_term_idx is None and each.frame_num == frame_num), None)


def _long_term(frames: Frames, index: int) -> Reference | None:
    return next((each for each in frames if each.long_term_idx == index), None)


def _freed(frames: Frames, frame: Reference | None, fields: int = _BOTH_FIELDS) -> Frames:
    changed = (each._replace(fields=each.fields & ~fields) if each is frame else each for each in frames)
    return tuple(each for each in changed if each.fields)


def _operate(frames: Frames, header: SliceHeader, operation: tuple[int, ...]) -> Frames:
    """One memory management operation on the frames before this picture (8.2.5.4)."""
    code = operation[0]
    if code == FREE_ALL:
        return ()
    if code == LIMIT_LONG:
        return tuple(each for each in frames if each.long_term_idx is None or each.long_term_idx < operation[1])
    if code == FREE_LONG:
        index, fields = _split_pic_num(operation[1], header)
        return _freed(frames, _long_term(frames, index), fields)
    current = 2 * header.frame_num + 1 if header.field_pic_flag else header.frame_num
    frame_num, fields = _split_pic_num(current - operation[1] - 1, header)
    frame = _short_term(frames, header, frame_num)
    if code == FREE_SHORT or frame is None:
        return _freed(frames, frame, fields)
    frames = _freed(frames, _long_term(frames, operation[2]))
    return tuple(each._replace(long_term_idx=operation[2]) if each is frame else each for each in frames)


def marked(frames: Frames, header: SliceHeader, key: int, order: int) -> Frames:
    """After this picture. A frame's second field has the key of its first."""
    if not header.nal_ref_idc:
        return frames
    long_term_idx = None
    if header.idr:
        frames = ()
        long_term_idx = 0 if header.long_term_reference_flag else None
    for operation in header.memory_management or ():
        if operation[0] == CURRENT_TO_LONG:
            long_term_idx = operation[1]
            frames = tuple(each for each in frames if each.long_term_idx != long_term_idx or each.key == key)
        else:
            frames = _operate(frames, header, operation)
    if header.field_pic_flag and frames and frames[-1].key == key:
        return (*frames[:-1], frames[-1]._replace(fields=frames[-1].fields | _own_fields(header)))
    frame_num = 0 if header.has_mmco5 else header.frame_num
    return (*_with_room(frames, header.sps), Reference(key, frame_num, order, long_term_idx, _own_fields(header)))


def _initial_lists(frames: Frames, header: SliceHeader, order: int) -> list[list[Reference]]:
    """8.2.4.2.1 and 8.2.4.2.3."""
    short = [each for each in frames if each.long_term_idx is None]
    long = sorted((each for each in frames if each.long_term_idx is not None), key=lambda each: each.long_term_idx or 0)
    if header.kind != SliceKind.B:
        return [short[::-1] + long]
    past = sorted((each for each in short if each.order <= order), key=lambda each: -each.order)
    future = sorted((each for each in short if each.order > order), key=lambda each: each.order)
    first, second = past + future + long, future + past + long
    if len(second) > 1 and first == second:
        second[:2] = second[1], second[0]
    return [first, second]


def _modified(
    initial: list[Reference], steps: ListModification, frames: Frames, header: SliceHeader
) -> list[Reference]:
    """8.2.4.3."""
    named = []
    frame_num = header.frame_num
    for idc, argument in steps or ():
        if idc == 2:
            frame = _long_term(frames, argument)
        else:
            frame_num += argument + 1 if idc else -argument - 1
            frame = _short_term(frames, header, frame_num)
        named.append(frame or Reference(ABSENT, 0))
    return named + [each for each in initial if each not in named]


def reference_lists(frames: Frames, header: SliceHeader, order: int) -> list[list[Reference]]:
    """The active entries of each list that the slice has. It must be of a frame, not of a field."""
    if header.intra:
        return []
    modifications = header.ref_pic_list_modification_l0, header.ref_pic_list_modification_l1
    last_entries = header.num_ref_idx_l0_active_minus1, header.num_ref_idx_l1_active_minus1
    parts = zip(_initial_lists(frames, header, order), modifications, last_entries, strict=False)
    return [_modified(initial, steps, frames, header)[: last + 1] for initial, steps, last in parts]
