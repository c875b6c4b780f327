"""`--output window` on a real X server, whose screen is read."""

import contextlib
import signal
import subprocess
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from receiver.daemon.link_line import LinkLines
from receiver.frame import FrameState, MacroblockSource
from receiver.outputs.group import Outputs
from receiver.outputs.window import window_sink
from receiver.stats import InputStatus, Stats
from rtpmend.bench.speed import screen
from rtpmend.bench.speed.virtual_display import virtual_display
from tests.support import captures
from tests.support.frames import make_frame, read_video
from tests.support.peers import program
from tests.support.processes import Process, rtpmend
from tests.support.receiving import Receiver, send
from tests.support.waiting import wait_for
from wire.errors import InputError

SCREEN = (1000, 800)
ORANGE, BLUE = (200, 110, 30), (30, 60, 190)
WEIGHTS = {1: (0.2126, 0.0722), 6: (0.299, 0.114), 9: (0.2627, 0.0593)}  # of red and blue in luma, by matrix
STALLED = (0xFF, 0x4D, 0x42)
BAR = (0x16, 0x18, 0x1D)


@pytest.fixture(scope="module")
def desktop():
    program("Xvfb")
    program("xdotool")
    manager = program("openbox"), "--sm-disable", "--startup", "echo managing"
    with virtual_display(*SCREEN) as display, Process("env", f"DISPLAY={display.name}", *manager) as process:
        process.expect("managing")
        yield display


@pytest.fixture
def pixels(desktop, monkeypatch):
    use(desktop, monkeypatch)
    return desktop.pixels


def use(display, monkeypatch):
    monkeypatch.setenv("DISPLAY", display.name)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)


def xdotool(*arguments):
    return subprocess.run([program("xdotool"), *map(str, arguments)], capture_output=True, text=True).stdout.strip()


def find(title):
    return wait_for(lambda: xdotool("search", "--onlyvisible", "--name", f"^{title}$"))


def press(title, key):
    target = find(title)
    wait_for(lambda: xdotool("windowactivate", target, "getwindowfocus") == target)
    xdotool("key", key)


