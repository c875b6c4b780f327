"""Charts as inline SVG."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from rtpmend.bench.scores import Array

GREY = "#7b8798"
RED = "#d1452e"
ORANGE = "#e09a14"
BLUE = "#2475d0"
PURPLE = "#8a55c9"
GREEN = "#0e9462"
_WIDTH = 380
_HEIGHT = 290
_LEFT = 52
_RIGHT = 364
_TOP = 30
_BOTTOM = 248
_MOST_TICKS = 7


class Series(NamedTuple):
    name: str
    colour: str
    dashed: bool = False


class Axis(NamedTuple):
    label: str
    ticks: dict[float, str]

    @classmethod
    def over(cls, label: str, values: Iterable[float]) -> Axis:
        """Round numbers, from below the least value to above the greatest."""
        low, *_, high = sorted([*values] * 2)
        rough = (high - low or abs(high) or 1) / (_MOST_TICKS - 1)
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        first = math.floor(low / step)
        numbers = range(first, max(math.ceil(high / step), first + 1) + 1)
        return cls(label, {number * step: f"{number * step:g}" for number in numbers})

    @classmethod
    def of_names(cls, label: str, names: Sequence[str]) -> Axis:
        """Evenly spaced, at 0, 1, 2..."""
        return cls(label, dict(enumerate(names)))

    def place(self, value: float, start: float, end: float) -> float:
        low = min(self.ticks)
        high = max(self.ticks)
        return round(start + (end - start) * ((value - low) / (high - low) if high > low else 0.5), 1)


class Chart:
    def __init__(self, title: str, x: Axis, y: Axis) -> None:
        self._title = title
        self._x = x
        self._y = y
        self._marks: list[str] = []

    def _at(self, x: float, y: float) -> str:
        return f"{self._x.place(x, _LEFT, _RIGHT):g} {self._y.place(y, _BOTTOM, _TOP):g}"

    def line(self, series: Series, points: Iterable[tuple[float, float]], width: float = 2) -> None:
        path = "L".join(self._at(*point) for point in points)
        dashes = ' stroke-dasharray="5 4"' * series.dashed
        self._marks.append(
            f'<path d="M{path}" fill="none" stroke="{series.colour}" stroke-width="{width}" stroke-linejoin="round"'
            f"{dashes}><title>{escape(series.name)}</title></path>"
        )

    def dots(self, colour: str, points: Iterable[tuple[float, float]], size: float, opacity: float = 1) -> None:
        path = "".join(f"M{self._at(*point)}h0" for point in points)
        self._marks.append(
            f'<path d="{path}" stroke="{colour}" stroke-width="{size}" stroke-linecap="round" opacity="{opacity}"/>'
        )

    def bars(self, colour: str, edges: Sequence[float], heights: Sequence[float]) -> None:
        path = "".join(
            f"M{self._at(left, 0)} {self._at(left, height)} {self._at(right, height)} {self._at(right, 0)}z"
            for left, right, height in zip(edges, edges[1:], heights, strict=False)
        )
        self._marks.append(f'<path d="{path}" fill="{colour}" stroke="#fff" stroke-width=".5"/>')

    def svg(self) -> str:
        parts = [f'<text class="title" x="{_LEFT}" y="16">{escape(self._title)}</text>']
        for value, name in self._y.ticks.items():
            y = self._y.place(value, _BOTTOM, _TOP)
            parts.append(f'<path class="rule" d="M{_LEFT} {y}H{_RIGHT}"/>')
            parts.append(f'<text class="left" x="{_LEFT - 6}" y="{y + 4}">{escape(name)}</text>')
        for value, name in self._x.ticks.items():
            x = self._x.place(value, _LEFT, _RIGHT)
            parts.append(f'<path class="rule" d="M{x} {_BOTTOM}v4"/>')
            parts.append(f'<text x="{x}" y="{_BOTTOM + 17}">{escape(name)}</text>')
        parts.append(f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 7}">{escape(self._x.label)}</text>')
        parts.append(
            f'<text transform="translate(12 {(_TOP + _BOTTOM) / 2}) rotate(-90)">{escape(self._y.label)}</text>'
        )
        opening = f'<svg class="chart" role="img" aria-label="{escape(self._title)}" viewBox="0 0 {_WIDTH} {_HEIGHT}">'
        return f"<figure>{opening}{''.join(parts + self._marks)}</svg></figure>"


def legend(all_series: Iterable[Series]) -> str:
    keys = (
        f'<span><i style="color:{colour};border-top-style:{"dashed" if dashed else "solid"}"></i>{escape(name)}</span>'
        for name, colour, dashed in all_series
    )
    return f"<div class=legend>{''.join(keys)}</div>"


def tinted(image_html: str, strengths: Array, colour: str) -> str:
    """The image with a wash over each macroblock, of a strength from 0 to 1."""
    cells = (
        f'<rect x="{column}" y="{row}" width="1" height="1" opacity="{0.85 * strengths[row, column]:.2f}"/>'
        for row, column in np.argwhere(strengths > 0)
    )
    box = f'viewBox="0 0 {strengths.shape[1]} {strengths.shape[0]}" preserveAspectRatio="none"'
    return f'<div class=layers>{image_html}<svg {box} fill="{colour}">{"".join(cells)}</svg></div>'
