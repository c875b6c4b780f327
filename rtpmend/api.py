"""The public Python API; see docs/api.md."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Generator, Iterable, Sequence
from datetime import timedelta
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import NDArray

from receiver.daemon import config as configuration
from receiver.daemon import pull
from receiver.frame import Frame, FrameState, MacroblockSource
from receiver.inputs.locations import FileSource
from rtpmend import arguments
from wire.errors import InputError

__all__ = ["Frame", "FrameState", "InputError", "MacroblockSource", "conceal", "frames", "score", "to_rgb"]

Plane = NDArray[np.uint8]
_Mode = Literal["auto", "sdmcb", "sdmcb-frame", "slice-copy", "motion-copy", "keep", "drop", "freeze"]
_ConcealFunction = Callable[[tuple[Plane, ...], tuple[Plane, ...], Plane, NDArray[np.float32]], Sequence[Plane]]
_BLOCK = 16
_MAX_SEARCH_RANGE = 128


def frames(
    source: str | os.PathLike[str],
    *,
    sdp: str | os.PathLike[str] | None = None,
    conceal: _Mode | str | _ConcealFunction = "auto",
    repair: Literal["off", "crc", "search"] = "crc",
    latency: float | str | timedelta | None = None,
    heal: float | str | timedelta = 1.0,
    stream: int | None = None,
    program: int | None = None,
    feedback: Iterable[Literal["reports", "nack", "pli", "none"]] = (),
    allow: Iterable[str] = (),
    interface: str | None = None,
    rtsp_transport: Literal["auto", "udp", "tcp"] = "auto",
    rtsp_timeout: float | str | timedelta | None = None,
    rtsp_certificate: str | os.PathLike[str] | None = None,
    timeout: float | str | timedelta | None = None,
    newest: bool = False,
    sandbox: bool = True,
) -> Generator[Frame, None, None]:
    """The frames of anything that `rtpmend receive --input` takes, in display order. They are the caller's to keep.

    The arguments are that command's flags, with bare times in seconds. Live input starts at the first `next`, and ends
    when the generator is closed or no frame has come for `timeout` seconds. With `newest`, it skips the frames that
    the caller had no time for. `conceal` may be a function of your own, or its name as "MODULE:FUNCTION"; for a
    file, `sandbox=False` runs it outside the sandbox. Raises InputError.
    """
    settings = arguments.settings(
        source=source,
        sdp=sdp,
        conceal=conceal,
        no_sandbox=not arguments.switch(sandbox, "sandbox", default=True),
        repair=repair,
        latency=latency,
        heal=heal,
        stream=stream,
        program=program,
        feedback=feedback,
        allow=allow,
        interface=interface,
        rtsp_transport=rtsp_transport,
        rtsp_timeout=rtsp_timeout,
        rtsp_certificate=rtsp_certificate,
    )
    longest_wait = arguments.timeout(timeout)
    only_newest = arguments.switch(newest, "newest", default=False)
    config = configuration.input_config(settings)
    if isinstance(config.source, FileSource):
        return _file_frames(config, config.source)
    return pull.live_frames(config, longest_wait, only_newest)


def _file_frames(config: configuration.InputConfig, source: FileSource) -> Generator[Frame, None, None]:
    found: list[str] = []
    yield from pull.file_frames(config, source, found)
    for warning in found:
        warnings.warn(warning, stacklevel=2)


def to_rgb(frame: Frame, *, upright: bool = False) -> NDArray[np.uint8]:
    """A new array of shape (height, width, 3). `upright` applies the frame's `rotation` and `mirrored`."""
    from receiver.outputs.pictures import convert, turned

    picture = convert(frame, frame.width, frame.height, "rgb24", full_range=True)
    samples = picture.to_ndarray()
    return np.array(turned(samples, frame) if upright else samples, np.uint8, order="C")


def _whole_blocks(luma: Plane) -> Plane:
    return np.pad(np.ascontiguousarray(luma), [(0, -side % _BLOCK) for side in luma.shape], mode="edge")


