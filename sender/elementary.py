"""Frames and their display order in H.264 that has no timestamps, as in an Annex B file."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from wire.errors import InputError
from wire.h264 import nal as h264
from wire.h264.poc import PictureOrder
from wire.h264.pps import Pps, parse_pps
from wire.h264.slice_header import SliceHeader, parse_slice_header
from wire.h264.sps import MAX_DPB_FRAMES, Sps, parse_sps

MAX_HELD_FRAMES = 128  # read ahead for one frame's turn; encoders put at most 16 B pictures before it
_BEFORE_A_PICTURE = (h264.SEI, h264.SPS, h264.PPS, h264.AUD, 13, 14, 15, 16, 17, 18)  # 7.4.1.2.3
_RECOVERY_POINT = 6  # an SEI message's payloadType


@dataclass
class ElementaryFrame:
    header: SliceHeader  # of its first slice
    order_count: int
    nals: list[bytes] = field(default_factory=list)
    display_index: int | None = None

    @property
    def keyframe(self) -> bool:
        recovers = any(h264.nal_type(nal) == h264.SEI and nal[1:2] == bytes([_RECOVERY_POINT]) for nal in self.nals)
        return self.header.idr or recovers


def _completes(first: SliceHeader, second: SliceHeader) -> bool:
    """Whether the two are the fields of one frame (3.30)."""
    return (
        first.field_pic_flag
        and second.field_pic_flag
        and first.bottom_field_flag != second.bottom_field_flag
        and (first.frame_num == second.frame_num or first.has_mmco5)
    )


def _frames(nals: Iterable[bytes]) -> Iterator[ElementaryFrame]:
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
                frame = ElementaryFrame(header, count)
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


def read_elementary(nals: Iterable[bytes]) -> Iterator[tuple[ElementaryFrame, int]]:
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

    for frame in _frames(nals):
        if frame.header.idr or frame.header.has_mmco5 or len(held) >= MAX_HELD_FRAMES:
            yield from release(0)
        held.append(frame)
        unshown.append(frame)
        yield from release(_reorder_depth(frame.header.sps))
    yield from release(0)
