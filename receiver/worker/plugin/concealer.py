"""Puts a user's function in the place of `auto`. It sees copies, and only its suspect macroblocks are taken back."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from receiver.frame import MacroblockSource
from receiver.layout import Planes
from receiver.sandbox.messages import Notice
from receiver.worker.conceal.arrays import NO_VECTOR, Motion, Picture, grey_picture
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.history import History
from receiver.worker.conceal.matching import match
from receiver.worker.conceal.regions import Region, copy_region, differing
from receiver.worker.conceal.scene import Scene
from receiver.worker.plugin.function import DAMAGED, MISSING, SOUND, Arguments, Function, PluginFailure, call
from receiver.worker.plugin.notices import Notices

# How the sandbox's refusals reach Python code.
_REFUSALS = (ImportError, OSError, MemoryError)


class PluginAuto:
    """What a decoder takes in place of the class `Auto`."""

    def __init__(self, function: Function, notices: Notices, is_sandboxed: bool) -> None:
        self._function = function
        self._notices = notices
        self._is_sandboxed = is_sandboxed

    def __call__(self, history: History) -> Auto:
        return _Concealer(history, self)

    def run(self, arguments: Arguments) -> Planes | None:
        """None if the function failed, which the daemon has then been told."""
        try:
            with self._notices.running(Notice.CALLING):
                return call(self._function, arguments)
        except PluginFailure as failure:
            is_refused = self._is_sandboxed and _is_refusal(failure.__cause__)
            self._notices.send(Notice.REFUSED if is_refused else Notice.FAILED, str(failure))
            return None


def _is_refusal(error: BaseException | None) -> bool:
    return isinstance(error, _REFUSALS) or (isinstance(error, RuntimeError) and "new thread" in str(error))


class _Concealer(Auto):
    def __init__(self, history: History, plugin: PluginAuto) -> None:
        super().__init__(history)
        self._plugin = plugin

    def conceal(self, flawed: ConcealmentInput) -> None:
        picture, sources = flawed.picture, flawed.sources
        hole = sources > MacroblockSource.REPAIRED
        if not hole.any():
            return
        damaged = sources == MacroblockSource.DAMAGED
        scene = self.scene(flawed)
        past = self._history.past(flawed.time)  # as it is; the scene's may have been relit
        reference = past.picture if past else grey_picture(picture.height, picture.width)
        given = _picture_of(_copies(picture))
        copy_region(given, reference, hole & ~damaged)  # what lies there differs from run to run
        arguments = Arguments(
            picture=given[:3],
            reference=_copies(reference),
            suspect=np.select([damaged, hole], [DAMAGED, MISSING], SOUND).astype(np.uint8),
            motion=_known_motion(flawed, scene, hole),
        )
        if (planes := self._plugin.run(arguments)) is None:
            super().conceal(flawed)
            return
        result = _picture_of(planes)
        replaced = hole & (~damaged | differing(result, picture))
        copy_region(picture, result, replaced)
        sources[replaced] = MacroblockSource.PLUGIN
        scene.now.origins[_blocks(hole)] = NO_VECTOR  # the next picture finds them by matching, if it needs them


def _copies(picture: Picture) -> Planes:
    """Without the padding at the ends of the decoder's rows."""
    sizes = (picture.height, picture.width), *[(picture.height // 2, picture.width // 2)] * 2
    return tuple(plane[:height, :width].copy() for plane, (height, width) in zip(picture[:3], sizes, strict=True))


def _picture_of(planes: Planes) -> Picture:
    height, width = planes[0].shape
    return Picture(luma=planes[0], cb=planes[1], cr=planes[2], height=height, width=width)


def _blocks(region: Region) -> Region:
    return region.repeat(2, axis=0).repeat(2, axis=1)


def _in_pixels(motion: Motion, scale: float) -> NDArray[np.float32]:
    return np.where(motion.origins[..., None] == NO_VECTOR, np.nan, motion.vectors * (scale / 4)).astype(np.float32)


def _known_motion(flawed: ConcealmentInput, scene: Scene, hole: Region) -> NDArray[np.float32]:
    """A sound block's own vector, and in the hole those of the picture before."""
    before = _in_pixels(scene.before, scene.before_scale)
    if not scene.has_past:
        return before  # which has no vector
    now = flawed.field.read(~hole)
    match(scene.picture, scene.past, ~hole, now, scene.before)
    return np.where(_blocks(hole)[..., None], before, _in_pixels(now, 1.0))