def _check_pair(picture: Any, previous: Any) -> None:
    for plane in (picture, previous):
        if not isinstance(plane, np.ndarray) or plane.dtype != np.uint8 or plane.ndim != 2 or not plane.size:
            raise ValueError("a plane must be a uint8 array of shape (height, width)")
    if picture.shape != previous.shape:
        raise ValueError(f"the pictures differ in shape: {picture.shape} and {previous.shape}")


def score(
    picture: Plane, previous: Plane, *, search_range: int = 16, threshold: int | None = 5000
) -> NDArray[np.int32]:
    """The SDMCB of each macroblock of a luma plane, as (rows, columns): the higher, the likelier it is damaged.

    A `threshold` of None gives SMCB, where a bad macroblock also raises its neighbours' scores.
    """
    from receiver.worker.conceal.sdmcb import sdmcb, smcb

    _check_pair(picture, previous)
    if not 0 <= search_range <= _MAX_SEARCH_RANGE:
        raise ValueError(f"search_range must be from 0 to {_MAX_SEARCH_RANGE}")
    picture, previous = _whole_blocks(picture), _whole_blocks(previous)
    if threshold is None:
        return smcb(picture, previous, search_range)
    return sdmcb(picture, previous, search_range, threshold)


def _replace_blocks(plane: Plane, previous: Plane, blocks: NDArray[np.bool_], luma_shape: tuple[int, ...]) -> Plane:
    rows, columns = (
        np.arange(side) * (1 if side == luma_side else 2) // _BLOCK
        for side, luma_side in zip(plane.shape, luma_shape, strict=True)
    )
    return np.where(blocks[np.ix_(rows, columns)], previous, plane)


@overload
def conceal(
    picture: Plane,
    previous: Plane,
    suspect: NDArray[np.bool_] | None = None,
    *,
    search_range: int = 16,
    threshold: int = 5000,
) -> tuple[Plane, NDArray[np.bool_]]: ...
@overload
def conceal(
    picture: Sequence[Plane],
    previous: Sequence[Plane],
    suspect: NDArray[np.bool_] | None = None,
    *,
    search_range: int = 16,
    threshold: int = 5000,
) -> tuple[tuple[Plane, ...], NDArray[np.bool_]]: ...
def conceal(
    picture: Plane | Sequence[Plane],
    previous: Plane | Sequence[Plane],
    suspect: NDArray[np.bool_] | None = None,
    *,
    search_range: int = 16,
    threshold: int = 5000,
) -> tuple[Plane | tuple[Plane, ...], NDArray[np.bool_]]:
    """The published method on a luma plane, or on (Y, Cb, Cr). Returns the new picture and the macroblocks replaced.

    Each `suspect` macroblock is kept if its SDMCB is lower than that of a copy from `previous`. By default, those
    whose SDMCB exceeds `threshold` are suspect.
    """
    planes = (picture,) if isinstance(picture, np.ndarray) else tuple(picture)
    before = (previous,) if isinstance(previous, np.ndarray) else tuple(previous)
    if len(planes) != len(before) or len(planes) not in (1, 3):
        raise ValueError("each picture must be one luma plane, or the three planes Y, Cb and Cr")
    for plane, earlier in zip(planes, before, strict=True):
        _check_pair(plane, earlier)
        if any(side not in (luma, (luma + 1) // 2) for side, luma in zip(plane.shape, planes[0].shape, strict=True)):
            raise ValueError("a chroma plane's sides must be those of luma, or half of them")
    shape = planes[0].shape
    as_decoded = score(planes[0], before[0], search_range=search_range, threshold=threshold)
    doubted = as_decoded > threshold if suspect is None else np.asarray(suspect, np.bool_)
    if doubted.shape != as_decoded.shape:
        raise ValueError(f"suspect must have a value for each macroblock: {as_decoded.shape}, not {doubted.shape}")
    copied = _replace_blocks(planes[0], before[0], doubted, shape)
    replaced = doubted & (as_decoded >= score(copied, before[0], search_range=search_range, threshold=threshold))
    result = tuple(_replace_blocks(*pair, replaced, shape) for pair in zip(planes, before, strict=True))
    return result[0] if isinstance(picture, np.ndarray) else result, replaced
