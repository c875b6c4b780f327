"""A picture's reference picture set (8.3.2) and a slice's lists (8.3.4), as order counts."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import cycle, islice
from typing import NamedTuple

from wire.h265.long_term import LongTermPicture
from wire.h265.short_term import ShortTermPicture, ShortTermSet, short_term_set
from wire.h265.slice_header import SliceHeader


class ReferenceSet(NamedTuple):
    """Every picture that the decoder must hold. It drops all others."""

    before: tuple[int, ...] = ()  # PocStCurrBefore
    after: tuple[int, ...] = ()  # PocStCurrAfter
    long_term: tuple[int, ...] = ()  # PocLtCurr
    kept: tuple[int, ...] = ()  # PocStFoll: only later pictures refer to these
    kept_long_term: tuple[int, ...] = ()  # PocLtFoll

    @property
    def used(self) -> tuple[int, ...]:
        return self.before + self.after + self.long_term

    @property
    def all(self) -> tuple[int, ...]:
        return self.used + self.kept + self.kept_long_term


def reference_set(header: SliceHeader, order: int, held: Collection[int] = ()) -> ReferenceSet:
    """`order` is the picture's own count. A long-term picture named by its low bits alone is looked for in `held`."""
    short = header.short_term_ref_pic_set
    period = header.sps.max_pic_order_cnt_lsb
    long = [(_long_term_order(each, order, period, held), each.used_by_curr_pic) for each in header.long_term_pictures]
    return ReferenceSet(
        before=tuple(order + delta for delta, is_used in short.negative if is_used),
        after=tuple(order + delta for delta, is_used in short.positive if is_used),
        long_term=tuple(each for each, is_used in long if is_used),
        kept=tuple(order + delta for delta, is_used in short.pictures if not is_used),
        kept_long_term=tuple(each for each, is_used in long if not is_used),
    )


def _long_term_order(picture: LongTermPicture, order: int, period: int, held: Collection[int]) -> int:
    if picture.delta_poc_msb_cycle_lt is not None:
        return order - order % period - picture.delta_poc_msb_cycle_lt * period + picture.poc_lsb_lt
    latest_possible = order - 1 - (order - 1 - picture.poc_lsb_lt) % period
    return max((each for each in held if each % period == picture.poc_lsb_lt), default=latest_possible)


def reference_lists(header: SliceHeader, pictures: ReferenceSet) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """RefPicList0 and RefPicList1."""

    def build(index: int, candidates: tuple[int, ...]) -> tuple[int, ...]:
        if entries := header.list_entries[index]:
            return tuple(candidates[entry] for entry in entries)
        return tuple(islice(cycle(candidates), header.num_ref_idx_active[index]))

    return build(0, pictures.used), build(1, pictures.after + pictures.before + pictures.long_term)


def explicit_set(order: int, *, used: Iterable[int], kept: Iterable[int] = ()) -> ShortTermSet:
    """The short-term set with which the picture at `order` names these pictures."""
    is_used = dict.fromkeys(kept, False) | dict.fromkeys(used, True)
    return short_term_set(ShortTermPicture(each - order, flag) for each, flag in is_used.items())
