"""The reference pictures that libavcodec holds, as far as it takes to give them back to it later.

libavcodec cannot be copied. But its frames stay valid for as long as we refer to them, so a record of them costs
nothing. To go back, it is given empty pictures with the same frame_num and order count, which are then painted.

Those lack the vectors that direct prediction takes from a B picture's collocated picture (8.4.1.2). So before a B
picture, the real reference pictures from the last P or I picture on are decoded again as well.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from receiver.layout import Planes
from wire.h264 import dpb
from wire.h264.pps import Pps
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.synthetic import picture_header

MAX_SINCE_ANCHOR = 16  # reference B pictures in a row
MAX_FRAME_NUM_SPAN = 64  # from the oldest short-term frame to the newest; each value costs an empty picture
_FILLER = -3  # the key of a picture that only takes up a frame_num


class Held(NamedTuple):
    key: int
    header: SliceHeader
    order: int
    planes: Planes
    nals: list[bytes]  # as libavcodec got it, with the parameter sets of the time


class Buffer(NamedTuple):
    frames: dpb.Frames = ()
    held: Mapping[int, Held] = {}  # by key; a frame that libavcodec made up for a gap has none

    def after(self, picture: Held, gap: int) -> Buffer:
        header = picture.header
        frames = dpb.with_gap(self.frames, header.sps, header.frame_num, gap)
        frames = dpb.marked(frames, header, picture.key, picture.order)
        held = {**self.held, picture.key: picture}
        return Buffer(frames, {each.key: held[each.key] for each in frames if each.key in held})


class References(NamedTuple):
    now: Buffer = Buffer()
    before_anchor: Buffer | None = None  # the last reference picture that is no B picture
    since_anchor: tuple[Held, ...] = ()
    without_vectors: frozenset[int] = frozenset()  # the keys of frames that were painted
    is_known: bool = True  # not so once there are field pictures among them

    def after(self, picture: Held, gap: int) -> References:
        """`gap` is how many values of frame_num were passed over before it."""
        header = picture.header
        if not header.nal_ref_idc and not gap:
            return self
        now = self.now.after(picture, gap)
        is_known = (self.is_known or header.idr) and not header.field_pic_flag
        painted = self.without_vectors.intersection(now.held) if self.without_vectors else self.without_vectors
        if header.nal_ref_idc and header.kind is not SliceKind.B:
            return References(now, Buffer() if header.idr else self.now, (picture,), painted, is_known)
        if len(self.since_anchor) >= MAX_SINCE_ANCHOR:
            return References(now, None, (), painted, is_known)
        return References(now, self.before_anchor, (*self.since_anchor, picture), painted, is_known)

    def lacks_vectors_for(self, header: SliceHeader, order: int) -> bool:
        if header.kind is not SliceKind.B:
            return False
        if header.field_pic_flag:
            return bool(self.without_vectors)
        collocated = dpb.reference_lists(self.now.frames, header, order)[1][:1]
        return any(each.key in self.without_vectors for each in collocated)


def empty_pictures(buffer: Buffer, like: SliceHeader, pps: Pps) -> list[tuple[SliceHeader, Held | None]] | None:
    """The headers that rebuild `buffer` from nothing, each with what to paint on it. None if they cannot."""
    sps = like.sps
    if not buffer.frames:
        return []
    if sps.pic_order_cnt_type == 1 or any(each.header.has_mmco5 for each in buffer.held.values()):
        return None  # their order counts cannot be stated outright
    steps = list(_in_frame_num_order(buffer, sps.max_frame_num))
    if len(steps) > min(MAX_FRAME_NUM_SPAN, sps.max_frame_num):
        return None
    pictures: list[tuple[SliceHeader, Held | None]] = []
    frames: dpb.Frames = ()
    if steps[0].frame_num or steps[0].long_term_idx is not None:
        pictures.append((picture_header(sps, pps, idr=True), None))
        frames = dpb.marked((), pictures[0][0], _FILLER, 0)
        frames = dpb.with_gap(frames, sps, steps[0].frame_num, (steps[0].frame_num - 1) % sps.max_frame_num, _FILLER)
    for step, order_lsb in zip(steps, _order_lsbs(steps, buffer), strict=True):
        held = buffer.held.get(step.key)
        header = picture_header(sps, pps, idr=not pictures, frame_num=step.frame_num, pic_order_cnt_lsb=order_lsb)
        header = replace(
            header,
            delta_pic_order_cnt_bottom=held.header.delta_pic_order_cnt_bottom if held else 0,
            memory_management=_marking(step, frames, sps.max_frame_num),
        )
        frames = dpb.marked(frames, header, step.key, step.order)
        pictures.append((header, held))
    return pictures


def _in_frame_num_order(buffer: Buffer, period: int) -> Iterator[dpb.Reference]:
    """The frames with fillers between them, so that frame_num has no gap, for which libavcodec would drop some."""
    frames = buffer.frames
    first = next((at for at, each in enumerate(frames) if each.long_term_idx is None), len(frames) - 1)
    for at, frame in enumerate(frames[:first]):  # a long-term frame's frame_num has no meaning
        yield frame._replace(frame_num=(frames[first].frame_num - first + at) % period)
    yield frames[first]
    for before, frame in zip(frames[first:], frames[first + 1 :], strict=False):
        distance = (frame.frame_num - before.frame_num - 1) % period + 1
        for step in range(1, min(distance, MAX_FRAME_NUM_SPAN + 1)):
            order = before.order + (frame.order - before.order) * step // distance
            yield dpb.Reference(_FILLER, (before.frame_num + step) % period, order)
        yield frame


def _order_lsbs(steps: list[dpb.Reference], buffer: Buffer) -> list[int]:
    """A frame's own pic_order_cnt_lsb. One that has none lies as far from the frame before it as its order says."""
    lsbs: list[int] = []
    offset = 0
    for step in steps:
        if held := buffer.held.get(step.key):
            offset = held.header.pic_order_cnt_lsb - held.order
        lsbs.append(lsbs[-1] if step.key == dpb.ABSENT and lsbs else step.order + offset)
    return lsbs


def _marking(step: dpb.Reference, frames: dpb.Frames, period: int) -> tuple[tuple[int, ...], ...] | None:
    """Frees the fillers so far, and makes the picture a long-term reference if it was one."""
    operations: list[tuple[int, ...]] = [
        (dpb.FREE_SHORT, (step.frame_num - each.frame_num - 1) % period) for each in frames if each.key == _FILLER
    ]
    if step.long_term_idx is not None:
        operations.append((dpb.CURRENT_TO_LONG, step.long_term_idx))
    return tuple(operations) or None
