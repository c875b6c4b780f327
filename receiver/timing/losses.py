"""Decides what was lost before a picture. Nothing else does: the worker, the display and the marks act on its answer.

| evidence         | tells                                             | fails                                       |
|------------------|---------------------------------------------------|---------------------------------------------|
| sequence numbers | the most that was lost and, by size, roughly what | to tell one large picture from many small   |
| timestamps       | how many pictures fit in                          | at a pause, and at a variable rate          |
| arrival times    | that a step in the timestamps is no jump          | in a capture whose times are not real       |
| frame_num        | how many reference pictures                       | when it wraps, or a keyframe resets it      |
| order count      | whether a keyframe has reset it                   | when it wraps, or only follows from frame_num |

H.265 has no frame_num, and `order_losses.py` makes up for that.

The counts are the likeliest. `took_references` and `may_hide_keyframe`, on which the marks rest, err towards yes.
"""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.codec import Header
from receiver.codecs.coded import Loss
from receiver.timing.cadence import LONG_RUN

_SHOWN_LATER = 4  # reference pictures that may be decoded before a B picture, but shown after it
# By how much the lost pictures may have been smaller than the smallest before them; more, if frame_num agrees.
_SHRINKAGE = 2
_CONFIRMED_SHRINKAGE = 8


class Evidence(NamedTuple):
    # From sequence numbers.
    packets: int  # lost or useless
    by_size: int = 0  # pictures of the usual size that they would make
    fewest_packets: int = 1  # in one of the last pictures
    # From timestamps, once arrival times have vouched for them; see `Interval`.
    by_clock: int | None = None
    room: int | None = None
    clock_is_regular: bool = True
    # From frame_num.
    header: Header | None = None
    unread: int = 0  # pictures just before the gap that came, but with no intact header
    all_references: bool = False  # this sender has no other pictures, so frame_num counts them all
    skips_frame_num: bool = False  # it does so even when nothing is lost, as when a relay drops temporal layers
    # From the order count: whether it has kept step with the timestamps across the gap.
    order_continues: bool | None = None


def judge(evidence: Evidence) -> Loss:
    header = evidence.header
    if header is None or header.is_keyframe:
        pictures = count_without_frame_num(evidence)
        return Loss(at_most=evidence.packets, pictures=pictures, references=pictures)

    gap = header.frame_num_gap
    is_intended = header.allows_gaps and not evidence.packets and not evidence.unread
    may_hide_keyframe = not is_intended and _most_references(evidence, header) >= _since_keyframe(header)
    took_keyframe = False
    if not evidence.packets:
        pictures = 0
    elif evidence.unread and evidence.by_clock is None:
        pictures = max(gap - evidence.unread, 0)
    elif evidence.unread or evidence.skips_frame_num:
        pictures = count_without_frame_num(evidence)
        took_keyframe = may_hide_keyframe and evidence.order_continues is False
    else:
        took_keyframe = may_hide_keyframe and _took_keyframe(evidence, header)
        pictures = _count(evidence, header, took_keyframe)
    pictures = min(pictures, evidence.packets)
    return Loss(
        at_most=evidence.packets,
        pictures=pictures,
        took_references=may_hide_keyframe or (gap > 0 and not is_intended),
        references=pictures if evidence.all_references else min(gap, pictures),
        may_hide_keyframe=may_hide_keyframe,
        took_keyframe=took_keyframe,
    )


def _since_keyframe(header: Header) -> int:
    """The fewest reference pictures that were lost, if one of them was a keyframe, which sets frame_num to 0."""
    return header.frame_num or header.frame_num_period


def _most_references(evidence: Evidence, header: Header) -> int:
    """The most that can have been lost from a keyframe on. A keyframe is shown after all that were decoded before."""
    if not evidence.packets and not evidence.unread:
        return header.frame_num_gap  # they went missing before the packets were numbered
    most = evidence.packets
    if evidence.room is not None and not evidence.unread:
        most = min(most, evidence.room + (_SHOWN_LATER if evidence.room and header.is_bidirectional else 0))
    return most + evidence.unread


def _is_confirmed(evidence: Evidence) -> bool:
    """Whether frame_num has advanced just as the timestamps have."""
    header = evidence.header
    if header is None or header.is_keyframe or evidence.by_clock is None or not evidence.all_references:
        return False
    if not header.frame_num_period:  # H.265 has none
        return False
    return (evidence.by_clock - header.frame_num_gap) % header.frame_num_period == 0


def _believed_clock(evidence: Evidence) -> int | None:
    """The count by the timestamps, unless the rate varies, or too few packets are missing for it: that is a pause."""
    count = evidence.by_clock
    if count is None or count > evidence.packets:
        return None
    if _is_confirmed(evidence):
        return count if count * evidence.fewest_packets <= _CONFIRMED_SHRINKAGE * evidence.packets else None
    if evidence.clock_is_regular and count * evidence.fewest_packets <= _SHRINKAGE * evidence.packets:
        return count
    return None


def count_without_frame_num(evidence: Evidence) -> int:
    if (count := _believed_clock(evidence)) is not None:
        return count
    return min(evidence.by_clock or 0, evidence.by_size)


def _took_keyframe(evidence: Evidence, header: Header) -> bool:
    gap, since_keyframe = header.frame_num_gap, _since_keyframe(header)
    is_pause = (evidence.by_clock or 0) > evidence.packets  # for which the order count does not advance
    if (evidence.order_continues is False and not is_pause) or gap > evidence.packets:
        return True
    if (count := _believed_clock(evidence)) is None:
        is_nearer = abs(evidence.by_size - since_keyframe) < abs(evidence.by_size - gap)
        return evidence.order_continues is None and since_keyframe < gap and is_nearer
    if count < since_keyframe or _is_confirmed(evidence):
        return False
    if evidence.all_references:
        return True
    only_seems_to_go_on = not gap and count >= LONG_RUN
    return gap > count or (only_seems_to_go_on and evidence.order_continues is None)


def _count(evidence: Evidence, header: Header, took_keyframe: bool) -> int:
    by_clock, gap = _believed_clock(evidence), header.frame_num_gap
    if took_keyframe:
        return max(by_clock or 0, _since_keyframe(header))
    if gap > evidence.packets:  # frame_num is wrong
        return by_clock or 0
    if not evidence.all_references:
        return max(gap, count_without_frame_num(evidence))
    # frame_num is exact but for its wraps, which the other evidence only has to count.
    # With no timestamps to make room for them, a jump of the sequence numbers may be just that.
    roughly = min(evidence.by_size, evidence.room or 0) if by_clock is None else by_clock
    period = header.frame_num_period
    return gap + period * max((roughly - gap + period // 4) // period, 0)
