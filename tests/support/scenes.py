"""Small pictures, motion and holes, for the kernels of concealment."""

import numpy as np

from receiver.worker.conceal.arrays import CODED, Picture, no_motion
from receiver.worker.conceal.scene import EMPTY, KNOWN, Scene
from tests.support import video

HEIGHT, WIDTH = 96, 128
SHAPE = (HEIGHT // 16, WIDTH // 16)


def textured():
    flat = video.moving_clip(1, WIDTH, HEIGHT)[0].ravel().copy()
    luma, chroma = np.split(flat, [HEIGHT * WIDTH])
    return Picture(luma.reshape(HEIGHT, WIDTH), *chroma.reshape(2, HEIGHT // 2, WIDTH // 2), HEIGHT, WIDTH)


def copy_of(picture):
    return Picture(*(plane.copy() for plane in picture[:3]), *picture[3:])


def sampled(plane, offset, axis, steps):
    """The plane read `offset` / `steps` pixels further on, by H.264's filters, its edge repeating."""
    whole, part = divmod(offset, steps)
    half, unit = np.array([1, -5, 20, 20, -5, 1]) / 32, np.eye(6)
    taps = [unit[2], (unit[2] + half) / 2, half, (unit[3] + half) / 2][part] if steps == 4 else None
    taps = unit[2] * (1 - part / 8) + unit[3] * part / 8 if taps is None else taps
    places = np.arange(plane.shape[axis]) + whole - 2
    return sum(tap * plane.take(places + at, axis, mode="clip") for at, tap in enumerate(taps))


def moved(picture, across, down):
    planes = zip(picture[:3], (4, 8, 8), strict=True)
    exact = (sampled(sampled(plane, across, 1, steps), down, 0, steps) for plane, steps in planes)
    return Picture(*(np.clip(plane + 0.5, 0, 255).astype(np.uint8) for plane in exact), *picture[3:])


def uniform(across, down):
    motion = no_motion(HEIGHT, WIDTH)
    motion.vectors[:], motion.origins[:] = (across, down), CODED
    return motion


def region(*slices):
    result = np.zeros(SHAPE, np.bool_)
    for each in slices:
        result[each] = True
    return result


def scene_of(picture, past, hole, large=False, **known):
    fields = {name: no_motion(HEIGHT, WIDTH) for name in ("now", "before", "after")}
    facts = {"future": past, "future_share": 0.0, "future_scale": 0.0, "before_scale": 1.0, "after_scale": 1.0}
    holds, trust = np.where(hole, EMPTY, KNOWN).astype(np.uint8), np.zeros((hole.size, 2), np.float32)
    return Scene(picture, holds, trust, past, has_past=True, is_intra=False, is_large=large, **fields | facts | known)
