"""`--conceal auto`: keeps what lies before the damage, and fills the rest from every candidate there is."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from receiver.frame import MacroblockSource
from receiver.worker.conceal import borders, candidates, global_motion, lighting, network, onset, scene_cut
from receiver.worker.conceal.arrays import MATCHED, NO_VECTOR, Bytes, Floats, Motion, Picture, no_motion
from receiver.worker.conceal.fusion import fuse
from receiver.worker.conceal.history import History, MotionSource, Remembered
from receiver.worker.conceal.lanes import LANES
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region, grown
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


def _standing_still(height: int, width: int) -> Motion:
    motion = no_motion(height, width)
    motion.origins.fill(MATCHED)
    return motion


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
    stated_light: lighting.Lighting | None = None  # the weights with which it predicts from the picture before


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
        kept = (chosen == MacroblockSource.DECODER_GUESS.value) & (scene.holds[hole] == DOUBTFUL)
        sources[hole] = np.where(kept, MacroblockSource.DAMAGED.value, chosen)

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
        holds[sources == MacroblockSource.DAMAGED.value] = DOUBTFUL
        holds[sources == MISSING] = GUESSED if flawed.is_guessed else EMPTY
        past = self._history.past(time)
        nothing = _nothing(picture.height, picture.width)
        future = self._history.future(time) if past and past.time < time else None
        known = holds == KNOWN
        around = grown(~known)
        before = nothing
        following = flawed.following
        before_scale = 1.0
        share = scale = 0.0
        if past:
            # A B picture lies on the way of the next picture's vectors.
            guide = future or past
            is_hunting = self._history.is_exposure_hunting
            if is_hunting and guide.is_mostly_still(around):
                # A block may find its old brightness somewhere else, so what seems to move is not believed.
                before = _standing_still(picture.height, picture.width)
                following = None
            else:
                before = guide.motion(around, is_doubted=is_hunting)
            if flawed.is_reordered and guide.span > 0 and time > past.time:
                before_scale = min((time - past.time) / guide.span, _MAX_SCALE)
            if future:
                share = (time - past.time) / (future.time - past.time)
                scale = (time - future.time) / (time - past.time)
        now = flawed.field.read(around)
        reference = self._relit(past, picture, known, now, before, flawed.stated_light) if past else picture
        is_cut = bool(past and not future) and scene_cut.is_cut(picture, reference, known, now, before)
        return Scene(
            picture=picture,
            holds=holds,
            trust=np.zeros((holds.size, 2), np.float32),
            past=reference,
            future=self._relit(future, picture, known, nothing, nothing) if future else picture,
            future_share=share,
            future_scale=max(scale, -_MAX_SCALE),
            now=now,
            before=before,
            before_scale=before_scale,
            after=following.read(around) if following else nothing,
            after_scale=float(following is not None),
            has_past=past is not None and not is_cut,
            is_intra=flawed.is_intra,
            is_large=holds.size > LARGE,
        )

    def _relit(
        self,
        reference: Remembered,
        picture: Picture,
        known: Region,
        now: Motion,
        hints: Motion,
        stated: lighting.Lighting | None = None,
    ) -> Picture:
        """The reference in the picture's light."""
        pixels = stated.applied(reference.picture) if stated else reference.picture
        if known.any():
            change = lighting.change(picture, pixels, known, now, hints)
        else:
            change = None if stated else self._history.fade_after(reference)
        return change.applied(pixels) if change else pixels

    @staticmethod
    def _gather_motion(scene: Scene) -> None:
        hole, now = scene.holds != KNOWN, scene.now
        row, column = np.nonzero(hole)
        now.origins.reshape(hole.shape[0], 2, -1, 2)[row, :, column] = NO_VECTOR
        if scene.has_past:
            match(scene.picture, scene.past, grown(hole) & ~hole, now, scene.before)
        global_motion.summarise(scene, work_space(scene.picture.height, scene.picture.width)[0])
