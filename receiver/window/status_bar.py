"""The strip below the picture: the link's state, the keys and, with the overlay, its legend."""

from __future__ import annotations

from typing import Any

import sdl2
from PIL import Image, ImageDraw, ImageFont

from receiver.outputs.window.messages import LinkLine
from receiver.web.overlay import LEGEND
from receiver.window.display import checked

ROW_HEIGHT = 24  # in the window's units, of which a dense screen has several pixels to each
_FONT_SIZE = 13
_MARGIN = 8
_DOT = 10
_BACKGROUND = "#16181d"
_TEXT = "#e8eaed"
_FAINT = "#9aa0a6"
_STATE_COLOURS = {"live": "#2fd98a", "degraded": "#ffa21f", "stalled": "#ff4d42"}
_KEYS = "F full screen   O overlay   L this line   Q close"


class StatusBar:
    """It is drawn again only when what it says changes."""

    def __init__(self, renderer: Any) -> None:
        self._renderer = renderer
        self._texture: Any = None
        self._drawn: tuple[object, ...] = ()
        self._scale = 0.0
        self.height = 0  # pixels

    def update(self, line: LinkLine, with_legend: bool, width: int, scale: float) -> None:
        if (line, with_legend, width, scale) == self._drawn:
            return
        self._drawn = (line, with_legend, width, scale)
        if scale != self._scale:
            self._scale = scale
            self._font = ImageFont.load_default(_FONT_SIZE * scale)
        image = self._image(line, with_legend, width)
        self.height = image.height
        if self._texture:
            sdl2.SDL_DestroyTexture(self._texture)
        kind = sdl2.SDL_PIXELFORMAT_RGB888
        access = sdl2.SDL_TEXTUREACCESS_STATIC
        self._texture = checked(sdl2.SDL_CreateTexture(self._renderer, kind, access, *image.size))
        checked(sdl2.SDL_UpdateTexture(self._texture, None, image.tobytes("raw", "BGRX"), 4 * image.width))

    def _image(self, line: LinkLine, with_legend: bool, width: int) -> Image.Image:
        legend = self._legend_places(width) if with_legend else []
        state_row = legend[-1][1] + 1 if legend else 0
        image = Image.new("RGB", (width, round((state_row + 1) * ROW_HEIGHT * self._scale)), _BACKGROUND)
        canvas = ImageDraw.Draw(image)
        for (left, row), mark in zip(legend, LEGEND.values(), strict=False):
            self._draw_item(canvas, left, row, mark.colour, mark.label)
        self._draw_item(canvas, 0, state_row, _STATE_COLOURS.get(line.state, _FAINT), line.text)
        if self._item_width(line.text) + self._item_width(_KEYS) <= width:
            place = (width - _MARGIN * self._scale, self._middle(state_row))
            canvas.text(place, _KEYS, _FAINT, self._font, anchor="rm")
        return image

    def _legend_places(self, width: int) -> list[tuple[float, int]]:
        """The left edge and the row of each mark."""
        places = []
        left = 0.0
        row = 0
        for mark in LEGEND.values():
            if left and left + self._item_width(mark.label) > width:
                left = 0.0
                row += 1
            places.append((left, row))
            left += self._item_width(mark.label)
        return places

    def _item_width(self, text: str) -> float:
        return (2 * _MARGIN + _DOT) * self._scale + self._font.getlength(text)

    def _middle(self, row: int) -> float:
        return (row + 0.5) * ROW_HEIGHT * self._scale

    def _draw_item(self, canvas: ImageDraw.ImageDraw, left: float, row: int, colour: str, text: str) -> None:
        radius = _DOT / 2 * self._scale
        centre = left + _MARGIN * self._scale + radius
        middle = self._middle(row)
        canvas.ellipse((centre - radius, middle - radius, centre + radius, middle + radius), colour)
        canvas.text((centre + 2 * radius, middle), text, _TEXT, self._font, anchor="lm")

    def draw(self, place: Any) -> None:
        checked(sdl2.SDL_RenderCopy(self._renderer, self._texture, None, place))
