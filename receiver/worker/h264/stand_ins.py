"""Pictures that the decoder needs as references but never got. Each is decoded empty, then painted over."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from receiver.codecs.coded import Loss
from receiver.sandbox.messages import MAX_STAND_INS
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.sequence import Sequence
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.synthetic import picture_header, skip_slice

_FRAME_STEP = 2  # of picture order count, as nearly all encoders have it


def _header(sequence: Sequence, like: SliceHeader, idr: bool, frame_num: int, order_lsb: int) -> SliceHeader:
    pps = sequence.spare_pps(like.sps)
    return picture_header(like.sps, pps, idr=idr, frame_num=frame_num, pic_order_cnt_lsb=0 if idr else order_lsb)


def decode_empty(sequence: Sequence, header: SliceHeader) -> Decoded | None:
    sequence.has_reference = True
    decoded = sequence.decode([header.pps.nal, skip_slice(header, header.pps)])
    sequence.restore_pps(header.pic_parameter_set_id)
    return decoded


def for_a_start(sequence: Sequence, header: SliceHeader) -> Iterator[SliceHeader]:
    """So that decoding can begin at any picture."""
    yield _header(sequence, header, True, 0, 0)
    if not header.idr and header.frame_num != 1:
        yield _header(sequence, header, False, header.frame_num - 1, header.pic_order_cnt_lsb - _FRAME_STEP)


class Plan(NamedTuple):
    frame_nums: tuple[int, ...] = ()  # of the last few reference pictures that were lost
    has_keyframe: bool = False  # the first of them stands in for an IDR picture


def plan(loss: Loss, header: SliceHeader, next_frame_num: int) -> Plan:
    """The stand-ins that take the decoder from `next_frame_num` to the picture of `header`."""
    if header.idr:
        return Plan(tuple(range(next_frame_num, next_frame_num + min(loss.references, MAX_STAND_INS))))
    frame_num, period = header.frame_num, header.sps.max_frame_num
    gap = (frame_num - next_frame_num) % period
    # A header that had to be restored is one that the daemon could not read, and may leave no other way.
    if loss.took_keyframe or 0 < frame_num <= loss.at_most < gap:
        since_keyframe = frame_num or period
        return Plan((0, *range(max(since_keyframe - MAX_STAND_INS + 1, 1), since_keyframe)), has_keyframe=True)
    if gap > loss.at_most:
        return Plan()
    count = loss.references if loss.references >= period else gap
    return Plan(tuple(range(frame_num - min(count, MAX_STAND_INS), frame_num)))


def _to_the_middle(sequence: Sequence, time: int) -> int:
    """From a B picture to where the reference B picture of a pyramid lies: midway between the two beside it."""
    past, future = sequence.history.past(time), sequence.history.future(time)
    if not past or not future or past.time >= time:
        return 0
    return past.time + (future.time - past.time) // (2 * _FRAME_STEP) * _FRAME_STEP - time


def for_a_loss(sequence: Sequence, plan: Plan, header: SliceHeader, last: SliceHeader) -> Iterator[SliceHeader]:
    """`last` is the picture before the loss, and `header` the one after. Count each before taking the next."""
    timeline = sequence.timeline
    for index, frame_num in enumerate(plan.frame_nums):
        idr = plan.has_keyframe and not index
        left = len(plan.frame_nums) - index
        if header.idr:
            lsb = last.pic_order_cnt_lsb + timeline.latest - timeline.peek(replace(last, idr=False)) + timeline.stride
            last = _header(sequence, last, False, frame_num, lsb)
            yield last
            continue
        ahead = timeline.peek(header) - timeline.latest
        if header.kind != SliceKind.B:
            offset = -max(ahead * left // (left + 1), left) if ahead > left else -_FRAME_STEP * left
        elif ahead > 0:  # a B picture with nothing after it: what was lost is shown later than it
            offset = max(timeline.stride - ahead, _FRAME_STEP * left)
        else:
            offset = _to_the_middle(sequence, timeline.peek(header)) or _FRAME_STEP
        yield _header(sequence, header, idr, frame_num, header.pic_order_cnt_lsb + offset)
