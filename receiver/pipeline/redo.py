"""Plans what the worker must decode again once pictures have been revised, and where it keeps checkpoints for that."""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.coded import NO_LOSS
from receiver.timing.picture import Picture

MAX_CHECKPOINTS = 12  # each may keep a few frames in the worker's memory
MAX_PICTURES = 600  # that are remembered, to be decoded again


class Plan(NamedTuple):
    pictures: list[Picture]
    rewinds: bool  # to the checkpoint before the first of them; otherwise that one is a keyframe


def _is_fresh_start(picture: Picture) -> bool:
    return bool(picture.header and picture.header.is_keyframe and picture.coded.is_whole)


def _decodes_alike(old: Picture, new: Picture) -> bool:
    """A late packet is of no use yet if, for instance, an earlier fragment of its slice is still missing."""
    if old.coded.slices != new.coded.slices or old.coded.parameter_sets != new.coded.parameter_sets:
        return False
    same_loss = old.loss._replace(at_most=0) == new.loss._replace(at_most=0)
    same_rest = old.coded.sei == new.coded.sei and old.coded.open_ended == new.coded.open_ended
    return same_loss and same_rest and old.has_doubtful_sets == new.has_doubtful_sets


class Redo:
    def __init__(self) -> None:
        self.checkpoints: tuple[int, ...] = ()  # the worker can go back to just before the pictures of these numbers
        self.stale_from: int | None = None  # the first picture that the worker had in a version that is void
        self._recent: list[Picture] = []  # from the first checkpoint on

    def add(self, picture: Picture) -> None:
        """A new picture goes to the worker."""
        if _is_fresh_start(picture):
            self.stale_from = None
        self.note_checkpoint(picture)
        if self.checkpoints or self.stale_from is not None:
            self._recent.append(picture)
        if len(self._recent) > MAX_PICTURES:
            self.give_up()

    def note_checkpoint(self, picture: Picture) -> None:
        is_new = picture.number not in self.checkpoints
        if picture.may_change and is_new and self.stale_from is None and len(self.checkpoints) < MAX_CHECKPOINTS:
            self.checkpoints += (picture.number,)

    def drop_checkpoint(self, number: int) -> None:
        self.checkpoints = tuple(each for each in self.checkpoints if each != number)

    def settle(self, first_unsettled: float) -> None:
        """The last checkpoint before that picture is still needed, unless the picture has one of its own."""
        if self.stale_from is not None or not (self.checkpoints or self._recent):
            return
        if first_unsettled == float("inf"):
            self.give_up()
            return
        first = max((each for each in self.checkpoints if each <= first_unsettled), default=first_unsettled)
        self.checkpoints = tuple(each for each in self.checkpoints if each >= first)
        while self._recent and self._recent[0].number < first:
            del self._recent[0]

    def revise(self, first: int, pictures: list[Picture]) -> bool:
        """`pictures` take the place of all from the number `first` on. Returns whether that changes anything."""
        void = [each for each in self._recent if each.number >= first]
        self._recent = [each for each in self._recent if each.number < first] + pictures
        alike = 0
        for old, new in zip(void, pictures, strict=False):
            if old.number != new.number or not _decodes_alike(old, new):
                break
            alike += 1
        if alike == len(void) == len(pictures):
            return False
        changed = first + alike
        self.stale_from = min(changed, self.stale_from or changed)
        self.checkpoints = tuple(each for each in self.checkpoints if each <= changed)
        return True

    @property
    def is_due(self) -> bool:
        """Not while a picture that was handed on is being assembled again, and none has taken its place."""
        if self.stale_from is None:
            return False
        last = self._recent[-1].number if self._recent else 0
        return last >= self.stale_from or self.stale_from not in self.checkpoints

    def plan(self) -> Plan | None:
        """None if there is no way back."""
        assert self.stale_from is not None
        start = max((each for each in self.checkpoints if each <= self.stale_from), default=None)
        pictures = [each for each in self._recent if start is None or each.number >= start]
        for at in reversed(range(len(pictures))):
            if _is_fresh_start(pictures[at]):
                return Plan(_needed(pictures[at:]), rewinds=False)
        if not pictures or pictures[0].number != start:
            return None
        return Plan(_needed(pictures), rewinds=True)

    def begin(self, plan: Plan) -> None:
        self.stale_from = None
        self.checkpoints = tuple(each for each in self.checkpoints if each <= plan.pictures[0].number)

    def give_up(self) -> None:
        self.stale_from = None
        self.checkpoints = ()
        self._recent = []


def _needed(pictures: list[Picture]) -> list[Picture]:
    """Nothing is predicted from a non-reference picture, so it matters only while it may still wait for display."""
    may_wait = len(pictures) - 2 * pictures[-1].format.most_reorder_depth - 1
    return [picture for at, picture in enumerate(pictures) if not 0 < at < may_wait or _bears_on_others(picture)]


def _bears_on_others(picture: Picture) -> bool:
    """The one after a loss tells the worker and the marks of it, and a damaged header may be a reference picture's."""
    if picture.may_change or picture.loss != NO_LOSS or not picture.coded.is_identified:
        return True
    return picture.header is None or picture.header.is_reference
