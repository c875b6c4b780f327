"""From a picture's last packet to the screen, for `--output window`, ffplay and GStreamer.

Each gets the same packets over loopback, and draws on the same kind of X server. A picture's last rows spell its
number, which is read from the server's memory, so nothing is asked of the player.
"""

from __future__ import annotations

import contextlib
import itertools
import shutil
import socket
import time
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rtpmend.bench import video
from rtpmend.bench.speed.files import BITRATE
from rtpmend.bench.speed.material import HD, LOOP_FRAMES, Material, Row
from rtpmend.bench.speed.processes import RTPMEND, Process
from rtpmend.bench.speed.recording import free_port_pair
from rtpmend.bench.speed.virtual_display import Display, virtual_display
from rtpmend.bench.video import RATE, Coded, Sent
from sender.encoder import EncoderSettings
from sender.sender import BURST_INTERVAL, burst_size
from wire import sdp
from wire.errors import InputError

_SCREEN = (1600, 900)  # so that no player scales the picture
_BITS = 6  # enough for the loop's pictures
_CELL_WIDTH = 80
_CELL_HEIGHT = 32
_MAGENTA = (106, 202, 222)  # Y, Cb and Cr of the first cell, by which the others are found
_POLL_SECONDS = 0.0003
_MAX_STARTING_SECONDS = 30
_SETTLING_PICTURES = 2 * RATE  # after the first that is seen, for a player to get rid of what queued up
_TRAILING_PICTURES = RATE // 2  # so that the last that is timed is not held for want of a next

_FFPLAY = (
    "ffplay -loglevel error -protocol_whitelist file,udp,rtp -fflags nobuffer -flags low_delay -threads 1 -probesize 32"
    " -analyzeduration 0 -max_delay 0 -reorder_queue_size 0 -buffer_size 4000000 -framedrop -sync ext -vf setpts=0 -an"
)
_GSTREAMER = (
    "gst-launch-1.0 -q udpsrc address=127.0.0.1 port={port} buffer-size=4000000"
    " caps=application/x-rtp,media=video,encoding-name=H264,clock-rate=90000 ! rtph264depay"
    " ! video/x-h264,alignment=au ! avdec_h264 thread-type=slice ! queue leaky=downstream max-size-buffers=1"
    " ! videoconvert n-threads=2 dither=none chroma-mode=none ! ximagesink sync=false"
)


class _Player(NamedTuple):
    key: str
    label: str
    command: list[str]
    environment: dict[str, str]


def _players(port: int, description: Path) -> Iterator[_Player]:
    ours = [*RTPMEND, "receive", "--input", f"udp://127.0.0.1:{port}", "--output", "window", "--http", "off"]
    yield _Player("rtpmend", "`--output window`", ours, {})
    ffplay = [*_FFPLAY.split(), str(description)]
    software = {"SDL_RENDER_DRIVER": "software", "SDL_FRAMEBUFFER_ACCELERATION": "0"}
    yield _Player("ffplay", "ffplay, SDL's own drawing", ffplay, software)
    yield _Player("ffplay_opengl", "ffplay, OpenGL", ffplay, {"SDL_RENDER_DRIVER": "opengl"})
    yield _Player("gstreamer", "GStreamer, `ximagesink`", _GSTREAMER.format(port=port).split(), {})


