"""Estimates, without the source, how far each picture is from the one that was sent.

Rules:
- A trusted picture has no error, and costs nothing here.
- Any other takes over some of the error of its two nearest references, and adds that of its own concealment.
- Lost reference pictures count as one reference, with an error of its own.
- The state goes back with the worker, so a healed picture's error is forgotten.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from receiver.codecs.coded import Loss
from receiver.timing import damage_model
from receiver.timing.damage_clues import NO_CONCEALMENT, Change, Clues, Concealment
from receiver.timing.decoded import Buffer, Decoded, Pixels
from receiver.timing.luma_samples import Luma, difference
from receiver.timing.picture import Picture

MAX_REFERENCES = 6  # whose errors are remembered
_UNSEEN_SCENE = Change(mean_square=30.0, mean_size=3.0, texture=200.0)  # ordinary video, for want of pixels


class _Reference(NamedTuple):
    order: float
    error: float


class State(NamedTuple):
    """Between two pictures, in decoding order."""

    references: tuple[_Reference, ...]
    picture: Picture | None
    luma: Luma | None
    harmed_at: int


class DamageEstimator:
    def __init__(self) -> None:
        self._references: tuple[_Reference, ...] = ()  # in decoding order; empty while none has an error
        self._picture: Picture | None = None  # the last reference picture
        self._pixels: Buffer | None = None  # its own; held, so that its slot is not lent again
        self._samples: Luma | None = None  # of them, once they have been needed
        self._scene: Change | None = None  # of the last picture, unless it was trusted
        self._harmed_at = 0  # the number of the last picture that was concealed, or followed a loss
        self._skipped = 0  # pictures that could not be decoded, since the last that could
        self._refreshed_at = 0
        self._refresh_period = 0

    def save(self) -> State:
        """With a copy of the pixels, since a worker has few slots to lend."""
        luma = self._luma()
        return State(self._references, self._picture, luma.copy() if luma else None, self._harmed_at)

    def restore(self, state: State) -> None:
        self._references, self._picture, self._samples, self._harmed_at = state
        self._pixels = None
        self._scene = None
        self._skipped = 0

    def skip(self) -> None:
        self._skipped += 1

    def estimate(self, decoded: Decoded, stand_ins: list[Pixels], has_made_up_references: bool) -> None:
        """Gives their errors to the pixels of a picture, and of the stand-ins for those lost just before it."""
        picture = decoded.picture
        header = picture.header
        if header and (header.starts_refresh or header.is_keyframe):
            self._follow_refresh(picture, header.is_keyframe)
        luma = None
        if decoded.inherits_damage or stand_ins or not decoded.pixels.is_exact:
            luma = Luma.of(decoded.pixels.buffer)
            self._estimate(decoded, luma, stand_ins, has_made_up_references)
        else:
            self._scene = None
        self._skipped = 0
        if header is None or header.is_reference:
            self._picture = picture
            self._pixels = decoded.pixels.buffer
            self._samples = luma
            if decoded.is_keyframe:
                self._references = ()
            if self._references or decoded.pixels.error:
                self._remember(decoded.order, decoded.pixels.error)

    def _follow_refresh(self, picture: Picture, is_keyframe: bool) -> None:
        if picture.number > self._refreshed_at:
            is_gradual = not is_keyframe and picture.prediction.refreshed_from != picture.number
            self._refresh_period = picture.number - self._refreshed_at if is_gradual else 0
            self._refreshed_at = picture.number

    def _luma(self) -> Luma | None:
        if self._pixels and not self._samples:
            self._samples = Luma.of(self._pixels)
        return self._samples

    def _estimate(
        self, decoded: Decoded, luma: Luma | None, stand_ins: list[Pixels], has_made_up_references: bool
    ) -> None:
        before = self._luma()
        if self._picture and self._picture.format.layout != decoded.pixels.buffer.layout:
            self._picture = before = None
        clues = self._clues(decoded, luma, before)
        self._scene = clues.scene
        for at, stand_in in enumerate(stand_ins):
            concealment = _concealment(stand_in, Luma.of(stand_in.buffer), before)
            own = replace(clues, concealment=concealment, lost=at + 1, is_stand_in=True, inherits_damage=True)
            stand_ins[at] = stand_in._replace(error=damage_model.predict(own, *self._latest_errors()))
        if lost := _lost_references(decoded.loss, self._skipped, has_made_up_references):
            self._add_loss(decoded, replace(clues, lost=lost, inherits_damage=True))
        if lost or clues.area:
            self._harmed_at = decoded.picture.number
            clues.since_harm = 0
        if decoded.inherits_damage or clues.area:
            errors = self._errors_around(decoded.order) if decoded.is_bidirectional else self._latest_errors()
            decoded.pixels = decoded.pixels._replace(error=damage_model.predict(clues, *errors))

    def _clues(self, decoded: Decoded, luma: Luma | None, before: Luma | None) -> Clues:
        number = decoded.picture.number
        can_compare = before is not None or self._picture is None
        return Clues(
            picture=decoded.picture,
            before=self._picture,
            scene=Change.overall(luma, before) if luma and can_compare else self._scene or _UNSEEN_SCENE,
            earlier_scene=self._scene,
            concealment=NO_CONCEALMENT if decoded.is_only_held else _concealment(decoded.pixels, luma, before),
            inherits_damage=decoded.inherits_damage,
            refresh_period=self._refresh_period,
            since_refresh=max(number - self._refreshed_at, 0),
            since_harm=max(number - self._harmed_at, 0) if self._references else 0,
            took_keyframe=decoded.loss.took_keyframe,
        )

    def _add_loss(self, decoded: Decoded, clues: Clues) -> None:
        """A lost picture's order count is unknown. A B picture after it lies before it, and any other after it."""
        highest = max((each.order for each in self._references), default=decoded.order)
        order = max(highest, decoded.order) + 0.5 if decoded.is_bidirectional else decoded.order - 0.5
        self._remember(order, damage_model.predict(clues, *self._latest_errors()))

    def _remember(self, order: float, error: float) -> None:
        references = (*self._references, _Reference(order, error))[-MAX_REFERENCES:]
        self._references = references if any(each.error for each in references) else ()

    def _latest_errors(self) -> tuple[float, float]:
        """Those of the last two references in display order."""
        *_, second, first = [0.0, 0.0, *(each.error for each in sorted(self._references))]
        return first, second

    def _errors_around(self, order: int) -> tuple[float, float]:
        """Those of the nearest reference on either side."""
        earlier = max((each for each in self._references if each.order < order), default=None)
        later = min((each for each in self._references if each.order > order), default=earlier)
        return earlier.error if earlier else 0.0, later.error if later else 0.0


def _concealment(pixels: Pixels, luma: Luma | None, before: Luma | None) -> Concealment:
    return NO_CONCEALMENT if pixels.is_exact or luma is None else Concealment.of(pixels.macroblocks, luma, before)


def _lost_references(loss: Loss, skipped: int, has_made_up_references: bool) -> int:
    return max(loss.references + skipped, int(has_made_up_references or loss.restarts))


def errors_while_frozen(last: Pixels, following: Pixels | None, count: int) -> list[float]:
    """Of the frames that repeat `last`, while the scene moves on towards `following`."""
    drift = difference(last.buffer, following.buffer) if following else None
    if following is None or drift is None:
        drift = _UNSEEN_SCENE.mean_square * (count + 1)
    else:
        drift += max(following.error - last.error, 0.0)
    return [last.error + drift * index / (count + 1) for index in range(1, count + 1)]


def error_if_held(held: Pixels, hidden: Pixels) -> float:
    """Of an exact picture that is shown in place of a later, damaged one."""
    return difference(held.buffer, hidden.buffer) or 0.0
