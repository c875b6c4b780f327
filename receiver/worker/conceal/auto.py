"""`--conceal auto`: keeps what lies before the damage, and fills the rest from every candidate there is."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from receiver.frame import MacroblockSource
from receiver.worker.conceal import borders, candidates, global_motion, holes, lighting, network, onset, scene_cut
from receiver.worker.conceal.arrays import MATCHED, NO_VECTOR, Bytes, Floats, Motion, Picture, no_motion
from receiver.worker.conceal.fusion import fuse
from receiver.worker.conceal.history import History, MotionSource, Remembered
from receiver.worker.conceal.lanes import LANES
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region
from receiver.worker.conceal.scene import DOUBTFUL, EMPTY, GUESSED, KNOWN, LARGE, Scene, work_space
from receiver.worker.conceal.stretch import MISSING, Stretch

_MAX_SCALE = 4.0
_ONSET, _FUSION = network.read("onset"), network.read("fusion")


def _candidates_of_each_source() -> Floats:
    sources = np.full(LANES, MacroblockSource.RECOVERED_MOTION)
    sources[candidates.STILL], sources[candidates.BEFORE] = MacroblockSource.SLICE_COPY, MacroblockSource.MOTION_COPY
    sources[candidates.DECODED], sources[candidates.SPATIAL] = MacroblockSource.DECODER_GUESS, MacroblockSource.SPATIAL
    return np.array([sources == each for each in MacroblockSource], np.float32)


def _holds_by_source(missing: int) -> Bytes:
    table = np.full((1, 256), KNOWN, np.uint8)
    table[0, MacroblockSource.DAMAGED] = DOUBTFUL
    table[0, MISSING] = missing
    return table


_CANDIDATES_OF = _candidates_of_each_source()
_HOLDS_IF_GUESSED, _HOLDS_IF_EMPTY = _holds_by_source(GUESSED), _holds_by_source(EMPTY)
# What the decoder made of a doubtful macroblock is no guess, but the damaged content.
_IF_DOUBTFUL = np.array([range(len(MacroblockSource))], np.uint8)
_IF_DOUBTFUL[0, MacroblockSource.DECODER_GUESS] = MacroblockSource.DAMAGED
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
        edge = np.zeros(sources.shape, np.uint8)
        size, empty = holes.settle(scene, edge)
        if not size:
            return
        if scene.has_past:
            match(scene.picture, scene.past, edge, scene.now, scene.before)
        global_motion.summarise(scene, work_space(scene.picture.height, scene.picture.width)[0])
        shares = self._fill_whole_picture(scene) if empty == sources.size else self.fill(scene)
        holes.name_sources(scene.holds, shares, _CANDIDATES_OF, MacroblockSource.SPATIAL.value, _IF_DOUBTFUL, sources)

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
        work, canvas = work_space(scene.picture.height, scene.picture.width)
        fuse(scene, work, canvas, _FUSION)
        return work.shares

    def scene(self, flawed: ConcealmentInput) -> Scene:
        picture, sources, time = flawed.picture, flawed.sources, flawed.time
        holds, known, around = np.zeros((3, *sources.shape), np.uint8)
        holds_by_source = _HOLDS_IF_GUESSED if flawed.is_guessed else _HOLDS_IF_EMPTY
        holes.find(sources, holds_by_source, holds, known, around)
        past = self._history.past(time)
        nothing = _nothing(picture.height, picture.width)
        future = self._history.future(time) if past and past.time < time else None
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
        if np.count_nonzero(known):
            change = lighting.change(picture, pixels, known, now, hints)
        else:
            change = None if stated else self._history.light_after(reference)
        return change.applied(pixels) if change else pixels
