"""Decides what was lost before an H.265 picture, which has no frame_num.

Its reference picture set names the lost pictures that still matter. Where pictures come in display order, the order
count also counts them all, as frame_num would, and `losses.judge` weighs it as that. Where they do not, the timestamps
give the count, or `gaps.py` finds the empty places later.

The set names pictures by order count. If a lost keyframe has reset that, or it has wrapped, the same counts stand for
other pictures, so `may_hide_keyframe` covers both.
"""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.codec import MAX_REORDER_DEPTH, Header
from receiver.codecs.coded import Loss
from receiver.timing.losses import Evidence, count_without_frame_num, judge


class Orders(NamedTuple):
    """What the order counts did before the gap."""

    recent: tuple[int, ...]  # in decoding order
    step: int  # from one picture to the next in display order; 0 if not yet known
    is_reordered: bool
    is_regular: bool  # they skip no step unless a picture is lost


def judge_by_order(evidence: Evidence, orders: Orders | None) -> Loss:
    header = evidence.header
    assert header and header.reference_set
    named, missing = header.reference_set
    if orders is None:
        return Loss(at_most=evidence.packets, took_references=True, may_hide_keyframe=True)
    if not orders.step and not orders.is_reordered:
        orders = orders._replace(step=min((abs(header.order - each) for each in named), default=0))
    is_out_of_turn = _is_out_of_turn(evidence, header, orders)
    may_hide_keyframe = is_out_of_turn or _may_name_others(evidence, header, named, orders)
    if orders.step and orders.is_regular and not orders.is_reordered and header.order_period % orders.step == 0:
        counted = judge(_as_frame_num(evidence, header, orders))
        pictures = counted.pictures
        took_keyframe = counted.took_keyframe
    else:
        pictures = max(count_without_frame_num(evidence), missing - evidence.unread)
        is_pause = (evidence.by_clock or 0) > evidence.packets  # for which the order count does not advance
        took_keyframe = is_out_of_turn or (may_hide_keyframe and evidence.order_continues is False and not is_pause)
    pictures = min(pictures, evidence.packets)
    return Loss(
        at_most=evidence.packets,
        pictures=pictures,
        took_references=may_hide_keyframe or took_keyframe or missing > 0,
        references=min(missing, pictures),
        may_hide_keyframe=may_hide_keyframe or took_keyframe,
        took_keyframe=took_keyframe,
    )


def _as_frame_num(evidence: Evidence, header: Header, orders: Orders) -> Evidence:
    period = header.order_period // orders.step
    numbered = header._replace(
        frame_num=header.order // orders.step % period,
        frame_num_gap=((header.order - orders.recent[-1]) // orders.step - 1) % period,
        frame_num_period=period,
    )
    return evidence._replace(header=numbered, all_references=True)


def _is_out_of_turn(evidence: Evidence, header: Header, orders: Orders) -> bool:
    """Whether the order count cannot follow on from those before."""
    ahead = header.order - max(orders.recent)
    if header.order in orders.recent or (ahead < 0 and not header.is_bidirectional):
        return True
    if not orders.step or not orders.is_regular:
        return False
    reach = (evidence.packets + evidence.unread + 1) * (2 * MAX_REORDER_DEPTH if orders.is_reordered else 1)
    return not -2 * MAX_REORDER_DEPTH <= ahead // orders.step <= reach


def _may_name_others(evidence: Evidence, header: Header, named: tuple[int, ...], orders: Orders) -> bool:
    """Whether enough was lost for every picture in the set to be a lost one, counted from a keyframe or a wrap."""
    most = evidence.packets + evidence.unread
    if most < max(len(named), 1):
        return False
    if not orders.step or not orders.is_regular:
        return True
    period = header.order_period
    if header.is_bidirectional and any(each % period == 0 for each in named if each > header.order):
        return True  # it may be a leading picture, which is shown before its keyframe
    earliest = min((*named, header.order))
    since_keyframe = earliest % period
    since_last = max(earliest + period - max(orders.recent) - 1, 0)
    # All that are shown before the earliest of the set were decoded before this picture.
    passed = min(since_keyframe, since_last)
    if passed // orders.step + len(named) > most:
        return False
    places_before = (passed + header.order - earliest) // orders.step
    return evidence.room is None or bool(evidence.unread) or evidence.room >= places_before
