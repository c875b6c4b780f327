"""What the pipeline yields: a picture, and how far to trust it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.clock import Stamp
from receiver.layout import are_blank
from wire.orientation import Orientation


class FrameState(StrEnum):
    INTACT = "intact"
    REPAIRED = "repaired"  # bits were flipped, and all were put right
    CONCEALED = "concealed"  # some macroblocks are damaged or made up
    LOST = "lost"  # nothing of it arrived; all of it is made up
    FROZEN = "frozen"  # an earlier frame stands in for it


class MacroblockSource(IntEnum):
    INTACT = 0
    REPAIRED = 1
    DAMAGED = 2  # decoded from a damaged slice, and kept
    SLICE_COPY = 3
    MOTION_COPY = 4
    RECOVERED_MOTION = 5
    DECODER_GUESS = 6
    SPATIAL = 7
    PLUGIN = 8  # from the user's own concealment function


LAST_SOURCE = max(MacroblockSource).value


def worst_source(macroblocks: NDArray[np.uint8]) -> int:
    """The greatest value in a map of macroblocks. Most maps are all INTACT, which bytes tell sooner than numpy."""
    return 0 if macroblocks.tobytes() == bytes(macroblocks.size) else int(macroblocks.max())


def count_sources(macroblocks: NDArray[np.uint8]) -> list[int]:
    """For each MacroblockSource, how many macroblocks of a map have it."""
    others = macroblocks.tobytes().translate(None, b"\0")
    return [macroblocks.size - len(others), *map(others.count, range(1, LAST_SOURCE + 1))]


@dataclass(frozen=True, slots=True)
class Frame:
    """Frames from `rtpmend.frames` own their arrays. In a pipeline's callback they are lent: keep `detached()`."""

    index: int  # in display order, from 0
    planes: tuple[NDArray[Any], ...]  # Y, Cb, Cr at the cropped size; rows may be strided
    pixel_format: str  # FFmpeg's name, such as yuv420p or yuv444p10le
    full_range: bool
    rate: Fraction  # frames a second, as far as it is known
    time: float  # seconds since the first frame; never decreases, and includes the time that a sender was away
    rtp_timestamp: int | None
    keyframe: bool
    state: FrameState
    inherits_damage: bool  # it may predict from a picture that was concealed
    macroblocks: NDArray[np.uint8]  # a MacroblockSource for each, as (rows, columns) of the uncropped picture
    aspect: Fraction | None = None  # of a pixel, if the stream says
    matrix: int = 2  # matrix_coefficients (H.273); 2 is "not stated"
    codec: str = "h264"  # FFmpeg's name for what it came as: h264 or hevc
    time_of_day: float | None = None  # Unix seconds; None for a file that has no clock
    rotation: int = 0  # degrees clockwise that make it upright; `planes` and `macroblocks` are as they were coded
    mirrored: bool = False  # after that turn, left and right are to be swapped
    damage: float = 0.0  # how much still shows, estimated from 0 to 1; it is 0 only for a trusted frame
    _stamp: Stamp | None = field(default=None, repr=False, compare=False)  # for the outputs, to place sound by
    _may_be_noise: bool = field(default=False, repr=False, compare=False)  # an SDP's stale sets may have damaged it

    @property
    def width(self) -> int:
        return int(self.planes[0].shape[1])

    @property
    def height(self) -> int:
        return int(self.planes[0].shape[0])

    @property
    def concealed_macroblocks(self) -> int:
        return int(np.count_nonzero(self.macroblocks > MacroblockSource.REPAIRED))

    def detached(self) -> Frame:
        """A frame that may be kept. The frames that repeat one picture share read-only arrays, and need no copy."""
        return self if is_shared(self) else copied(self)


def is_damaged(frame: Frame) -> bool:
    return frame.inherits_damage or frame.state not in (FrameState.INTACT, FrameState.REPAIRED)


def orientation_of(frame: Frame) -> Orientation:
    return Orientation(frame.rotation, frame.mirrored)


def shared_array(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only copy, which any number of frames may hold."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def is_blank(frame: Frame) -> bool:
    """It was not decoded, since nobody wanted its pixels. Its planes have the right shapes, and no memory."""
    return are_blank(frame.planes)


def is_shared(frame: Frame) -> bool:
    if is_blank(frame):
        return True
    return all(array.flags.owndata and not array.flags.writeable for array in (frame.macroblocks, *frame.planes))


def copied(frame: Frame) -> Frame:
    """With writable arrays of its own."""
    return replace(frame, planes=tuple(plane.copy() for plane in frame.planes), macroblocks=frame.macroblocks.copy())
