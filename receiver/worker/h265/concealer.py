"""Fills the holes of one picture in the way that each mode asks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from receiver.frame import MacroblockSource
from receiver.settings import Conceal
from receiver.worker.conceal import published
from receiver.worker.conceal.arrays import Bytes, Picture, grey_picture
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.history import History
from receiver.worker.conceal.regions import Region, copy_region
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h265 import drift, stillness
from receiver.worker.h265.recent import Stored, history_for, nearest_before, past_of
from receiver.worker.h265.sequence import Sequence
from receiver.worker.plugin.concealer import PluginAuto
from wire.h265.synthetic.slice_data import Vectors
from wire.h265.synthetic.slices import MAX_VECTOR, no_vectors

AS_DECODED = (Conceal.KEEP, Conceal.DROP, Conceal.FREEZE)
BY_SDMCB = (Conceal.SDMCB, Conceal.SDMCB_FRAME)
KEEPING_DAMAGE = (Conceal.AUTO, *BY_SDMCB, *AS_DECODED)
MOVING = (Conceal.AUTO, Conceal.MOTION_COPY)
_JITTER = 1  # quarter pixels that matching finds in what the encoder took for still


@dataclass(kw_only=True)
class Concealer:
    sequence: Sequence
    mode: Conceal
    auto: Callable[[History], Auto]
    is_reordered: bool
    seconds: float = 0.0
    _unmoving: Region | None = None  # before the damage that was last noted

    @property
    def is_own_auto(self) -> bool:
        """A plug-in judges damaged macroblocks for itself, and nothing of ours touches up its result."""
        return self.mode == Conceal.AUTO and not isinstance(self.auto, PluginAuto)

    def conceal(self, stored: Stored, sources: Bytes, *, is_intra: bool) -> None:
        """Replaces what is MISSING or DAMAGED in `sources` with what it chose."""
        started = perf_counter()
        hole: Region = sources > MacroblockSource.REPAIRED
        past = past_of(self.sequence.pictures, stored.time)
        picture = stored.picture
        field = stored.motion_from(past.time if past else stored.time)
        if self.is_own_auto and len(self.sequence.pictures) == 1 and (sources == MISSING).all():
            self._copy_or_choose(picture, past, sources, hole)  # with no sign of motion, a mean of guesses only blurs
        elif self.mode == Conceal.AUTO:
            kept = (sources == MacroblockSource.DAMAGED) & self.is_own_auto
            sources[kept] = MacroblockSource.INTACT  # while concealment builds on them
            flawed = ConcealmentInput(
                picture=picture,
                time=stored.time,
                sources=sources,
                field=field,
                is_intra=is_intra,
                is_guessed=False,
                is_reordered=self.is_reordered,
            )
            self.auto(history_for(self.sequence.pictures, stored.time)).conceal(flawed)
            sources[kept] = MacroblockSource.DAMAGED
        elif self.mode == Conceal.MOTION_COPY and (before := self._history(stored).past(stored.time)):
            published.motion_copy(picture, before.picture, hole, before.motion(hole), field.motion)
            sources[hole] = MacroblockSource.MOTION_COPY
        else:
            self._copy_or_choose(picture, past, sources, hole)
        stored.write_back(hole & (sources != MacroblockSource.DAMAGED), past)
        self.seconds += perf_counter() - started

    def note_damage(self, time: int, *, is_intra: bool = False) -> None:
        """Before concealing a picture that later ones may predict from."""
        sequence = self.sequence
        if not self.is_own_auto or not sequence.sps.sps_temporal_mvp_enabled_flag:
            return
        started = perf_counter()
        sequence.drift, self._unmoving = drift.after_damage(sequence.drift, sequence.pictures, time, is_intra=is_intra)
        self.seconds += perf_counter() - started

    def follow_drift(self, stored: Stored, sources: Bytes, predicted_from: set[int], *, recovers: bool) -> None:
        """For each decoded picture while there is drift. If it `recovers`, decoding from it on may be trusted again."""
        started = perf_counter()
        sequence = self.sequence
        so_far = sequence.drift
        if so_far is None or self.mode != Conceal.AUTO:
            sequence.drift = None
        elif recovers or so_far.pictures.isdisjoint(predicted_from):
            is_damaged = bool(sources.max() > MacroblockSource.REPAIRED)
            sequence.drift = drift.pass_over(so_far, stored.time, is_damaged=is_damaged, recovers=recovers)
        else:
            sequence.drift, overwritten = drift.hold(so_far, stored, sequence.pictures, sequence.references)
            stored.write_back(overwritten, nearest_before(sequence.pictures, stored.time))
            sources[overwritten] = MacroblockSource.SLICE_COPY
        self.seconds += perf_counter() - started

    def _history(self, stored: Stored) -> History:
        return history_for([each for each in self.sequence.pictures if each.time < stored.time], stored.time)

    def _copy_or_choose(self, picture: Picture, past: Stored | None, sources: Bytes, hole: Region) -> None:
        """libavcodec has no guess of its own, so what is missing is copied in every mode."""
        before = past.picture if past else grey_picture(picture.height, picture.width)
        missing = sources == MISSING
        copy_region(picture, before, missing)
        sources[missing] = MacroblockSource.SLICE_COPY
        if self.mode in BY_SDMCB and past and (damaged := hole & ~missing).any():
            copied = Picture(picture.luma.copy(), picture.cb.copy(), picture.cr.copy(), picture.height, picture.width)
            copy_region(copied, before, damaged)
            kept = published.choose(picture, copied, before, self.mode == Conceal.SDMCB_FRAME)
            sources[damaged & ~kept] = MacroblockSource.SLICE_COPY

    def vectors(self, time: int, reference: int, hole: Region) -> Vectors:
        """For the made-up slices in a hole, pointing into the picture of the time `reference`.

        Later pictures take them for the sender's, so one likely vector does better than concealment's mean of many.
        """
        history = history_for(self.sequence.pictures, time)
        guide = history.future(time) or history.past(time)
        if self.mode not in MOVING or guide is None or guide.its_past is None or guide.span <= 0:
            return no_vectors(self.sequence.sps)
        started = perf_counter()
        is_moving = stillness.differences(guide.picture, guide.its_past) > stillness.STILL
        if self._unmoving is not None:
            is_moving &= ~self._unmoving
        wanted: Region = hole & is_moving
        found = guide.motion(wanted).vectors[::2, ::2] * is_moving[..., None]
        vectors = np.rint(found * ((time - reference) / guide.span)).clip(-MAX_VECTOR, MAX_VECTOR).astype(np.int16)
        vectors[np.maximum(np.abs(found[..., 0]), np.abs(found[..., 1])) <= _JITTER] = 0
        self.seconds += perf_counter() - started
        return np.asarray(vectors)
