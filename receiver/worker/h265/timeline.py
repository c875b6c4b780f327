"""Picture order counts, made into times that never start again."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from receiver.codecs.coded import Loss
from receiver.sandbox.messages import MAX_STAND_INS
from wire.h265 import nal
from wire.h265.poc import PictureOrder
from wire.h265.references import ReferenceSet, reference_set
from wire.h265.slice_header import SliceHeader

_REMEMBERED = 64  # times
_MOST_REORDERED = 32  # pictures by which one may be shown earlier or later than its neighbour in decoding order
_MAX_STEP = 256  # so that a picture after a loss is always near enough to name those before it


class Placed(NamedTuple):
    time: int
    references: ReferenceSet  # by time
    lost: tuple[int, ...] = ()  # the times of the last few pictures that were lost just before it
    starts_again: bool = False  # its count has nothing to do with earlier ones
    lost_keyframe: int | None = None  # the time of a lost picture that was probably intra


def shifted(references: ReferenceSet, offset: int) -> ReferenceSet:
    return ReferenceSet._make([tuple([each + offset for each in part]) if part else () for part in references])


@dataclass(slots=True)
class Timeline:
    is_reordered: bool = False  # a picture has come that is shown before an earlier one
    latest: int = 0  # the greatest time so far
    step: int = 0  # from one picture shown to the next; 0 until it is known
    origin: int = 0  # the time of order count 0
    order: PictureOrder = field(default_factory=PictureOrder)
    seen: tuple[int, ...] = ()
    leads: bool = False  # the last picture was a random access point, or one of its leading pictures

    def copy(self) -> Timeline:
        twin = copy.copy(self)
        twin.order = copy.copy(self.order)
        return twin

    def end_sequence(self) -> None:
        self.order = PictureOrder()

    def place(self, header: SliceHeader, loss: Loss, held: Collection[int]) -> Placed:
        """The next picture in decoding order. `held` are the times of the reference pictures."""
        starts_again = self.order.starts_sequence(header) or self.order.previous is None
        time = self.origin + self.order.count(header)
        if starts_again or not self._follows_on(time, header, loss):
            starts_again = True
            held = ()
            time = self._start_again(header, loss)
        elif self.seen:
            self.step = math.gcd(self.step, time - self.seen[-1])
            self.is_reordered |= time < self.latest

        references = reference_set(header, time - self.origin, [each - self.origin for each in held])
        references = shifted(references, self.origin)
        placed = Placed(time=time, references=references, starts_again=starts_again)
        if loss.at_most and self.seen:
            self.is_reordered |= bool(references.after)
            placed = self._with_lost(placed, header, loss)
        if starts_again:
            self.seen = tuple(each for each in placed.lost if each in references.all)
        self.seen = (*self.seen[-_REMEMBERED:], time)
        self.latest = max(self.latest, time)
        self.leads = header.is_irap or header.nal_unit_type in nal.LEADING_TYPES
        return placed

    def is_near(self, time: int, loss: Loss) -> bool:
        """Whether the next picture could have that time."""
        ahead = loss.at_most + (_MOST_REORDERED if self.is_reordered else 1)
        return self.step > 0 and (time - self.latest) % self.step == 0 and abs(time - self.latest) <= ahead * self.step

    def _follows_on(self, time: int, header: SliceHeader, loss: Loss) -> bool:
        """Otherwise an IDR picture was lost, or so many pictures that the count's low bits went round."""
        if time in self.seen or loss.restarts or (header.is_irap and time < self.latest):
            return False
        if not loss.at_most:
            return True
        step = self.step or _MAX_STEP
        slack = _MOST_REORDERED * step if self.is_reordered or header.sps.sps_max_num_reorder_pics else 0
        if loss.took_keyframe and time > self.latest + (loss.at_most + 1) * step + slack:
            return False
        return time > self.latest - slack

    def _start_again(self, header: SliceHeader, loss: Loss) -> int:
        """So that the picture, its references and what was lost all come after every earlier picture."""
        self.order = PictureOrder()
        order = self.order.count(header)
        step = min(self.step, _MAX_STEP) or 1
        earliest = min((each.delta_poc for each in header.short_term_ref_pic_set.negative), default=0)
        time = self.latest + max(step - earliest, (min(loss.pictures, MAX_STAND_INS) + 1) * step)
        self.origin = time - order
        return time

    def _with_lost(self, placed: Placed, header: SliceHeader, loss: Loss) -> Placed:
        """The reference set names those that were references. The others are in the gaps that are left."""
        named = {each for each in placed.references.all if each not in self.seen and each > min(self.seen)}
        step = self.step or 1
        if not self.is_reordered:
            gaps = range(self.latest + step, placed.time, step)[-loss.at_most :]
            lost = sorted(named.union(gaps[-MAX_STAND_INS:]))
        else:
            # Every picture that is shown before its nearest reference has been sent by now.
            is_leaf = header.nal_unit_type in nal.SUB_LAYER_NON_REFERENCE_TYPES or placed.starts_again
            end = placed.time if is_leaf else max(placed.references.before, default=self.latest)
            gaps = range(end - step, max(end - _MOST_REORDERED * step, min(self.seen)), -step)
            others = [each for each in gaps if each not in self.seen and each not in named]
            lost = sorted(named.union(others[: min(max(loss.pictures - len(named), 0), MAX_STAND_INS)]))
        self.seen += tuple(named)
        self.latest = max((self.latest, *named))

        keyframe = None
        if placed.starts_again and not header.is_irap:
            keyframe = self.origin
        elif header.nal_unit_type in nal.LEADING_TYPES and not self.leads:
            keyframe = max(named, default=None)
        return placed._replace(lost=tuple(lost), lost_keyframe=keyframe)
