import io
from fractions import Fraction

import av
import numpy as np
import pytest

from receiver.outputs.group import Outputs
from receiver.web.encoders import snapshot
from tests.support.frames import ENCODED, as_sent_on_the_network, make_frame, read_video

COLOUR = (200, 40, 90)


def flat_frame(matrix):
    """`COLOUR`, by the equations of H.273."""
    if matrix == 0:
        return make_frame(
            planes=tuple(np.full((48, 64), COLOUR[i], np.uint8) for i in (1, 2, 0)),
            pixel_format="gbrp",
            matrix=0,
            full_range=True,
        )
    (red, green, blue), (kr, kb) = np.divide(COLOUR, 255), {1: (0.2126, 0.0722), 2: (0.299, 0.114)}[matrix]
    luma = kr * red + (1 - kr - kb) * green + kb * blue
    values = 16 + 219 * luma, 128 + 112 * (blue - luma) / (1 - kb), 128 + 112 * (red - luma) / (1 - kr)
    planes = tuple(np.full((48, 64), round(value), np.uint8) for value in values)
    return make_frame(planes=planes, pixel_format="yuv444p", matrix=matrix)


def opened(data, name):
    return av.open(io.BytesIO(data), format=name)


@pytest.mark.parametrize("matrix", [0, 1, 2])
def test_colours_survive_in_jpeg_recordings_and_rtp(tmp_path, matrix):
    frame = flat_frame(matrix)
    with Outputs("cam", [str(tmp_path / "a.mp4")], ENCODED, live=False) as outputs:
        outputs.write(frame)
    pictures = read_video(tmp_path / "a.mp4")
    for data, name in ((snapshot(frame, False), "mjpeg"), (as_sent_on_the_network(frame).annex_b(), "h264")):
        with opened(data, name) as container:
            pictures += container.decode(video=0)
    for picture in pictures:
        assert np.allclose(picture.to_ndarray(format="rgb24")[20, 20], COLOUR, atol=4)
    assert len(pictures) == 3


@pytest.mark.parametrize("matrix", [3, 8, 10, 14, 255])
def test_an_unusual_matrix_is_no_error(matrix):
    assert snapshot(make_frame(matrix=matrix), True).startswith(b"\xff\xd8")


def test_the_shape_of_pixels_is_kept_or_applied(tmp_path):
    frame, paths = make_frame(aspect=Fraction(12, 11)), [str(tmp_path / f"a.{kind}") for kind in ("y4m", "mp4", "mkv")]
    with Outputs("cam", paths, ENCODED, live=False) as outputs:
        outputs.write(frame)
    for container in (*map(av.open, paths), opened(as_sent_on_the_network(frame).annex_b(), "h264")):
        with container:
            assert container.streams.video[0].sample_aspect_ratio == Fraction(12, 11)
    for aspect, width in ((Fraction(12, 11), 192), (Fraction(60_000), 176)):
        with opened(snapshot(make_frame(aspect=aspect), False), "mjpeg") as container:
            assert next(container.decode(video=0)).width == width
