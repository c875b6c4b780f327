"""Marks each decoded picture as trusted or not: the rules of `timing/trust.py`, joined to what the worker reports."""

from __future__ import annotations

from receiver.sandbox.messages import Reply, Trait
from receiver.sandbox.task import Task
from receiver.timing.picture import Picture
from receiver.timing.trust import Trust, distrust_all


class Marks:
    def __init__(self) -> None:
        self.untrusted_since: int | None = None  # the number of the picture at which the present damage began
        self._trust = Trust()
        self._at_checkpoints: dict[int, Trust] = {}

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

    def forget_checkpoints(self, number: int) -> list[int]:
        """They ended with their worker. `number` is the new one's first picture. Returns their numbers."""
        numbers = list(self._at_checkpoints)
        self._at_checkpoints = {}
        self._trust = distrust_all(number)
        return numbers

    def skip(self, picture: Picture) -> None:
        """It could not be decoded, or not as its header said."""
        self._trust = distrust_all(picture.number + 1)
        self.untrusted_since = self.untrusted_since or picture.number

    def judge(self, task: Task, reply: Reply, is_exact: bool) -> bool:
        """Returns whether the picture inherits damage."""
        picture = task.picture
        if not picture.coded.is_identified and not reply.traits & Trait.HEADER_AS_CLAIMED:
            self.skip(picture)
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
