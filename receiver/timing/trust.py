"""Which pictures are bit-exact. A picture is trusted only on proof; whatever is unknown counts against it.

It must be exact in itself, and then either of these will do:
- Every picture that its slices can name as a reference is trusted.
- A recovery point covers it, and no reference picture was lost or harmed from that point on.
"""

from __future__ import annotations

from typing import NamedTuple

from receiver.timing.picture import Picture


class Trust(NamedTuple):
    """The state between two pictures, in decoding order."""

    sound: frozenset[int] = frozenset()  # the reference pictures that are trusted
    unharmed_since: int = 0  # from this picture on, every reference picture came and was exact in itself
    in_step_since: int = 0  # from this picture on, the decoder got just the pictures that the headers tell of

    def inherits_damage(self, picture: Picture) -> bool:
        """Whether it may be wrong even if all its own bytes are right."""
        prediction = picture.prediction
        if picture.has_doubtful_sets or picture.header is None or picture.header.lacks_field:
            return True
        if prediction.held_before <= self.sound:
            return False
        start = prediction.refreshed_from
        if start is not None and start >= self._unharmed_since(picture):
            return False
        if picture.header.is_bidirectional and any(0 <= each < self.in_step_since for each in prediction.held_before):
            return True  # a stand-in with another order count may have a place in its lists
        if not self.sound and not picture.header.is_entry:
            return True  # it names some reference, and finding which takes time
        return not all(each in self.sound for each in prediction.references())

    def after(self, picture: Picture, *, is_exact: bool, inherits_damage: bool) -> Trust:
        """`is_exact` says that all its own bytes were right, and were decoded."""
        header = picture.header
        if header is None:
            return distrust_all(picture.number + 1)
        sound = self.sound | {picture.number} if is_exact and not inherits_damage else self.sound
        is_harmed = not is_exact or picture.has_doubtful_sets or header.lacks_field
        since = picture.number + 1 if is_harmed and header.is_reference else self._unharmed_since(picture)
        return Trust(sound & picture.prediction.held_after, since, self.in_step_since)

    def _unharmed_since(self, picture: Picture) -> int:
        return picture.number if picture.loss.took_references else self.unharmed_since


def distrust_all(since: int) -> Trust:
    """For when the decoder's references are not what the headers say, from the picture of that number on."""
    return Trust(unharmed_since=since, in_step_since=since)
