"""`--conceal auto`: keeps what lies before the damage, and fills the rest from every candidate there is."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from receiver.frame import MacroblockSource
from receiver.worker.conceal import borders, candidates, network, onset
from receiver.worker.conceal.arrays import NO_VECTOR, Bytes, Floats, Picture, no_motion
from receiver.worker.conceal.fusion import fuse
from receiver.worker.conceal.history import History, MotionSource
from receiver.worker.conceal.lanes import LANES
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import grown
from receiver.worker.conceal.scene import DOUBTFUL, EMPTY, GUESSED, KNOWN, LARGE, Scene, work_space
from receiver.worker.conceal.stretch import MISSING, Stretch

TRUSTED = 0.9  # a doubtful macroblock with this chance of preceding the damage is taken as it is
_MAX_SCALE = 4.0
_ONSET, _FUSION = network.read("onset"), network.read("fusion")


def _source_of_each_candidate() -> Floats:
    sources = np.full(LANES, MacroblockSource.RECOVERED_MOTION)
    sources[candidates.STILL], sources[candidates.BEFORE] = MacroblockSource.SLICE_COPY, MacroblockSource.MOTION_COPY
    sources[candidates.DECODED], sources[candidates.SPATIAL] = MacroblockSource.DECODER_GUESS, MacroblockSource.SPATIAL
    return np.take(np.eye(len(MacroblockSource), dtype=np.float32), sources, axis=0)


_SOURCES = _source_of_each_candidate()
_nothing = functools.lru_cache(maxsize=1)(no_motion)  # never written to


class ConcealmentInput(NamedTuple):
    picture: Picture
    time: int
    sources: Bytes  # (rows, columns) of MacroblockSource; concealment replaces MISSING and DAMAGED with what it chose
    field: MotionSource
    following: MotionSource | None = None  # the next picture's motion
    stretches: tuple[Stretch, ...] = ()
    is_intra: bool = False
    is_guessed: bool = True  # libavcodec has concealed what is missing
    is_reordered: bool = False  # the stream has B pictures, so times are not evenly spaced


class Auto:
    def __init__(self, history: History) -> None:
        self._history = history

    def conceal(self, flawed: ConcealmentInput) -> None:
        scene, sources = self.scene(flawed), flawed.sources
        for stretch in flawed.stretches:
            scene.trust[stretch.addresses] = 1 if stretch.is_spared else self.trust(scene, stretch)
        for stretch in flawed.stretches:
            scene.holds.ravel()[stretch.addresses[scene.trust[stretch.addresses, 0] >= TRUSTED]] = KNOWN
        hole = scene.holds != KNOWN
        if not hole.any():
            return
        self._gather_motion(scene)
        shares = self._fill_whole_picture(scene) if (scene.holds == EMPTY).all() else self.fill(scene)
        chosen = np.argmax(shares[hole.ravel()] @ _SOURCES, axis=1)
        kept = (chosen == MacroblockSource.DECODER_GUESS) & (scene.holds[hole] == DOUBTFUL)
        sources[hole] = np.where(kept, MacroblockSource.DAMAGED, chosen)

    def _fill_whole_picture(self, scene: Scene) -> Floats:
        shares = self.fill(scene)
        found = borders.smeared(scene.picture, scene.past) if scene.has_past else None
        if found is None:
            return shares
        scene.now.origins[:] = NO_VECTOR  # those that the first try chose
        shares = self.fill(scene._replace(past=borders.without(scene.past, found)))
        borders.restore(scene.picture, scene.past, found)
        return shares

    def trust(self, scene: Scene, stretch: Stretch) -> Floats:
        return onset.trust(_ONSET, onset.features(scene, stretch))

    def fill(self, scene: Scene) -> Floats:
        """Returns the weight of each candidate in each macroblock."""
        shares = np.zeros((scene.holds.size, LANES), np.float32)
        fuse(scene, *work_space(scene.picture.height, scene.picture.width), _FUSION, shares)
        return shares

    def scene(self, flawed: ConcealmentInput) -> Scene:
        picture, sources, time = flawed.picture, flawed.sources, flawed.time
        holds = np.zeros_like(sources)
        holds[sources == MacroblockSource.DAMAGED] = DOUBTFUL
        holds[sources == MISSING] = GUESSED if flawed.is_guessed else EMPTY
        past = self._history.past(time)
        nothing = _nothing(picture.height, picture.width)
        future = self._history.future(time) if past and past.time < time else None
        around = grown(holds != KNOWN)
        before = nothing
        before_scale = 1.0
        share = scale = 0.0
        if past:
            # A B picture lies on the way of the next picture's vectors.
            guide = future or past
            before = guide.motion(around)
            if flawed.is_reordered and guide.span > 0 and time > past.time:
                before_scale = min((time - past.time) / guide.span, _MAX_SCALE)
            if future:
                share = (time - past.time) / (future.time - past.time)
                scale = (time - future.time) / (time - past.time)
        after = flawed.following.read(around) if flawed.following else nothing
        return Scene(
            picture=picture,
            holds=holds,
            trust=np.zeros((holds.size, 2), np.float32),
            past=past.picture if past else picture,
            future=future.picture if future else picture,
            future_share=share,
            future_scale=max(scale, -_MAX_SCALE),
            now=flawed.field.read(around),
            before=before,
            before_scale=before_scale,
            after=after,
            after_scale=float(flawed.following is not None),
            has_past=past is not None,
            is_intra=flawed.is_intra,
            is_large=holds.size > LARGE,
        )

    @staticmethod
    def _gather_motion(scene: Scene) -> None:
        hole, now = scene.holds != KNOWN, scene.now
        row, column = np.nonzero(hole)
        now.origins.reshape(hole.shape[0], 2, -1, 2)[row, :, column] = NO_VECTOR
        if not scene.has_past:
            return
        match(scene.picture, scene.past, grown(hole) & ~hole, now, scene.before)
        field, scale = (now, 1.0) if now.origins.any() else (scene.before, scene.before_scale)
        known = np.flatnonzero(field.origins)
        sample = np.sort(field.vectors.reshape(-1, 2)[known[:: len(known) // 256 + 1]], axis=0)
        work, _ = work_space(scene.picture.height, scene.picture.width)
        work.common[0] = scale * sample[len(sample) // 2] if len(sample) else 0
