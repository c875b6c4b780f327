"""A still, noisy scene does not drift after a loss, and what really changes in it still comes through."""

import functools

import numpy as np
import pytest

from receiver.frame import MacroblockSource
from receiver.settings import Conceal
from receiver.worker.conceal.arrays import grey_picture
from receiver.worker.h265 import drift
from receiver.worker.h265.background import Change, find_background
from tests.support import h265, rtp, video
from tests.support.h265_worker import ONE_LOST, Worker, block_errors, cut, pictures_of

WIDTH, HEIGHT = 320, 240
COUNT = 36
KEYFRAME = 30
SCENE = video.luma(video.moving_clip(1, WIDTH + 48, HEIGHT)[0]) * 0.3 + 16
THING = video.luma(video.moving_clip(1, 48, 96, seed=1)[0]) * 0.5 + 40
LAST = KEYFRAME - 1


def still(at, luma, chroma):
    pass


def walking_in(at, luma, chroma):
    if (right := 4 * (at - 12)) > 0:
        luma[64:160, max(right - 48, 0) : right] = THING[:, -right:]


def a_faint_patch(at, luma, chroma):
    luma[100:108, 100:108] += 10 * (at > 12)


def a_patch_of_colour(at, luma, chroma):
    chroma[0, 52:56, 52:56] += 30 * (at > 12)


def a_point_of_light(at, luma, chroma):
    luma[103:105, 103:105] += 80 * (at > 12)


def dawn(at, luma, chroma):
    luma += 0.4 * at


def panning(at, luma, chroma):
    luma[:] = SCENE[:, at : at + WIDTH]


@functools.cache
def _source(event=still, noise=5, x265="ref=1"):
    random = np.random.default_rng(0)
    frames = []
    for at in range(COUNT):
        luma, chroma = SCENE[:, :WIDTH].copy(), np.full((2, HEIGHT // 2, WIDTH // 2), 128.0)
        event(at, luma, chroma)
        planes = [luma + random.normal(0, noise, luma.shape), chroma + random.normal(0, noise / 2, chroma.shape)]
        frames.append(np.concatenate(planes, axis=None).clip(0, 255).astype(np.uint8).reshape(-1, WIDTH))
    qp = round(12 + 6 * np.log2(noise))  # so that some of the noise is coded
    return rtp.Clip(*h265.encode(frames, f"qp={qp}:ctu=32:keyint={KEYFRAME}:{x265}"), [])


@functools.cache
def _clip(*args, **options):
    """The pictures, and their undamaged frames."""
    pictures = pictures_of(_source(*args, **options))
    return pictures, [each.frame for each in Worker().play(pictures)]


def _received(pictures, lost=(6, 9), conceal=Conceal.AUTO):
    worker = Worker(conceal)
    return {
        at: (worker.run(each, ONE_LOST) if at - 1 in lost else worker.run(each)).frame
        for at, each in enumerate(pictures)
        if at not in lost
    }


def _error(frame):
    return np.mean((frame.planes[0] - SCENE[:, :WIDTH]) ** 2)


@pytest.mark.parametrize("noise, lost", [(2, (6, 9)), (5, (6, 9)), (10, (6, 9)), (10, (1,))])
def test_it_ends_as_near_the_scene_as_the_sender_s_picture(noise, lost):
    pictures, truth = _clip(noise=noise)
    error = _error(_received(pictures, lost)[LAST])
    assert error < 1.25 * _error(truth[LAST])
    assert error < 0.8 * _error(_received(pictures, lost, Conceal.SLICE_COPY)[LAST])


def test_a_thing_that_walks_in_is_followed():
    pictures, truth = _clip(walking_in)
    frame = _received(pictures)[LAST]
    assert block_errors(frame, truth[LAST])[4:10, 1:5].mean() < 6
    assert np.all(frame.macroblocks[5:9, 2:4] == MacroblockSource.INTACT)
    assert np.mean(frame.macroblocks[:, 8:] == MacroblockSource.SLICE_COPY) > 0.8


@pytest.mark.parametrize(
    "event, plane, place",
    [
        (a_point_of_light, 0, np.s_[103:105, 103:105]),
        (a_faint_patch, 0, np.s_[100:108, 100:108]),
        (a_patch_of_colour, 1, np.s_[52:56, 52:56]),
        (dawn, 0, np.s_[:]),
    ],
)
def test_a_slight_change_comes_through(event, plane, place):
    pictures, truth = _clip(event)
    frame = _received(pictures)[LAST]
    assert np.mean(frame.macroblocks == MacroblockSource.SLICE_COPY) > 0.8
    assert frame.planes[plane][place].mean() == pytest.approx(truth[LAST].planes[plane][place].mean(), abs=2.5)


def test_a_noisy_pan_is_not_held():
    assert _received(_clip(panning)[0])[12].macroblocks.max() == MacroblockSource.INTACT


def test_what_is_overwritten_is_marked(monkeypatch):
    pictures, _ = _clip(walking_in)
    held = _received(pictures[:21])[20]
    worker = Worker()
    for at, each in enumerate(pictures[:20]):
        if at not in (6, 9):
            worker.run(each, ONE_LOST) if at in (7, 10) else worker.run(each)
    monkeypatch.setattr(drift, "hold_background", lambda picture, background: None)
    is_overwritten = block_errors(held, worker.run(pictures[20]).frame) > 0
    assert is_overwritten.mean() > 0.5
    assert np.all(held.macroblocks[is_overwritten] == MacroblockSource.SLICE_COPY)


def test_a_held_frame_is_not_taken_for_freshly_concealed():
    frames = rtp.play([each for each in h265.send(_source()) if each.picture not in (6, 9)]).details
    assert frames[LAST].state == "concealed"
    assert 0 < frames[LAST].damage < 0.5


def test_it_ends_at_a_keyframe():
    pictures, truth = _clip()
    frames = _received(pictures)
    for at in range(KEYFRAME, COUNT):
        assert frames[at].pixels == truth[at].pixels
        assert frames[at].macroblocks.max() == MacroblockSource.INTACT


def test_it_begins_at_a_damaged_keyframe():
    pictures = list(_clip()[0])
    pictures[KEYFRAME] = cut(pictures[KEYFRAME], 0.3)
    assert _error(_received(pictures, ())[COUNT - 1]) < 0.8 * _error(
        _received(pictures, (), Conceal.SLICE_COPY)[COUNT - 1]
    )


def test_damage_that_nothing_predicts_from_leaves_other_pictures_exact():
    pictures, truth = _clip(x265=h265.KINDS["b"])
    frames = _received([cut(each, 0.5) if at == 8 else each for at, each in enumerate(pictures)], ())
    assert [at for at in range(COUNT) if frames[at].pixels != truth[at].pixels] == [8]


def test_a_lost_second_picture_repeats_the_first():
    pictures, truth = _clip()
    worker = Worker()
    worker.run(pictures[0])
    assert worker.run(pictures[2], ONE_LOST).stand_ins[0].pixels == truth[0].pixels


def test_a_few_changes_on_a_screen_are_not_taken_for_noise():
    before, after = grey_picture(HEIGHT, WIDTH), grey_picture(HEIGHT, WIDTH)
    after.luma[32:36, 32:100] += 8
    assert find_background([after, before], Change.over([after, before])) is None


def test_a_step_of_the_exposure_is_not_taken_for_noise():
    before, after = grey_picture(HEIGHT, WIDTH), grey_picture(HEIGHT, WIDTH)
    before.luma[:] = SCENE[:, :WIDTH]
    after.luma[:] = SCENE[:, :WIDTH] * 1.2
    assert find_background([after, before], Change.over([after, before])) is None
