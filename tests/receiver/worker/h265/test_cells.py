"""The kernels behind a noisy background, against plain references."""

import numpy as np
import pytest

from receiver.worker.conceal.arrays import Picture
from receiver.worker.h265 import cells, damping
from tests.support import video

HEIGHT, WIDTH = 48, 80
SCALES = (1, 2, 2)
NOISE = 9.001


def _picture(seed, is_extreme=False):
    """Its rows are longer than it is wide."""
    random = np.random.default_rng(seed)
    planes = [random.integers(0, 256, (HEIGHT // scale, WIDTH // scale + 16), np.uint8) for scale in SCALES]
    return Picture(*(each // 128 * 255 if is_extreme else each for each in planes), HEIGHT, WIDTH)


def _planes(picture):
    return [plane[:, : WIDTH // scale].astype(float) for plane, scale in zip(picture, SCALES, strict=False)]


def _blocks(array, size):
    return array.reshape(len(array) // size, size, -1, size).swapaxes(1, 2).reshape(len(array) // size, -1, size**2)


def _enlarged(array, size):
    return array.repeat(size, axis=0).repeat(size, axis=1)


@pytest.mark.parametrize("is_extreme", [False, True])
def test_cells_and_their_deviations(is_extreme):
    one, other = _picture(0, is_extreme), _picture(1, is_extreme)
    expected = []
    for found, first, second, scale in zip(cells.cells_of(one), _planes(one), _planes(other), SCALES, strict=True):
        assert np.array_equal(found, _blocks(first, 4).mean(axis=2))
        expected.append(_blocks(_blocks(first - second, 4).mean(axis=2), 4 // scale).std(axis=2))
    assert np.allclose(cells.deviations(cells.cells_of(one), cells.cells_of(other)), np.max(expected, axis=0))


def test_a_shift_share_is_that_of_a_least_squares_fit():
    one, other = cells.luma_cells(_picture(0)), cells.luma_cells(_picture(1))
    blocks = [_blocks(each, 4)[:3, 1:4] for each in (one - other, *np.gradient((one + other) / 2))]
    change, *slopes = ((each - each.mean(axis=2, keepdims=True)).ravel() for each in blocks)
    _, (left,), *_ = np.linalg.lstsq(np.transpose(slopes), change)
    assert cells.shift_shares(one, other)[1, 2] == pytest.approx(1 - left / (change @ change), rel=0.01)


def test_noise_has_no_shift_share_and_a_slow_pan_has():
    scene = video.luma(video.moving_clip(1, 336, 240)[0]).astype(float)
    random = np.random.default_rng(0)

    def seen(shift):
        luma = (1 - shift) * scene[:, :320] + shift * scene[:, 1:321] + random.normal(0, 5, (240, 320))
        return cells.means(luma.clip(0, 255).astype(np.uint8), 240, 320)

    assert np.median(cells.shift_shares(seen(0), seen(0))) < 0.03
    assert np.median(cells.shift_shares(seen(0), seen(0.5))) > 0.2


@pytest.mark.parametrize("is_extreme", [False, True])
def test_damping(is_extreme):
    picture, anchor, base, before = (_picture(seed, is_extreme) for seed in (0, 1, 2, 0))
    region, slid = np.random.default_rng(3).random((2, HEIGHT // 16, WIDTH // 16)) < 0.6
    changes = cells.Cells._make(a - b for a, b in zip(cells.cells_of(picture), cells.cells_of(base), strict=True))
    damping.damp(picture, region, slid=slid, anchor=anchor, base=base, changes=changes, noise=NOISE)
    for index, scale in enumerate(SCALES):
        found, anchored, based, was = (_planes(each)[index] for each in (picture, anchor, base, before))
        mean = _enlarged(_blocks(changes[index], 4 // scale).mean(axis=2), 4 // scale)
        whole = _enlarged(np.where(abs(changes[index] - mean) > damping.REAL_CELL * NOISE, changes[index], mean), 4)
        change = was - based
        is_real = (abs(change) > damping.REAL_SAMPLE * NOISE) & ~_enlarged(slid, 16 // scale)
        kept = np.where(is_real, change, whole + damping.KEPT * (change - whole))
        expected = (anchored + kept).clip(0, 255)
        assert abs(found - np.where(_enlarged(region, 16 // scale), expected, was)).max() < 0.501
        assert np.array_equal(picture[index][:, WIDTH // scale :], before[index][:, WIDTH // scale :])
