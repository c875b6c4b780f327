"""Opens SDL's window and its renderer, set for the least delay."""

from __future__ import annotations

import ctypes
import locale
import os
from typing import Any

import sdl2

from wire.errors import InputError

_HINTS = {
    b"SDL_NO_SIGNAL_HANDLERS": b"1",
    b"SDL_RENDER_VSYNC": b"0",
    b"SDL_RENDER_SCALE_QUALITY": b"linear",
    b"SDL_VIDEO_X11_NET_WM_BYPASS_COMPOSITOR": b"0",  # which would turn a desktop's compositor off for all windows
    b"SDL_VIDEO_MINIMIZE_ON_FOCUS_LOSS": b"0",
}
_NO_SCREEN = ("offscreen", "dummy", "evdev")  # SDL falls back on these without a word
_CASCADE_STEP = 48
_CASCADE_PLACES = 8
_GL_RENDERER = 0x1F01
_EMULATED_GL = (b"llvmpipe", b"softpipe", b"SWR")


def checked(result: Any) -> Any:
    """SDL fails with a null pointer or a negative number."""
    if result < 0 if isinstance(result, int) else not result:
        raise InputError(f"SDL: {sdl2.SDL_GetError().decode(errors='replace')}")
    return result


def start_video() -> str:
    """Returns the video driver's name. SDL's own variables override the hints."""
    for name, value in _HINTS.items():
        sdl2.SDL_SetHint(name, value)
    os.environ.setdefault("SDL_VIDEO_X11_WMCLASS", "rtpmend")
    os.environ.setdefault("SDL_VIDEO_WAYLAND_WMCLASS", "rtpmend")
    driver: str = "" if sdl2.SDL_Init(sdl2.SDL_INIT_VIDEO) else sdl2.SDL_GetCurrentVideoDriver().decode()
    if driver and (driver not in _NO_SCREEN or os.environ.get("SDL_VIDEODRIVER") == driver):
        return driver
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    cause = f"the display {display} cannot be opened" if display else "there is no display"
    raise InputError(
        f"a window cannot open, since {cause}: run it on a desktop, with DISPLAY or WAYLAND_DISPLAY set, or under "
        "xvfb-run (apt install xvfb); or watch in a browser, with --http"
    )


def _renderer_name(renderer: Any) -> str:
    info = sdl2.SDL_RendererInfo()
    checked(sdl2.SDL_GetRendererInfo(renderer, info))
    return str(info.name.decode())


def _is_emulated(renderer: Any) -> bool:
    if not _renderer_name(renderer).startswith("opengl"):
        return False
    address = sdl2.SDL_GL_GetProcAddress(b"glGetString")
    name = ctypes.CFUNCTYPE(ctypes.c_char_p, ctypes.c_uint)(address)(_GL_RENDERER) if address else None
    return bool(name and name.startswith(_EMULATED_GL))


def open_window(title: str, place: int, size: tuple[int, int], driver: str) -> tuple[Any, Any, str]:
    """The window, still hidden, its renderer and that one's name. Each `place` is a little further down."""
    if title.isascii():
        locale.setlocale(locale.LC_CTYPE, "C")  # or X11's tools cannot read the WM_NAME that SDL sets
    flags = sdl2.SDL_WINDOW_RESIZABLE | sdl2.SDL_WINDOW_ALLOW_HIGHDPI | sdl2.SDL_WINDOW_HIDDEN
    room = sdl2.SDL_Rect()
    sdl2.SDL_GetDisplayUsableBounds(0, room)
    offset = _CASCADE_STEP * (1 + place % _CASCADE_PLACES)
    corner = (room.x + offset, room.y + offset)

    def create(renderer_flags: int) -> tuple[Any, Any]:
        window = checked(sdl2.SDL_CreateWindow(os.fsencode(title), *corner, *size, flags))
        return window, checked(sdl2.SDL_CreateRenderer(window, -1, renderer_flags))

    window, renderer = create(0)
    # With no graphics card, SDL's own drawing is quicker than OpenGL on the processor. Only X11 takes plain pixels.
    if driver == "x11" and "SDL_RENDER_DRIVER" not in os.environ and _is_emulated(renderer):
        sdl2.SDL_DestroyRenderer(renderer)
        sdl2.SDL_DestroyWindow(window)
        sdl2.SDL_SetHint(b"SDL_FRAMEBUFFER_ACCELERATION", b"0")
        window, renderer = create(sdl2.SDL_RENDERER_SOFTWARE)
    return window, renderer, _renderer_name(renderer)
