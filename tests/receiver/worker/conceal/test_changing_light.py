"""A camera's exposure moves, through the whole pipeline and in both codecs."""

import numpy as np
import pytest

from receiver.settings import Conceal
from tests.support import h265, rtp, video
from tests.support.copies import without

SIZE = 176, 144
LOST = 5


def lit(gains):
    """A still scene."""
    frames = [each.copy() for each in video.moving_clip(1, *SIZE) * len(gains)]
    for frame, gain in zip(frames, gains, strict=True):
        video.luma(frame)[:] = np.minimum(gain * video.luma(frame), 255)
    return frames


def sent(codec, frames):
    if codec == "h264":
        pictures, shown = video.encode(frames, x264="qp=20:bframes=0:scenecut=0:weightp=0")
        source = rtp.Clip(pictures, shown, rtp.decode(pictures))
        return source, rtp.send(source, rtp.fitting(200))
    pictures, shown = h265.encode(frames, "qp=20")
    source = rtp.Clip(pictures, shown, h265.decode(pictures))
    return source, h265.send(source)


def gain_over_a_copy(source, packets):
    def psnr(mode):
        frame = rtp.play(packets, conceal=mode).frames[LOST]
        return min(video.psnr(np.frombuffer(frame, np.uint8), np.frombuffer(source.frames[LOST], np.uint8)), 45)

    return psnr(Conceal.AUTO) - psnr(Conceal.SLICE_COPY)


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_a_step_of_the_exposure_is_carried_from_the_top_of_a_picture_into_its_lost_end(codec):
    source, packets = sent(codec, lit([1] * LOST + [0.7] * 3))
    own = [each for each in packets if each.picture == LOST]
    assert gain_over_a_copy(source, [each for each in packets if each not in own[len(own) // 2 :]]) > 12


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_a_fade_goes_on_through_a_lost_picture(codec):
    source, packets = sent(codec, lit(0.95 ** np.arange(8)))
    assert gain_over_a_copy(source, without(packets, LOST)) > 6


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_no_motion_is_invented_in_a_still_scene_whose_exposure_hunts(codec):
    source, packets = sent(codec, lit([0.5, 0.5, 0.5, 0.9, 1.6, 1.6, 1.2, 1.2]))
    assert gain_over_a_copy(source, without(packets, LOST)) > -0.5
