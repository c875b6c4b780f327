"""Fills the holes of one picture in the way that each mode asks."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from receiver.frame import MacroblockSource
from receiver.settings import Conceal
from receiver.worker.conceal import published
from receiver.worker.conceal.arrays import Bytes, Picture, grey_picture
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.history import History
from receiver.worker.conceal.regions import Region, copy_region
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h265.recent import Stored, history_for, past_of
from receiver.worker.h265.sequence import Sequence
from wire.h265.synthetic.slice_data import Vectors
from wire.h265.synthetic.slices import MAX_VECTOR, no_vectors

AS_DECODED = (Conceal.KEEP, Conceal.DROP, Conceal.FREEZE)
BY_SDMCB = (Conceal.SDMCB, Conceal.SDMCB_FRAME)
MOVING = (Conceal.AUTO, Conceal.MOTION_COPY)


@dataclass(kw_only=True)
class Concealer:
    sequence: Sequence
    mode: Conceal
    auto: Callable[[History], Auto]
    is_reordered: bool
    seconds: float = 0.0

    def conceal(self, stored: Stored, sources: Bytes, *, is_intra: bool) -> None:
        """Replaces what is MISSING or DAMAGED in `sources` with what it chose."""
        started = time.perf_counter()
        hole: Region = sources > MacroblockSource.REPAIRED
        past = past_of(self.sequence.pictures, stored.time)
        picture = stored.picture
        field = stored.motion_from(past.time if past else stored.time)
        if self.mode == Conceal.AUTO:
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
        elif self.mode == Conceal.MOTION_COPY and (before := self._history(stored).past(stored.time)):
            published.motion_copy(picture, before.picture, hole, before.motion(hole), field.motion)
            sources[hole] = MacroblockSource.MOTION_COPY
        else:
            self._copy_or_choose(picture, past, sources, hole)
        stored.write_back(hole & (sources != MacroblockSource.DAMAGED), past)
        self.seconds += time.perf_counter() - started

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

    def vectors(self, stored: Stored, reference: int) -> Vectors:
        """Those that concealment chose, as if they pointed into the picture of that time."""
        past = past_of(self.sequence.pictures, stored.time)
        if self.mode not in MOVING or past is None or past.time == stored.time:
            return no_vectors(self.sequence.sps)
        motion = stored.motion_from(past.time).motion
        scale = (stored.time - reference) / (stored.time - past.time)
        vectors = motion.vectors[::2, ::2] * (motion.origins[::2, ::2, None] > 0) * scale
        return np.asarray(np.clip(np.rint(vectors), -MAX_VECTOR, MAX_VECTOR), np.int16)
