"""Makes the frames: numbers them, times them, counts them, and holds a picture where that is asked for."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.clock import Timing
from receiver.frame import Frame, FrameState, MacroblockSource, count_sources, shared_array
from receiver.layout import Layout, Planes
from receiver.stats import Stats
from receiver.timing.cadence import LONG_RUN
from receiver.timing.damage import error_if_held
from receiver.timing.damage_model import damage_of
from receiver.timing.decoded import Decoded, Pixels
from wire import rtp
from wire.orientation import UPRIGHT

MIN_GAP_SECONDS = 0.5  # where only the arrivals show a gap, a shorter one is taken for jitter
_SOURCES = tuple(MacroblockSource)
_STATES = {MacroblockSource.INTACT.value: FrameState.INTACT, MacroblockSource.REPAIRED.value: FrameState.REPAIRED}


class Moment(NamedTuple):
    """When a frame is due."""

    timestamp: int | None
    ticks: float | None  # since the frame before, if the timestamps say
    rate: Fraction
    timing: Timing | None = None  # None for a lost picture


class _Repeated(NamedTuple):
    """The arrays that a run of frozen frames shares, so that a long outage costs one copy."""

    pixels: Pixels
    planes: Planes
    macroblocks: NDArray[np.uint8]

    @classmethod
    def of(cls, pixels: Pixels) -> _Repeated:
        planes = tuple(shared_array(plane) for plane in pixels.buffer.layout.cropped(pixels.buffer.planes))
        return cls(pixels, planes, shared_array(np.full_like(pixels.macroblocks, MacroblockSource.SLICE_COPY)))


class Presenter:
    def __init__(self, on_frame: Callable[[Frame], None], stats: Stats, freezes: bool) -> None:
        """If it `freezes`, the last exact picture stands in for any other, and the grey of a start is not shown."""
        self.frames = 0
        self.withheld = 0  # frames before the first keyframe, if it freezes
        self.is_damaged = True  # the latest frame is not as it was sent, or there is none
        self.is_shedding = False  # count frames, but do not hand them on
        self.decoded: Decoded | None = None  # what the latest frame was made of; None for a lost picture
        self._on_frame = on_frame
        self._stats = stats
        self._freezes = freezes
        self._last: Pixels | None = None
        self._last_exact: Pixels | None = None
        self._repeated: _Repeated | None = None
        self._error = 0.0  # of the latest picture, or of what took its place
        self._time = 0.0
        self._timing: Timing | None = None  # of the latest frame
        self._codec = ""
        self._orientation = UPRIGHT
        self._may_be_noise = True

    @property
    def layout(self) -> Layout | None:
        """That of the latest frame."""
        return self._last.buffer.layout if self._last else None

    def show(self, decoded: Decoded, moment: Moment) -> None:
        self.decoded = decoded
        self._codec = decoded.picture.format.codec
        pixels = decoded.pixels
        self.is_damaged = decoded.inherits_damage or not pixels.is_exact
        self._error = pixels.error
        if self._may_be_noise:
            coded = decoded.picture.coded
            is_explained = coded.has_own_sets or (decoded.is_keyframe and not coded.is_whole)
            self._may_be_noise = self.is_damaged and not is_explained
        if self._freezes and self.is_damaged and not self.frames and not decoded.is_keyframe:
            self.withheld += 1
            return
        if self._freezes and not self.is_damaged:
            self._last_exact = pixels
        if not (self.is_damaged and self._last_exact):  # a held picture keeps its own
            self._orientation = decoded.picture.coded.orientation
        state = _STATES.get(pixels.worst, FrameState.CONCEALED)
        self._present(pixels, state, moment, inherits_damage=decoded.inherits_damage, is_keyframe=decoded.is_keyframe)

    def show_lost(self, stand_in: Pixels | None, moment: Moment, error: float) -> None:
        """With no stand-in, the latest frame is repeated, and has that `error`."""
        if self._last is None:
            return
        self.decoded = None
        self.is_damaged = True
        self._error = stand_in.error if stand_in else max(error, self._error)
        state = FrameState.LOST if stand_in else FrameState.FROZEN
        self._present(stand_in or self._last, state, moment, inherits_damage=True, is_keyframe=False)

    def _present(
        self, pixels: Pixels, state: FrameState, moment: Moment, *, inherits_damage: bool, is_keyframe: bool
    ) -> None:
        self._last = pixels
        error = self._error
        if self.is_damaged and self._last_exact:
            error = max(error_if_held(self._last_exact, pixels), error)
            pixels = self._last_exact
            state = FrameState.FROZEN
        layout = pixels.buffer.layout
        if state == FrameState.FROZEN:
            if not self._repeated or self._repeated.pixels is not pixels:
                self._repeated = _Repeated.of(pixels)
            _, planes, macroblocks = self._repeated
        else:
            self._repeated = None
            planes = layout.cropped(pixels.buffer.planes)
            macroblocks = pixels.macroblocks
        self._count(state, pixels)
        timing = self._advance(moment)
        damage = damage_of(error) if self.is_damaged else 0.0
        self._stats.damage += damage
        self.frames += 1
        if self.is_shedding:
            self._stats.shed["frames"] += 1
            return
        frame = Frame(
            index=self.frames - 1,
            planes=planes,
            pixel_format=layout.pixel_format,
            full_range=layout.full_range,
            rate=moment.rate,
            time=self._time,
            rtp_timestamp=moment.timestamp,
            keyframe=is_keyframe and state != FrameState.FROZEN,
            state=state,
            inherits_damage=inherits_damage,
            macroblocks=macroblocks,
            aspect=layout.aspect,
            matrix=layout.matrix,
            codec=self._codec,
            rotation=self._orientation.rotation,
            mirrored=self._orientation.mirrored,
            time_of_day=timing.time_of_day if timing else None,
            damage=damage,
            _stamp=timing.stamp if timing else None,
            _may_be_noise=self._may_be_noise,
        )
        self._on_frame(frame)

    def _advance(self, moment: Moment) -> Timing | None:
        """Moves the time on to this frame."""
        step = moment.ticks / rtp.CLOCK_RATE if moment.ticks else 1 / float(moment.rate)
        last, timing = self._timing, moment.timing
        if last and not timing:
            timing = last.plus(step)
        elif last and timing:
            is_same_clock = timing.stamp.clock is last.stamp.clock
            if not (moment.ticks and is_same_clock):
                step = _step_without_ticks(last, timing, step)
            # Pictures do not arrive in display order. A longer step back is our clock being set.
            back = (last.time_of_day or 0) - (timing.time_of_day or 0)
            if 0 < back < 1 and not (timing.is_senders or last.is_senders):
                timing = timing._replace(time_of_day=last.time_of_day)
        if self.frames:
            self._time += step
        self._timing = timing
        return timing

    def _count(self, state: FrameState, pixels: Pixels) -> None:
        self._stats.frames[state] += 1
        if state == FrameState.FROZEN:
            self._stats.macroblocks[MacroblockSource.SLICE_COPY] += pixels.macroblocks.size
        elif state == FrameState.INTACT:
            self._stats.macroblocks[MacroblockSource.INTACT] += pixels.macroblocks.size
        else:
            for source, count in zip(_SOURCES, count_sources(pixels.macroblocks), strict=True):
                self._stats.macroblocks[source] += count


def _step_without_ticks(last: Timing, timing: Timing, usual: float) -> float:
    """The seconds to the next frame, where the timestamps alone do not say."""
    if timing.stamp.clock is last.stamp.clock:  # they are in decoding order, so only a long step is a pause
        gap = timing.stamp.seconds - last.stamp.seconds
        return gap if gap > LONG_RUN * usual + MIN_GAP_SECONDS else usual
    gap = timing.arrival - last.arrival
    return gap if gap > usual + MIN_GAP_SECONDS else usual
