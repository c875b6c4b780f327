"""The window's process: shows the newest frame that it has been given, and answers the keyboard."""

from __future__ import annotations

import contextlib
import select
import socket
import warnings
from typing import TYPE_CHECKING

from receiver.outputs.window import messages
from wire.errors import InputError

if TYPE_CHECKING:
    from receiver.window.screen import Screen

EVENT_SECONDS = 0.02  # how long a key may wait; a frame wakes the loop at once


def _open(title: str, place: int) -> Screen:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySDL2 tells where it found the library
            import PIL.ImageFont  # noqa: F401
            import sdl2  # noqa: F401
    except ModuleNotFoundError:
        raise InputError("a window needs the extra rtpmend[window]: pip install pysdl2 pillow") from None
    except (ImportError, RuntimeError):
        raise InputError("a window needs the SDL 2 library: apt install libsdl2-2.0-0, or the like") from None
    from receiver.window.screen import Screen

    return Screen(title, place)


def _run(screen: Screen, channel: socket.socket, slots: list[messages.Slot]) -> None:
    """Until the user closes the window, or the daemon ends."""
    poll = select.poll()
    poll.register(channel, select.POLLIN)
    shown: messages.Show | None = None
    while screen.handle_events():
        newest = shown
        timeout = 1000 * EVENT_SECONDS
        while poll.poll(timeout):
            timeout = 0
            match messages.receive(channel):
                case messages.Show() as show:
                    if newest and newest is not shown:
                        messages.send(channel, messages.Released(newest.slot))
                    newest = show
                case messages.LinkLine() as line:
                    screen.set_line(line)
                case None:
                    return
        if newest and newest is not shown:
            screen.set_frame(slots[newest.slot].frame(newest))
        screen.draw_if_changed()
        if shown and newest is not shown:
            messages.send(channel, messages.Released(shown.slot))
        shown = newest


def main(title: str, place: str, channel_descriptor: str, *slot_descriptors: str) -> None:
    channel = socket.socket(fileno=int(channel_descriptor))
    slots = [messages.Slot(int(descriptor)) for descriptor in slot_descriptors]
    fault = None
    with contextlib.suppress(BrokenPipeError):  # the daemon has gone
        try:
            with contextlib.closing(_open(title, int(place))) as screen:
                messages.send(channel, messages.Ready(screen.driver))
                _run(screen, channel, slots)
        except InputError as error:
            fault = str(error)
        messages.send(channel, messages.Ended(fault))
