"""Marks each decoded picture: the rules of `timing/trust.py` and `damage.py`, joined to what the worker reports."""

from __future__ import annotations

from receiver.sandbox.messages import Reply, Trait
from receiver.sandbox.task import Task
from receiver.timing.damage import DamageEstimator, State
from receiver.timing.decoded import Decoded, Pixels
from receiver.timing.picture import Picture
from receiver.timing.trust import Trust, distrust_all


class Marks:
    def __init__(self) -> None:
        self.untrusted_since: int | None = None  # the number of the picture at which the present damage began
        self._trust = Trust()
        self._at_checkpoints: dict[int, Trust] = {}
        self._damage = DamageEstimator()
        self._damage_at_checkpoints: dict[int, State] = {}

    def follow_checkpoints(self, task: Task) -> None:
        """Before the task is judged. The marks go back with the worker."""
        number, kept = task.picture.number, self._at_checkpoints
        if task.rewinds:
            self._trust = kept.get(number) or distrust_all(number)
        if task.is_redo and number <= (self.untrusted_since or 0):
            self.untrusted_since = None
        if task.checkpoints or kept:
            self._at_checkpoints = {each: kept[each] for each in task.checkpoints if each in kept}
        if number in task.checkpoints:
            self._at_checkpoints[number] = distrust_all(number) if task.breaks_trust else self._trust
        if task.checkpoints or kept or task.rewinds:
            self._follow_with_damage(task)

    def _follow_with_damage(self, task: Task) -> None:
        number, kept = task.picture.number, self._damage_at_checkpoints
        if task.rewinds and number in kept:
            self._damage.restore(kept[number])
        self._damage_at_checkpoints = {each: kept[each] for each in task.checkpoints if each in kept}
        if number in task.checkpoints:
            self._damage_at_checkpoints[number] = self._damage.save()

    def forget_checkpoints(self, number: int) -> list[int]:
        """They ended with their worker. `number` is the new one's first picture. Returns their numbers."""
        numbers = list(self._at_checkpoints)
        self._at_checkpoints = {}
        self._damage_at_checkpoints = {}
        self._trust = distrust_all(number)
        return numbers

    def skip(self, picture: Picture) -> None:
        """It could not be decoded."""
        self._damage.skip()
        self._distrust_after(picture)

    def _distrust_after(self, picture: Picture) -> None:
        self._trust = distrust_all(picture.number + 1)
        self.untrusted_since = self.untrusted_since or picture.number

    def judge(self, task: Task, reply: Reply, is_exact: bool) -> bool:
        """Returns whether the picture inherits damage."""
        picture = task.picture
        if not picture.coded.is_identified and not reply.traits & Trait.HEADER_AS_CLAIMED:
            self._distrust_after(picture)
            return True
        if task.breaks_trust or reply.traits & Trait.MADE_UP_REFERENCES:
            self._trust = distrust_all(picture.number)
        inherits_damage = self._trust.inherits_damage(picture)
        self._trust = self._trust.after(picture, is_exact=is_exact, inherits_damage=inherits_damage)
        is_reference = picture.header is None or picture.header.is_reference
        if inherits_damage or (is_reference and not is_exact):
            self.untrusted_since = self.untrusted_since or picture.number
        elif is_reference:
            self.untrusted_since = None
        return inherits_damage

    def estimate_damage(self, decoded: Decoded, stand_ins: list[Pixels], reply: Reply) -> None:
        """Once it is judged. See `DamageEstimator.estimate`."""
        self._damage.estimate(decoded, stand_ins, bool(reply.traits & Trait.MADE_UP_REFERENCES))