def two_colours(width=64, height=48, pixel_format="yuv420p", matrix=6, full_range=False, coded_as=None, **changes):
    """Orange, with a blue top left quarter."""
    image = np.full((height, width, 3), ORANGE) / 255
    image[: height // 2, : width // 2] = np.array(BLUE) / 255
    red, blue = WEIGHTS[coded_as or matrix]
    luma = image @ (red, 1 - red - blue, blue)
    chroma = [(image[..., 2] - luma) / (2 - 2 * blue), (image[..., 0] - luma) / (2 - 2 * red)]
    step = 2 if "420" in pixel_format else 1
    planes = [255 * luma if full_range else 16 + 219 * luma]
    planes += [128 + (255 if full_range else 224) * plane[::step, ::step] for plane in chroma]
    scale, kind = (4, np.uint16) if "10" in pixel_format else (1, np.uint8)
    planes = tuple(np.rint(scale * plane).astype(kind) for plane in planes)
    macroblocks = np.zeros((-(-height // 16), -(-width // 16)), np.uint8)
    fields = {"pixel_format": pixel_format, "matrix": matrix, "full_range": full_range, "macroblocks": macroblocks}
    return make_frame(planes=planes, **fields, **changes)


def box(pixels, colour, tolerance=4):
    """Left, top, width and height of where that colour is, to within four pixels; its stray pixels aside."""
    found = (np.abs(pixels[::4, ::4].astype(np.int16) - colour) <= tolerance).all(axis=2)
    rows, columns = (4 * np.flatnonzero(found.sum(axis=axis) > 2) for axis in (1, 0))
    if not (rows.size and columns.size):
        return None
    return columns[0], rows[0], columns[-1] - columns[0] + 4, rows[-1] - rows[0] + 4


def shows(pixels, size, blue_corner=(0, 0)):
    orange, blue = box(pixels, ORANGE), box(pixels, BLUE)
    if not (orange and blue) or not np.allclose(orange[2:], size, atol=6):
        return False
    return tuple(int(blue[axis] - orange[axis] > size[axis] / 4) for axis in (0, 1)) == blue_corner


# No two in a row look the same, so that none passes for the one before.
FORMS = [
    ({}, (640, 480), (0, 0)),
    ({"matrix": 1, "aspect": Fraction(3, 2)}, (640, 320), (0, 0)),
    ({"full_range": True, "rotation": 90}, (480, 640), (1, 0)),
    ({"matrix": 1, "full_range": True, "mirrored": True}, (640, 480), (1, 0)),
    ({"matrix": 9, "pixel_format": "yuv420p10le", "rotation": 270}, (480, 640), (0, 1)),
    ({"matrix": 1, "pixel_format": "yuv420p10le", "width": 96}, (640, 320), (0, 0)),
    ({"pixel_format": "yuv444p", "width": 701, "height": 301}, (701, 301), (0, 0)),
    ({"matrix": 2, "coded_as": 1, "width": 800, "height": 600}, (800, 600), (0, 0)),
    ({"matrix": 2, "coded_as": 6, "width": 1800, "height": 400}, (900, 200), (0, 0)),
]


@pytest.mark.parametrize("renderer", ["software", "opengl"])
def test_colours_and_shape_are_right_through_every_change_of_format(pixels, monkeypatch, renderer):
    monkeypatch.setenv("SDL_RENDER_DRIVER", renderer)
    with Outputs("cam", ["window"], live=True) as outputs:
        find("cam - rtpmend")
        for changes, size, corner in FORMS:
            outputs.write(two_colours(**changes))
            wait_for(lambda size=size, corner=corner: shows(pixels, size, corner))
        wait_for(lambda: outputs.counts["window"].written == len(FORMS))
    wait_for(lambda: not box(pixels, ORANGE))


def test_the_keys_and_resizing_work_on_a_still_picture(pixels):
    title = "cam - rtpmend"
    with Outputs("cam", ["window"], live=True) as outputs:
        find(title)
        frame = two_colours()
        frame.macroblocks[2, 3] = MacroblockSource.SPATIAL
        outputs.write(frame)
        wait_for(lambda: shows(pixels, (640, 480)))
        xdotool("windowsize", find(title), 400, 500)
        wait_for(lambda: shows(pixels, (400, 300)))
        press(title, "f")
        wait_for(lambda: shows(pixels, (1000, 750)) and tuple(pixels[-1, 0]) == BAR)
        press(title, "l")
        wait_for(lambda: tuple(pixels[-1, 0]) == (0, 0, 0))
        press(title, "o")
        wait_for(lambda: pixels[700, 900, 2] > ORANGE[2] + 40 and abs(int(pixels[700, 600, 2]) - ORANGE[2]) < 5)
        press(title, "Escape")
        wait_for(lambda: shows(pixels, (400, 300)))
        assert outputs.has_open_window


def window_process(outputs):
    return outputs._window.sink._process._process


def test_a_stuck_window_holds_nothing_up_and_then_shows_the_newest_frame(pixels):
    with Outputs("cam", ["window"], live=True) as outputs:
        find("cam - rtpmend")
        window_process(outputs).send_signal(signal.SIGSTOP)
        wait_for(lambda: ") T " in Path(f"/proc/{window_process(outputs).pid}/stat").read_text())
        for index in range(50):
            outputs.write(make_frame(index, 64, 48))
        outputs.write(two_colours())
        assert outputs.counts["window"].overflowed == 47
        window_process(outputs).send_signal(signal.SIGCONT)
        wait_for(lambda: shows(pixels, (640, 480)))


def test_a_lost_display_costs_no_recording_and_the_window_comes_back(desktop, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(window_sink, "RETRY_SECONDS", 0.1)
    with contextlib.ExitStack() as stack:
        with virtual_display(*SCREEN) as doomed:
            use(doomed, monkeypatch)
            outputs = stack.enter_context(Outputs("cam", ["window", f"{tmp_path}/a.y4m"], live=True))
        counts = outputs.counts["window"]
        wait_for(lambda: "the window has gone" in caplog.text)
        outputs.write(two_colours())
        assert not counts.up and outputs.has_open_window
        use(desktop, monkeypatch)
        wait_for(lambda: counts.up)
        outputs.write(two_colours())
        wait_for(lambda: shows(desktop.pixels, (640, 480)))
    assert len(read_video(tmp_path / "a.y4m")) == 2


def test_closing_the_last_of_several_windows_ends_the_run_with_its_recordings_whole(pixels, tmp_path):
    streams = "".join(f'[streams.{name}]\ninput = "udp://127.0.0.1:0"\n' for name in ("door", "hall"))
    (tmp_path / "a.toml").write_text(f'output = ["window", "{tmp_path}/{{stream}}.mp4"]\nhttp = 0\n{streams}')
    with Receiver("--config", tmp_path / "a.toml") as receiver:
        press("door - rtpmend", "q")
        receiver.expect(r"\[door\] the window was closed")
        send(captures.flow(captures.clip()[0]), receiver.port("hall"))
        wait_for(lambda: receiver.metric("frames_total") >= 30)
        wait_for(lambda: (pixels[::2, ::2] == STALLED).all(axis=2).any())
        press("hall - rtpmend", "alt+F4")
        receiver.finish()
    assert len(read_video(tmp_path / "hall.mp4")) >= 30


def test_a_file_plays_in_real_time_until_its_window_is_closed(pixels, tmp_path):
    pictures = captures.clip()[0] * 300  # five minutes, which would otherwise take seconds
    path = tmp_path / "a.264"
    path.write_bytes(b"".join(b"\0\0\1" + nal for nals in pictures for nal in nals))
    started = time.monotonic()
    with rtpmend("receive", "-i", path, "-o", "window", "-o", tmp_path / "a.jsonl") as receiver:
        wait_for(lambda: (tmp_path / "a.jsonl").exists() and (tmp_path / "a.jsonl").read_text().count("\n") > 30)
        press("rtpmend", "q")
        receiver.finish()
    frames = (tmp_path / "a.jsonl").read_text().count("\n")
    assert frames < 30 * (time.monotonic() - started) + 100  # those that were being decoded come at once


@pytest.mark.parametrize(
    ("module", "advice"),
    [
        (None, "no display.*xvfb"),
        ("raise ModuleNotFoundError", "pip install pysdl2"),
        ("raise ImportError('could not find any library for SDL2')", "apt install libsdl2"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, tmp_path, module, advice):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("SDL_VIDEODRIVER", "x11,offscreen")
    if module:
        (tmp_path / "sdl2.py").write_text(module)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=advice):
        Outputs("cam", ["window"], live=True)


def test_the_line_tells_the_links_state(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    stats, outputs, frame = Stats(), Outputs("cam", [], live=True), make_frame()
    line = LinkLines(stats, outputs, lambda: InputStatus("listening on port 5004", ""))
    assert line(None).text.startswith("Waiting for video  |  listening on port 5004")
    stats.packets.update(intact=60, lost=40)
    stats.frames[FrameState.INTACT] = 30
    stats.received_bytes = 250_000
    now[0] = 1.0
    outputs.freeze_meter.picture(1.0)
    assert line(frame).text.startswith("Degraded  |  last 5 s: 40% loss, 0.0% of frames concealed, 30 fps, 2.00 Mbit/s")
    now[0] = 9.0
    assert line(frame).state == "stalled" and line(frame).text.startswith("No new picture for 8 s")


def test_the_benchmark_reads_a_pictures_number_from_the_screen(monkeypatch):
    program("Xvfb")
    with virtual_display(1600, 400) as display:
        use(display, monkeypatch)
        with Outputs("cam", ["window"], live=True) as outputs:
            image = screen.numbered(np.full((144, 1280), 128, np.uint8), 37)
            outputs.write(make_frame(planes=(image[:96], *image[96:].reshape(2, 48, 640))))

            def number():
                cells = screen.find_cells(display.pixels)
                return None if cells is None else screen.read_number(cells)

            wait_for(lambda: number() == 37)
