"""A still scene is kept from sliding after a loss, but what really moves in it is not held."""

import numpy as np

from receiver.worker.conceal.arrays import grey_picture
from receiver.worker.h265 import stillness
from tests.support import h265, rtp, video
from tests.support.h265_worker import ONE_LOST, Worker, block_errors, pictures_of

SCENE = video.luma(video.moving_clip(1, 320, 240)[0])
THING = video.luma(video.moving_clip(1, 64, 64, seed=1)[0])


def _picture(luma):
    picture = grey_picture(*luma.shape)
    picture.luma[:] = luma
    return picture


def _with_thing(left):
    luma = SCENE.copy()
    luma[16:80, left : left + 64] = THING
    return luma


def test_a_patch_that_slid_is_put_back_and_a_thing_that_moved_is_not():
    luma = _with_thing(37)
    luma[160:208, 160:256] = SCENE[161:209, 162:258]
    picture = _picture(luma)
    assert stillness.undo_slides(picture, _picture(_with_thing(32))).sum() == 18
    assert np.array_equal(picture.luma, _with_thing(37))


def test_a_new_scene_ends_it():
    assert stillness.undo_slides(_picture(SCENE[::-1]), _picture(SCENE)) is None


def test_a_thing_that_starts_to_move_after_a_loss_is_followed():
    frames = [np.full((360, 320), 128, np.uint8) for _ in range(14)]
    for at, frame in enumerate(frames):
        frame[:240] = _with_thing(32 + 5 * max(at - 7, 0))
    pictures = pictures_of(rtp.Clip(*h265.encode(frames, "qp=24:ref=1"), []))
    worker = Worker()
    worker.play(pictures[:5])
    worker.run(pictures[6], ONE_LOST)
    assert worker.decoder.checkpoint().sequence.drift
    assert block_errors(worker.play(pictures[7:])[-1].frame, Worker().play(pictures)[-1].frame).max() < 3