def numbered(image: NDArray[np.uint8], number: int) -> NDArray[np.uint8]:
    """An I420 image with a row of cells at its foot: a magenta one, the number's bits, and then their opposites."""
    image = image.copy()
    height = len(image) * 2 // 3
    luma = image[height - _CELL_HEIGHT : height]
    chroma = image[height:].reshape(2, height // 2, -1)[:, -_CELL_HEIGHT // 2 :]
    bits = [number >> at & 1 for at in range(_BITS)]
    levels = [_MAGENTA[0], *(235 if bit else 16 for bit in [*bits, *(1 - bit for bit in bits)])]
    luma[:, : len(levels) * _CELL_WIDTH] = np.repeat(levels, _CELL_WIDTH)
    chroma[:] = 128
    chroma[:, :, : _CELL_WIDTH // 2] = np.reshape(_MAGENTA[1:], (2, 1, 1))
    return image


def find_cells(pixels: NDArray[np.uint8]) -> NDArray[np.uint8] | None:
    """A view of one pixel in each of the number's cells, low in the picture since screens are drawn from the top."""
    step = 4
    coarse = pixels[::step, ::step]
    is_magenta = (coarse[..., 0] > 200) & (coarse[..., 1] < 70) & (coarse[..., 2] > 200)
    rows = np.flatnonzero(is_magenta.sum(axis=1) >= _CELL_WIDTH // step - 2)
    if not rows.size:
        return None
    row = rows[-1] - 1
    first = step * int(np.argmax(is_magenta[row])) + 3 * _CELL_WIDTH // 2
    return pixels[step * row, first : first + 2 * _BITS * _CELL_WIDTH : _CELL_WIDTH, 1]


def read_number(cells: NDArray[np.uint8]) -> int | None:
    """None while they are half drawn."""
    bits = [level > 128 for level in cells.tolist()]
    if len(bits) < 2 * _BITS or any(bits[at] == bits[_BITS + at] for at in range(_BITS)):
        return None
    return sum(bit << at for at, bit in enumerate(bits[:_BITS]))


class _Run:
    """Sends in real time, and watches the screen in between."""

    def __init__(self, udp: socket.socket, port: int, display: Display) -> None:
        self.cells: NDArray[np.uint8] | None = None
        self.delays: dict[int, float] = {}  # seconds, by picture
        self._udp = udp
        self._port = port
        self._display = display
        self._sent: dict[
            int | None, tuple[int, float]
        ] = {}  # by its number: the picture, and when its last packet went
        self._due = time.perf_counter()

    def send(self, picture: list[Sent]) -> None:
        """Paced as `rtpmend send` does it. A stall of ours is not followed by a burst."""
        self._watch_until(self._due)
        self._due = max(self._due, time.perf_counter() - 0.5 / RATE) + 1 / RATE
        burst = burst_size(len(picture), Fraction(RATE))
        for at, sent in enumerate(picture):
            if at and at % burst == 0:
                self._watch_until(time.perf_counter() + BURST_INTERVAL)
            now = time.perf_counter()
            self._udp.sendto(sent.packet, ("127.0.0.1", self._port))
        index = picture[0].picture
        self._sent[index % LOOP_FRAMES] = (index, now)
        if self.cells is None and index % 10 == 0:
            self.cells = find_cells(self._display.pixels)

    def _watch_until(self, end: float) -> None:
        while True:
            if self.cells is not None and (seen := self._sent.pop(read_number(self.cells), None)):
                self.delays[seen[0]] = time.perf_counter() - seen[1]
            if time.perf_counter() >= end:
                return
            time.sleep(_POLL_SECONDS)


def _delays(player: _Player, port: int, pictures: list[list[Sent]], count: int) -> list[float]:
    """Of those of `count` pictures in a row that reached the screen."""
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(virtual_display(*_SCREEN))
        environment = {"DISPLAY": display.name, "SDL_VIDEODRIVER": "x11", **player.environment}
        process = stack.enter_context(Process(player.command, environment))
        run = _Run(stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)), port, display)
        remaining = iter(pictures)
        for picture in itertools.islice(remaining, _MAX_STARTING_SECONDS * RATE):
            run.send(picture)
            if run.cells is not None or not process.is_running:
                break
        if run.cells is None:
            raise InputError("it showed no picture")
        first = picture[0].picture + 1 + _SETTLING_PICTURES
        for picture in itertools.islice(remaining, _SETTLING_PICTURES + count + _TRAILING_PICTURES):
            run.send(picture)
    return [delay for index, delay in run.delays.items() if first <= index < first + count]


def _numbered_loop(material: Material) -> list[Coded]:
    clip: list[Any] = video.read_clip(replace(material.source, size=HD, loop=True, frames=LOOP_FRAMES))
    return video.encode((numbered(image, index) for index, image in enumerate(clip)), EncoderSettings(bitrate=BITRATE))


def delay(material: Material) -> Iterator[Row]:
    what = "last packet to screen, 720p"
    if not shutil.which("Xvfb"):
        yield Row("window", what, "", "left out: Xvfb is not installed", None, {"pictures": 0})
        return
    total = _MAX_STARTING_SECONDS * RATE + _SETTLING_PICTURES + material.frames + _TRAILING_PICTURES
    pictures = video.packetize(video.repeated(_numbered_loop(material), total), tagged=False)
    port = free_port_pair()
    description = material.folder / "screen.sdp"
    description.write_text(sdp.write("127.0.0.1", port))
    for player in _players(port, description):
        if not shutil.which(player.command[0]):
            continue
        key = f"window_{player.key}"
        try:
            timed = [1000 * each for each in _delays(player, port, pictures, material.frames)]
            if not timed:
                raise InputError("its picture stood still")
        except InputError as error:
            yield Row(key, f"{what}, {player.label}", "", f"left out: {error}", None, {"pictures": 0})
            continue
        median, high = np.percentile(timed, [50, 95], method="higher").tolist()
        measured = f"median {median:.1f} ms, 95% within {high:.1f}; {len(timed)} of {material.frames} pictures shown"
        figures = {"pictures": len(timed), "median_ms": median, "p95_ms": high, "max_ms": max(timed)}
        yield Row(key, f"{what}, {player.label}", "", measured, None, figures)
