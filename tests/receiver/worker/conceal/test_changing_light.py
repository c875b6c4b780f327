"""A camera's exposure moves, or its scene changes: through the whole pipeline and in both codecs."""

import numpy as np
import pytest

from receiver.settings import Conceal
from receiver.worker.h264.mender import _stated_light
from tests.support import h265, rtp, video
from tests.support.copies import without
from wire.h264.parameter_sets import ParameterSets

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
    assert gain_over_a_copy(source, cut_short(packets)) > 12


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_a_fade_goes_on_through_a_lost_picture(codec):
    source, packets = sent(codec, lit(0.95 ** np.arange(8)))
    assert gain_over_a_copy(source, without(packets, LOST)) > 6


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_no_motion_is_invented_in_a_still_scene_whose_exposure_hunts(codec):
    source, packets = sent(codec, lit([0.5, 0.5, 0.5, 0.9, 1.6, 1.6, 1.2, 1.2]))
    assert gain_over_a_copy(source, without(packets, LOST)) > -0.5


@pytest.mark.parametrize(
    "gains",
    [[1, 0.8, 0.9, 1, 0.8, 0.9, 1, 0.8], [0.9, 0.98, 0.82, 0.93, 0.78, 0.88, 0.95, 0.8]],
    ids=["mains", "uneven"],
)
def test_flicker_goes_on_through_a_lost_picture(gains):
    source, packets = sent("h264", lit(gains))
    assert gain_over_a_copy(source, without(packets, LOST)) > 6


def cut_short(packets):
    own = [each for each in packets if each.picture == LOST]
    return [each for each in packets if each not in own[len(own) // 2 :]]


def test_the_weights_of_a_slice_header_give_the_light_exactly():
    frames = lit([1] * LOST + [0.8] * 3)
    video.luma(frames[LOST])[:16, :32] = np.random.default_rng(0).integers(60, 160, (16, 32))  # the bytes end in it
    pictures, shown = video.encode(frames, x264="qp=20:bframes=0:scenecut=0:weightp=1")
    header = ParameterSets(pictures[0]).first_header(pictures[LOST])
    light = _stated_light(header)
    assert np.abs(light.tables[0][30:230] - 0.8 * np.arange(30, 230)).max() < 3
    assert (light.tables[1] == np.arange(256)).all()
    assert _stated_light(ParameterSets(pictures[0]).first_header(pictures[LOST - 1])) is None
    source = rtp.Clip(pictures, shown, rtp.decode(pictures))
    assert gain_over_a_copy(source, cut_short(rtp.send(source, rtp.fitting(50)))) > 8


@pytest.mark.parametrize("codec", ["h264", "h265"])
def test_the_old_scene_does_not_show_in_the_lost_end_of_a_new_one(codec):
    frames = lit([1] * (LOST + 3))
    for frame in frames[LOST:]:
        video.luma(frame)[:] = np.random.default_rng(0).integers(20, 235, (18, 22)).repeat(8, 0).repeat(8, 1)
    _, packets = sent(codec, frames)
    shown = np.frombuffer(rtp.play(cut_short(packets)).frames[LOST], np.uint8)
    last_rows = shown[: SIZE[0] * SIZE[1]].reshape(SIZE[::-1])[-16:]
    assert np.abs(np.diff(last_rows.astype(int), axis=0)).mean() < 1  # only carried down from above
