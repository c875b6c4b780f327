"""A generated scene that moves for ever: a drone follows a valley, over traffic, boats, wind turbines and a balloon.

It has what concealment is judged on: fine texture, a pan by fractions of a pixel, and things that move against it.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

from sender import landscape
from sender.landscape import SHADOW, WIDTH, Field, river_y, road_y

DEFAULT_SIZE = (640, 360)

Colour = tuple[float, float, float]  # Y, Cb, Cr
_VIEW_HEIGHTS = (360, 720)  # pixels of ground; other sizes are scaled from these
_SPEED = 46  # the drone's, in pixels a second


def _colour(red: float, green: float, blue: float) -> Colour:
    """BT.601, limited range."""
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    return 16 + luma * 219 / 255, 128 + (blue - luma) * 0.496, 128 + (red - luma) * 0.627


_DARK = _colour(18, 26, 32)
_WHITE = _colour(244, 244, 240)
_WOOD = _colour(170, 110, 60)
_PAINTS = [_colour(*rgb) for rgb in ((214, 40, 36), (240, 240, 236), (36, 96, 204), (248, 196, 30), (240, 124, 28))]
_TURBINES = ((290, 480), (880, 595), (1010, 625), (1480, 290), (1610, 330))


@functools.cache
def _ground() -> list[NDArray[np.uint8]]:
    return _planes(av.VideoFrame.from_ndarray(landscape.paint(), format="rgb24").to_ndarray(format="yuv420p").copy())


def _planes(i420: NDArray[Any]) -> list[NDArray[Any]]:
    height, width = i420.shape[0] * 2 // 3, i420.shape[1]
    return [i420[:height], *i420.reshape(-1)[height * width :].reshape(2, height // 2, width // 2)]


def _sample(tiled: NDArray[np.uint16], x: float, y: float, out: NDArray[np.uint8]) -> None:
    """Bilinear, in sixteenths of a pixel."""
    (left, across) = divmod(int(x * 16), 16)
    (top, down) = divmod(int(y * 16), 16)
    window = tiled[top : top + out.shape[0] + 1, left : left + out.shape[1] + 1]
    rows = window[:-1] * (16 - down) + window[1:] * down
    out[:] = rows[:, :-1] * (16 - across) + rows[:, 1:] * across + 128 >> 8


class _Canvas:
    """One picture, drawn on in the ground's coordinates."""

    def __init__(self, i420: NDArray[np.uint8], left: float, top: float) -> None:
        self._planes = _planes(i420)
        self.left = left
        self.top = top
        self.height, self.width = self._planes[0].shape

    def patch(self, x: float, y: float, reach: float, angle: float = 0.0) -> _Patch | None:
        x, y = (x - self.left + reach) % WIDTH - reach, y - self.top
        left = max(0, int(x - reach) & ~1)
        right = min(self.width, int(x + reach) + 2 & ~1)
        top = max(0, int(y - reach) & ~1)
        bottom = min(self.height, int(y + reach) + 2 & ~1)
        if left >= right or top >= bottom:
            return None
        dx = np.arange(left, right, dtype=np.float32) - float(x)
        dy = np.arange(top, bottom, dtype=np.float32)[:, None] - float(y)
        luma, *chroma = self._planes
        views = [luma[top:bottom, left:right], *(c[top // 2 : bottom // 2, left // 2 : right // 2] for c in chroma)]
        cos = math.cos(angle)
        sin = math.sin(angle)
        return _Patch(views, dx * cos + dy * sin, dy * cos - dx * sin)


class _Patch:
    """The pixels round an object, with their offsets along it and across it."""

    def __init__(self, views: list[NDArray[np.uint8]], along: Field, across: Field) -> None:
        self._views = views
        self.along = along
        self.across = across

    def box(self, length: float, width: float, ahead: float = 0.0) -> Field:
        depth: Field = np.minimum(length - abs(self.along - ahead), width - abs(self.across))
        return depth

    def fill(self, depth: Field, colour: Colour, opacity: float = 1.0) -> None:
        """`depth` is how far inside the shape each pixel lies, which smooths the edge."""
        alpha = np.minimum(np.maximum(depth + 0.5, 0), 1) * opacity
        halved = (alpha[::2, ::2] + alpha[1::2, 1::2]) / 2
        for view, weight, value in zip(self._views, (alpha, halved, halved), colour, strict=True):
            view[:] = view + weight * (value - view.astype(np.float32)) + 0.5


def _heading(course: Any, x: float, forwards: bool) -> float:
    return math.atan(course(x + 0.5) - course(x - 0.5)) + (0 if forwards else math.pi)


def _traffic(canvas: _Canvas, time: float) -> None:
    for index in range(14):
        forwards = index % 2 == 0
        lorry = index % 5 == 3
        x = index * 137 + 40 * math.sin(index * 5) + time * (72 if forwards else -58)
        if car := canvas.patch(x, road_y(x) + (4.8 if forwards else -4.8), 16, _heading(road_y, x, forwards)):
            length = 12 if lorry else 6.5
            car.fill(car.box(length + 1, 4) / 2, _DARK, 0.6)
            car.fill(car.box(length, 3), _PAINTS[index % len(_PAINTS)])
            if lorry:
                car.fill(car.box(8.5, 3.3, -3.5), _WHITE)
            else:
                car.fill(np.minimum(car.box(3.8, 2.3, -0.6), abs(car.along + 1) - 2), _DARK, 0.85)


def _boats(canvas: _Canvas, time: float) -> None:
    for index in range(5):
        forwards = index % 2 == 0
        x = 330 + index * 390 + time * (24 if forwards else -15)
        y = river_y(x) + (6 if forwards else -6)
        turn = _heading(river_y, x, forwards)
        if boat := canvas.patch(x, y, 30, turn):
            road = _heading(road_y, x, True)
            off_road = (y - road_y(x)) * math.cos(road) + boat.along * math.sin(turn - road)
            in_the_open = abs(off_road + boat.across * math.cos(turn - road)) - 12  # not under a bridge
            spread = 1.1 - abs(abs(boat.across) - (10 - boat.along) * 0.24)
            wake = np.minimum(spread, np.minimum((boat.along + 20) / 20, 8 - boat.along))
            hull = np.minimum(3.8 - abs(boat.across) - (boat.along + 2) ** 2 / 40, boat.along + 8)
            for shape, colour, opacity in ((wake, _WHITE, 0.4), (hull, _WHITE, 1), (boat.box(3, 1.8, -2.5), _WOOD, 1)):
                boat.fill(np.minimum(shape, in_the_open), colour, opacity)


def _turbines(canvas: _Canvas, time: float) -> None:
    for index, (x, y) in enumerate(_TURBINES):
        for height, colour, opacity in ((12, _DARK, 0.3), (0, _WHITE, 1.0)):
            if rotor := canvas.patch(x + height * SHADOW[0], y + height * SHADOW[1], 30):
                radius = np.hypot(rotor.along, rotor.across)
                turned = (np.arctan2(rotor.across, rotor.along) - (1.5 * time + index) % math.tau) * (3 / math.tau)
                off_blade = radius * abs(turned - np.rint(turned)) * (math.tau / 3)
                blades = np.minimum(2.2 - radius / 18 - off_blade, 28 - radius)
                rotor.fill(np.maximum(blades, 3 - radius), colour, opacity)


def _balloon(canvas: _Canvas, time: float) -> None:
    """It drifts the drone's way, and so never leaves the picture."""
    x = canvas.left + canvas.width * (0.55 + 0.3 * math.sin(time / 4.3 + 0.6))
    y = canvas.top + canvas.height * (0.45 - 0.27 * math.cos(time / 6.1))
    if shadow := canvas.patch(x + 70 * SHADOW[0], y + 70 * SHADOW[1], 26):
        shadow.fill((21 - np.hypot(shadow.along, shadow.across)) / 6, _DARK, 0.4)
    if top := canvas.patch(x, y, 34):
        radius = np.hypot(top.along, top.across)
        gores = np.sin(8 * np.arctan2(top.across, top.along) + time * 2 % math.tau)
        inside = 30 + abs(gores) - radius
        top.fill(inside, _PAINTS[0])
        top.fill(np.minimum(inside, gores * radius / 8), _PAINTS[3])
        top.fill(6 - radius, _WHITE)
        from_highlight = np.hypot(top.along + 11 * SHADOW[0], top.across + 11 * SHADOW[1])
        top.fill(np.minimum(inside, (from_highlight / 42) ** 3 - 0.5), _DARK, 0.6)
        top.fill(0.5 - from_highlight / 16, _WHITE, 0.45)


class Scene:
    def __init__(self, width: int = DEFAULT_SIZE[0], height: int = DEFAULT_SIZE[1]) -> None:
        self._size = width, height
        view_height = min(max(height, _VIEW_HEIGHTS[0]), _VIEW_HEIGHTS[1])
        self._view = min(max(2, round(view_height * width / height / 2) * 2), WIDTH), view_height
        self._tiled = [np.tile(plane, 2).astype(np.uint16) for plane in _ground()]  # the view never wraps upwards

    def render(self, time: float) -> NDArray[np.uint8]:
        """I420, as (height * 3 / 2, width). The same time always gives the same picture."""
        width, height = self._view
        x = 420 + _SPEED * time + 30 * math.sin(time / 3)
        y = 485 + 45 * math.sin(x * math.tau / WIDTH + 0.4) + 22 * math.sin(time / 2.3)
        left, top = x - width / 2, y - height / 2
        i420 = np.empty((height * 3 // 2, width), np.uint8)
        for tiled, plane, scale in zip(self._tiled, _planes(i420), (1, 2, 2), strict=True):
            _sample(tiled, left % WIDTH / scale, top / scale, plane)
        canvas = _Canvas(i420, left, top)
        for draw in (_boats, _traffic, _turbines, _balloon):
            draw(canvas, time)
        if self._view == self._size:
            return i420
        scaled = av.VideoFrame.from_ndarray(i420, format="yuv420p").reformat(*self._size, interpolation="BICUBIC")
        return np.array(scaled.to_ndarray(), np.uint8)
