"""Between our frames and FFmpeg's."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace
from numpy.typing import NDArray

from receiver.frame import Frame, orientation_of

# matrix_coefficients (H.273). libswscale converts only some; the others' samples are passed on as they are.
_UNSTATED = 2
_BT601_OR_UNSTATED = (2, 5, 6)
_CONVERTIBLE_MATRICES = (1, 4, 5, 6, 7, 9)
_LAST_MATRIX = 14
_ENCODABLE_FORMATS = ("yuv420p", "yuv422p", "yuv444p", "yuv420p10le", "yuv422p10le", "yuv444p10le")
# Beyond H.264's own table of ratios (Table E-1), a ratio is more likely a mistake than a camera's.
MAX_ASPECT = 3


def planes_of(picture: av.VideoFrame) -> tuple[NDArray[Any], ...]:
    """Writable views of a planar picture's samples."""
    sample = np.dtype(np.uint8 if picture.format.components[0].bits <= 8 else "<u2")
    return tuple(
        np.ndarray((plane.height, plane.width), sample, memoryview(plane), strides=(plane.line_size, sample.itemsize))
        for plane in picture.planes
    )


def _range(full: bool) -> ColorRange:
    return ColorRange.JPEG if full else ColorRange.MPEG


def convert(frame: Frame, width: int, height: int, pixel_format: str, *, full_range: bool = False) -> av.VideoFrame:
    """A copy that the caller may draw on."""
    picture = av.VideoFrame(frame.width, frame.height, frame.pixel_format.replace("yuvj", "yuv"))
    for target, source in zip(planes_of(picture), frame.planes, strict=True):
        target[:] = source
    picture.color_range = _range(frame.full_range)
    picture.colorspace = frame.matrix if frame.matrix in _CONVERTIBLE_MATRICES else _UNSTATED
    if (width, height, pixel_format, full_range) == (frame.width, frame.height, picture.format.name, frame.full_range):
        return picture
    return picture.reformat(
        width,
        height,
        pixel_format,
        interpolation="BICUBIC",
        dst_colorspace=Colorspace.ITU601 if picture.format.is_rgb else None,
        src_color_range=_range(frame.full_range),
        dst_color_range=_range(full_range),
        threads=1,
    )


def for_players(frame: Frame, size: tuple[int, int] | None = None, *, full_range: bool = False) -> av.VideoFrame:
    """8-bit 4:2:0 of even size, which every player takes."""
    width, height = size or even_size(frame)
    return convert(frame, width, height, "yuv420p", full_range=full_range)


def even_size(frame: Frame) -> tuple[int, int]:
    return frame.width + frame.width % 2, frame.height + frame.height % 2


def turned(samples: NDArray[Any], frame: Frame) -> NDArray[Any]:
    """An upright view of one of the frame's planes."""
    view = np.rot90(samples, -frame.rotation // 90)
    return view[:, ::-1] if frame.mirrored else view


def upright(picture: av.VideoFrame, frame: Frame) -> av.VideoFrame:
    """`picture` is `frame` as 4:2:0, of even size. Turn it last, since the macroblock map is as the frame was coded."""
    if not (frame.rotation or frame.mirrored):
        return picture
    planes = [turned(plane, frame) for plane in planes_of(picture)]
    result = av.VideoFrame(planes[0].shape[1], planes[0].shape[0], picture.format.name)
    result.color_range = picture.color_range
    result.colorspace = picture.colorspace
    for target, source in zip(planes_of(result), planes, strict=True):
        target[:] = source
    return result


def upright_size(frame: Frame) -> tuple[int, int]:
    width, height = even_size(frame)
    return (height, width) if orientation_of(frame).swaps_sides else (width, height)


def upright_aspect(frame: Frame) -> Fraction | None:
    return 1 / frame.aspect if frame.aspect and orientation_of(frame).swaps_sides else frame.aspect


def as_sent(frame: Frame) -> av.VideoFrame:
    """In the sender's own format, wherever x264 has that."""
    pixel_format = frame.pixel_format.replace("yuvj", "yuv").replace("gbrp", "yuv444p")
    is_odd = even_size(frame) != (frame.width, frame.height) and "444" not in pixel_format
    if is_odd or pixel_format not in _ENCODABLE_FORMATS:
        return for_players(frame, full_range=frame.full_range)
    unconverted = replace(frame, pixel_format=pixel_format)
    picture = convert(unconverted, frame.width, frame.height, pixel_format, full_range=frame.full_range)
    picture.colorspace = frame.matrix if frame.matrix <= _LAST_MATRIX else _UNSTATED
    return picture


def squared(picture: av.VideoFrame, aspect: Fraction | None) -> av.VideoFrame:
    """With square pixels, since WebRTC and JPEG viewers assume them."""
    if aspect is None or aspect == 1 or not 1 / MAX_ASPECT <= aspect <= MAX_ASPECT:
        return picture
    return picture.reformat(width=max(2, 2 * round(picture.width * aspect / 2)), interpolation="BICUBIC", threads=1)


def for_jpeg(picture: av.VideoFrame) -> av.VideoFrame:
    """JPEG's colours are always BT.601's, at full range."""
    matrix = None if picture.colorspace in _BT601_OR_UNSTATED else Colorspace.ITU601
    return picture.reformat(dst_colorspace=matrix, dst_color_range=ColorRange.JPEG, threads=1)
