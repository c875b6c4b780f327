"""Frames and their display order in video that has no timestamps, as in an Annex B file; and H.264's frames."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from wire.errors import InputError
from wire.h264 import nal as h264
from wire.h264.poc import PictureOrder
from wire.h264.pps import Pps, parse_pps
from wire.h264.slice_header import SliceHeader, parse_slice_header
from wire.h264.sps import MAX_DPB_FRAMES, Sps, parse_sps
from wire.sei import RECOVERY_POINT

MAX_HELD_FRAMES = 128  # read ahead for one frame's turn; encoders put at most 16 B pictures before it
_BEFORE_A_PICTURE = (h264.SEI, h264.SPS, h264.PPS, h264.AUD, 13, 14, 15, 16, 17, 18)  # 7.4.1.2.3


@dataclass(kw_only=True)
class ElementaryFrame:
    order_count: int
    resets_order: bool
    reorder_depth: int
    keyframe: bool
    nals: list[bytes] = field(default_factory=list)
    display_index: int | None = None


def _is_recovery_point(nal: bytes) -> bool:
    return h264.nal_type(nal) == h264.SEI and nal[1:2] == bytes([RECOVERY_POINT])


def _completes(first: SliceHeader, second: SliceHeader) -> bool:
    """Whether the two are the fields of one frame (3.30)."""
    return (
        first.field_pic_flag
        and second.field_pic_flag
        and first.bottom_field_flag != second.bottom_field_flag
        and (first.frame_num == second.frame_num or first.has_mmco5)
    )


def frames(nals: Iterable[bytes]) -> Iterator[ElementaryFrame]:
    """libavformat's own split will not do: it cuts a picture whose slices are out of order."""
    sps_by_id: dict[int, Sps] = {}
    pps_by_id: dict[int, Pps] = {}
    order = PictureOrder()
    frame = None
    picture_key = None
    first_field: SliceHeader | None = None
    leading: list[bytes] = []
    for nal in nals:
        kind = h264.nal_type(nal)
        header = None
        # What cannot be parsed is passed on all the same, with the picture before it.
        with contextlib.suppress(InputError):
            if kind == h264.SPS:
                sps = parse_sps(nal)
                sps_by_id[sps.seq_parameter_set_id] = sps
            elif kind == h264.PPS:
                pps = parse_pps(nal, sps_by_id)
                pps_by_id[pps.pic_parameter_set_id] = pps
            elif kind in (h264.SLICE, h264.IDR):
                header = parse_slice_header(nal, sps_by_id, pps_by_id)
        if kind in _BEFORE_A_PICTURE:
            leading.append(nal)
            continue
        # Joined files can put two IDR pictures with equal headers side by side; an SPS or AUD parts them.
        parted = any(h264.nal_type(unit) in (h264.SPS, h264.AUD) for unit in leading)
        if header and (header.picture_key != picture_key or (parted and not header.first_mb_in_slice)):
            picture_key = header.picture_key
            count = order.count(header)
            if first_field and _completes(first_field, header):
                first_field = None
            else:
                if frame:
                    yield frame
                frame = ElementaryFrame(
                    order_count=count,
                    resets_order=header.idr or header.has_mmco5,
                    reorder_depth=_reorder_depth(header.sps),
                    keyframe=header.idr or any(map(_is_recovery_point, leading)),
                )
                first_field = header
        if frame:
            frame.nals += [*leading, nal]
            leading = []
    if frame:
        yield frame


def _reorder_depth(sps: Sps) -> int:
    """Frames to hold back, which is delay when the stream is a camera's pipe."""
    if sps.pic_order_cnt_type == 2:
        return 0
    return MAX_DPB_FRAMES if sps.max_num_reorder_frames is None else sps.max_num_reorder_frames


def read_elementary(
    nals: Iterable[bytes], split: Callable[[Iterable[bytes]], Iterator[ElementaryFrame]] = frames
) -> Iterator[tuple[ElementaryFrame, int]]:
    """Each frame in decoding order, with its index in display order. Frames are shown as a decoder would (C.4.5.3)."""
    held: deque[ElementaryFrame] = deque()
    unshown: list[ElementaryFrame] = []
    shown = 0

    def release(keep: int) -> Iterator[tuple[ElementaryFrame, int]]:
        nonlocal shown
        unshown.sort(key=lambda frame: frame.order_count)
        while len(unshown) > keep:
            unshown.pop(0).display_index = shown
            shown = shown + 1
        while held and (index := held[0].display_index) is not None:
            yield held.popleft(), index

    for frame in split(nals):
        if frame.resets_order or len(held) >= MAX_HELD_FRAMES:
            yield from release(0)
        held.append(frame)
        unshown.append(frame)
        yield from release(frame.reorder_depth)
    yield from release(0)
