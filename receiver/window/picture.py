"""A frame as a texture. 8-bit 4:2:0 goes as it is, wherever SDL knows its matrix and range; the rest is converted."""

from __future__ import annotations

import ctypes
from dataclasses import replace
from typing import Any

import numpy as np
import sdl2
from numpy.typing import NDArray

from receiver.frame import Frame, orientation_of
from receiver.outputs import pictures
from receiver.web import overlay
from receiver.window.display import checked

# matrix_coefficients (H.273).
_BT709 = 1
_BT601 = 6
_UNSTATED = 2
_MAX_STANDARD_HEIGHT = 576  # above it, players take a matrix that is not stated for BT.709
_MODES = {  # by matrix and full range
    (_BT709, False): sdl2.surface.SDL_YUV_CONVERSION_BT709,
    (5, False): sdl2.surface.SDL_YUV_CONVERSION_BT601,
    (_BT601, False): sdl2.surface.SDL_YUV_CONVERSION_BT601,
    (5, True): sdl2.surface.SDL_YUV_CONVERSION_JPEG,
    (_BT601, True): sdl2.surface.SDL_YUV_CONVERSION_JPEG,
}
_BYTES = ctypes.POINTER(ctypes.c_uint8)


def shown_size(frame: Frame) -> tuple[int, int]:
    """Upright, and with square pixels."""
    aspect = frame.aspect if frame.aspect and 1 / pictures.MAX_ASPECT <= frame.aspect <= pictures.MAX_ASPECT else 1
    width = max(round(frame.width * aspect), 1)
    return (frame.height, width) if orientation_of(frame).swaps_sides else (width, frame.height)


def _with_matrix(frame: Frame) -> Frame:
    if frame.matrix != _UNSTATED:
        return frame
    return replace(frame, matrix=_BT709 if frame.height > _MAX_STANDARD_HEIGHT else _BT601)


def _as_420(frame: Frame) -> Frame:
    """A copy, in 8 bits."""
    picture = pictures.for_players(frame, full_range=frame.full_range)
    matrix = _BT601 if frame.pixel_format.startswith("gbr") else frame.matrix
    return replace(frame, planes=pictures.planes_of(picture), pixel_format="yuv420p", matrix=matrix)


def _with_overlay(frame: Frame) -> Frame:
    copy = _as_420(frame)
    overlay.paint(copy.planes, copy.macroblocks, copy.full_range)
    return copy


def _rows(plane: NDArray[Any]) -> tuple[Any, int]:
    return plane.ctypes.data_as(_BYTES), plane.strides[0]


class PictureTexture:
    def __init__(self, renderer: Any) -> None:
        self._renderer = renderer
        self._texture: Any = None
        self._form: tuple[int, int, int | None] | None = None

    def upload(self, frame: Frame, with_overlay: bool) -> None:
        frame = _with_matrix(frame)
        if with_overlay and frame.macroblocks.any():
            frame = _with_overlay(frame)
        mode = _MODES.get((frame.matrix, frame.full_range))
        if mode is None or "420" not in frame.pixel_format:
            self._upload_rgb(frame)
            return
        if frame.planes[0].itemsize > 1:
            frame = _as_420(frame)
        planes = self._upright(frame.planes, frame)
        self._prepare(planes[0], mode)
        checked(sdl2.SDL_UpdateYUVTexture(self._texture, None, *(each for plane in planes for each in _rows(plane))))

    def _upload_rgb(self, frame: Frame) -> None:
        """Which keeps all of the colour of 4:2:2 and 4:4:4."""
        plane = pictures.convert(frame, frame.width, frame.height, "bgra", full_range=True).planes[0]
        pixels: NDArray[np.uint32] = np.ndarray(
            (plane.height, plane.width), np.uint32, memoryview(plane), strides=(plane.line_size, 4)
        )
        (pixels,) = self._upright((pixels,), frame)
        self._prepare(pixels, mode=None)
        checked(sdl2.SDL_UpdateTexture(self._texture, None, *_rows(pixels)))

    @staticmethod
    def _upright(planes: tuple[NDArray[Any], ...], frame: Frame) -> tuple[NDArray[Any], ...]:
        """Here, since SDL's own turning is slow without a graphics card."""
        if not (frame.rotation or frame.mirrored):
            return planes
        return tuple(np.ascontiguousarray(pictures.turned(plane, frame)) for plane in planes)

    def _prepare(self, plane: NDArray[Any], mode: int | None) -> None:
        height, width = plane.shape
        if (width, height, mode) == self._form:
            return
        if self._texture:
            sdl2.SDL_DestroyTexture(self._texture)
        if mode is not None:
            sdl2.SDL_SetYUVConversionMode(mode)  # for the whole process, which has this one picture
        kind = sdl2.SDL_PIXELFORMAT_RGB888 if mode is None else sdl2.SDL_PIXELFORMAT_IYUV
        access = sdl2.SDL_TEXTUREACCESS_STREAMING
        self._texture = checked(sdl2.SDL_CreateTexture(self._renderer, kind, access, width, height))
        self._form = (width, height, mode)

    def draw(self, place: Any) -> None:
        checked(sdl2.SDL_RenderCopy(self._renderer, self._texture, None, place))
