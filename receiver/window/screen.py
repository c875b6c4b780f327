"""What is where in the window, and what the keys do."""

from __future__ import annotations

import ctypes
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import sdl2

from receiver.frame import Frame
from receiver.outputs.window.messages import LinkLine
from receiver.window import display
from receiver.window.picture import PictureTexture, shown_size
from receiver.window.status_bar import ROW_HEIGHT, StatusBar

_FIRST_SIZE = (640, 360)  # and a small picture is enlarged until its longer side reaches this width
_LEAST_SIZE = (160, 90)
_MAX_OWN_SIZES = 4  # a window manager takes its time, so the window may still have an earlier one
_REDRAW_SECONDS = 0.25  # SDL tells nothing of a resize that the window manager was slow to grant
_SCREEN_SHARE = 0.9  # the most that it takes unasked, which leaves room for its frame


def _pair(ask: Callable[..., object], of: Any) -> tuple[int, int]:
    first, second = ctypes.c_int(), ctypes.c_int()
    ask(of, first, second)
    return first.value, second.value


def _fitted(size: tuple[int, int], width: int, height: int) -> Any:
    """The largest rectangle of that shape, in the middle."""
    scale = min(width / size[0], height / size[1])
    inner_width, inner_height = (max(round(side * scale), 1) for side in size)
    return sdl2.SDL_Rect((width - inner_width) // 2, (height - inner_height) // 2, inner_width, inner_height)


class Screen:
    """The window follows the picture's size until somebody else gives it one."""

    def __init__(self, title: str, place: int) -> None:
        video = display.start_video()
        size = (_FIRST_SIZE[0], _FIRST_SIZE[1] + ROW_HEIGHT)
        self._own_sizes = deque([size], maxlen=_MAX_OWN_SIZES)
        self._window, self._renderer, renderer_name = display.open_window(title, place, size, video)
        self.driver = f"{video} and {renderer_name}"
        self._picture = PictureTexture(self._renderer)
        self._bar = StatusBar(self._renderer)
        self._frame: Frame | None = None
        self._line = LinkLine("waiting", "Waiting for video")
        self._shows_overlay = False
        self._shows_line = True
        self._has_changed = True
        self._drawn_at = 0.0
        self._event = sdl2.SDL_Event()
        sdl2.SDL_StopTextInput()  # or an input method may take the keys
        sdl2.SDL_SetWindowMinimumSize(self._window, *_LEAST_SIZE)
        sdl2.SDL_ShowWindow(self._window)

    def set_frame(self, frame: Frame) -> None:
        """It must stay as it is until the next."""
        if not self._frame or shown_size(frame) != shown_size(self._frame):
            self._follow(shown_size(frame))
        self._frame = frame
        self._upload()

    def set_line(self, line: LinkLine) -> None:
        self._has_changed |= line != self._line and self._shows_line
        self._line = line

    def _upload(self) -> None:
        if self._frame:
            self._picture.upload(self._frame, self._shows_overlay)
        self._has_changed = True

    def _follow(self, size: tuple[int, int]) -> None:
        if self._is_full_screen or _pair(sdl2.SDL_GetWindowSize, self._window) not in self._own_sizes:
            return
        room = sdl2.SDL_Rect()
        if sdl2.SDL_GetDisplayUsableBounds(sdl2.SDL_GetWindowDisplayIndex(self._window), room):
            return
        scale = min(
            max(_FIRST_SIZE[0] / max(size), 1),
            _SCREEN_SHARE * room.w / size[0],
            (_SCREEN_SHARE * room.h - ROW_HEIGHT) / size[1],
        )
        width = max(round(size[0] * scale), _LEAST_SIZE[0])
        height = max(round(size[1] * scale) + ROW_HEIGHT, _LEAST_SIZE[1])
        self._own_sizes.append((width, height))
        left, top = _pair(sdl2.SDL_GetWindowPosition, self._window)
        sdl2.SDL_SetWindowSize(self._window, width, height)
        on_screen = (min(left, room.x + room.w - width), min(top, room.y + room.h - height))
        if on_screen != (left, top):
            sdl2.SDL_SetWindowPosition(self._window, *on_screen)

    def draw_if_changed(self) -> None:
        now = time.monotonic()
        if not self._has_changed and now < self._drawn_at + _REDRAW_SECONDS:
            return
        self._has_changed = False
        self._drawn_at = now
        sdl2.SDL_RenderSetViewport(self._renderer, None)
        width, height = _pair(sdl2.SDL_GetRendererOutputSize, self._renderer)
        sdl2.SDL_RenderClear(self._renderer)
        if self._shows_line:
            scale = width / _pair(sdl2.SDL_GetWindowSize, self._window)[0]
            self._bar.update(self._line, self._shows_overlay, width, scale)
            height -= self._bar.height
            self._bar.draw(sdl2.SDL_Rect(0, height, width, self._bar.height))
        if self._frame and height > 0:
            self._picture.draw(_fitted(shown_size(self._frame), width, height))
        sdl2.SDL_RenderPresent(self._renderer)

    def handle_events(self) -> bool:
        """False once the user has closed it."""
        event = self._event
        while sdl2.SDL_PollEvent(event):
            if event.type == sdl2.SDL_QUIT:
                return False
            if event.type == sdl2.SDL_KEYDOWN and not event.key.repeat and not self._on_key(event.key.keysym.sym):
                return False
            if event.type == sdl2.SDL_MOUSEBUTTONDOWN and (event.button.button, event.button.clicks) == (1, 2):
                self._toggle_full_screen()
            self._has_changed |= event.type == sdl2.SDL_WINDOWEVENT
        return True

    def _on_key(self, key: int) -> bool:
        if key in (sdl2.SDLK_f, sdl2.SDLK_F11) or (key == sdl2.SDLK_ESCAPE and self._is_full_screen):
            self._toggle_full_screen()
        elif key == sdl2.SDLK_o:
            self._shows_overlay = not self._shows_overlay
            self._upload()
        elif key == sdl2.SDLK_l:
            self._shows_line = not self._shows_line
            self._has_changed = True
        return bool(key != sdl2.SDLK_q)

    @property
    def _is_full_screen(self) -> bool:
        return bool(sdl2.SDL_GetWindowFlags(self._window) & sdl2.SDL_WINDOW_FULLSCREEN)

    def _toggle_full_screen(self) -> None:
        was_full_screen = self._is_full_screen
        sdl2.SDL_SetWindowFullscreen(self._window, 0 if was_full_screen else sdl2.SDL_WINDOW_FULLSCREEN_DESKTOP)
        sdl2.SDL_ShowCursor(int(was_full_screen))
        self._has_changed = True

    def close(self) -> None:
        sdl2.SDL_Quit()
