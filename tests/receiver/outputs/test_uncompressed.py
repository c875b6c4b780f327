import json
import subprocess
import sys

import numpy as np
import pytest

from receiver.frame import FrameState, MacroblockSource
from receiver.outputs.group import Outputs
from receiver.outputs.pictures import planes_of
from tests.support.frames import ENCODED, best_match, clip, make_frame, read_video
from tests.support.peers import ROOT


def write(path, frames):
    with Outputs("cam", [str(path)], ENCODED, live=False) as outputs:
        for frame in frames:
            outputs.write(frame)


def random_planes(chroma, bits):
    """Strided, as the decoder's are."""
    random = np.random.default_rng(0)
    shapes = [(48, 64)] + [chroma] * 2 * bool(chroma)
    sample = np.uint8 if bits == 8 else np.uint16
    return tuple(random.integers(0, 1 << bits, (rows, 96), sample)[:, :columns] for rows, columns in shapes)


@pytest.mark.parametrize(
    ("pixel_format", "chroma", "bits"),
    [
        ("yuv420p", (24, 32), 8),
        ("yuvj420p", (24, 32), 8),
        ("yuv422p", (48, 32), 8),
        ("yuv444p", (48, 64), 8),
        ("gray", None, 8),
        ("gray10le", None, 10),
        ("yuv420p10le", (24, 32), 10),
        ("yuv444p10le", (48, 64), 10),
    ],
)
def test_y4m_keeps_every_sample_and_mp4_takes_the_format(tmp_path, pixel_format, chroma, bits):
    planes, full_range = random_planes(chroma, bits), "j" in pixel_format
    frames = [make_frame(index, planes=planes, pixel_format=pixel_format, full_range=full_range) for index in (0, 1)]
    write(tmp_path / "a.y4m", frames)
    write(tmp_path / "a.mp4", frames)
    _, picture = read_video(tmp_path / "a.y4m")
    assert picture.format.name == pixel_format.replace("j", "")
    assert picture.color_range == (2 if full_range else 1)
    for got, expected in zip(planes_of(picture), planes, strict=True):
        assert np.array_equal(got, expected)
    assert [(picture.width, picture.height) for picture in read_video(tmp_path / "a.mp4")] == [(64, 48)] * 2


def test_yuv_holds_each_frame_at_its_own_size(tmp_path):
    write(tmp_path / "a.yuv", [make_frame(0), make_frame(1, 64, 48)])
    assert (tmp_path / "a.yuv").read_bytes() == clip()[0].tobytes() + clip(64, 48)[1].tobytes()


def test_y4m_scales_to_its_first_size_and_warns_once(tmp_path, caplog):
    doubled = tuple(plane.repeat(2, 0).repeat(2, 1) for plane in make_frame(7).planes)
    write(tmp_path / "a.y4m", [make_frame(0), make_frame(1, planes=doubled), make_frame(2, planes=doubled)])
    index, score = best_match(read_video(tmp_path / "a.y4m")[2])
    assert index == 7 and score > 35
    (warning,) = (record.message for record in caplog.records if record.name.startswith("receiver.outputs"))
    assert "352x288" in warning


def test_json_lines_say_which_macroblocks_to_trust(tmp_path):
    damaged = make_frame(1, state=FrameState.CONCEALED, inherits_damage=True)
    damaged.macroblocks.ravel()[9:14] = MacroblockSource.MOTION_COPY
    damaged.macroblocks.ravel()[97:] = MacroblockSource.REPAIRED
    write(tmp_path / "a.jsonl", [make_frame(0), damaged])
    first, second = map(json.loads, (tmp_path / "a.jsonl").read_text().splitlines())
    assert (first["version"], first["state"], first["macroblocks"]["runs"]) == (1, "intact", [])
    assert (second["state"], second["inherits_damage"], second["concealed_macroblocks"]) == ("concealed", True, 5)
    assert second["macroblocks"] == {"rows": 9, "columns": 11, "runs": [[9, 5, "motion_copy"], [97, 2, "repaired"]]}


def test_standard_output_gets_y4m_without_loading_ffmpeg():
    script = """
import sys, fractions, numpy
from receiver.frame import Frame
from receiver.outputs.group import Outputs
plane = numpy.full((2, 2), 65, numpy.uint8)
with Outputs("cam", ["-", "none"], live=False) as outputs:
    outputs.write(Frame(0, (plane,), "gray", True, fractions.Fraction(25), 0, 0, True, "intact", False, plane))
assert not {"av", "aiortc", "aiohttp"} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, check=True)
    assert done.stdout == b"YUV4MPEG2 W2 H2 F25:1 Ip A0:0 Cmono XCOLORRANGE=FULL\nFRAME\nAAAA"
