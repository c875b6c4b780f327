"""MCB, SMCB and SDMCB against cases worked by hand, and against the definition written out in numpy."""

import itertools

import numpy as np
import pytest

from receiver.worker.conceal import sdmcb
from tests.support import video

NEIGHBOURS = ((-1, 0), (0, 1), (1, 0), (0, -1))


def steps(picture, y, x):
    """North, east, south and west; repeating the edge makes a step across it 0."""
    padded = np.pad(picture.astype(int), 1, mode="edge")[y : y + 18, x : x + 18]
    down, across = np.diff(padded[:, 1:-1], axis=0), np.diff(padded[1:-1], axis=1)
    return np.array([down[0], across[:, -1], down[-1], across[:, 0]])


def reference_mcb(picture, previous, reach):
    height, width = picture.shape
    sides = np.zeros((height // 16, width // 16, 4), int)
    for y, x in itertools.product(range(0, height, 16), range(0, width, 16)):
        block = picture[y : y + 16, x : x + 16].astype(int)
        _, _, top, left = min(
            (np.abs(block - previous[v : v + 16, u : u + 16]).sum(), (v - y) ** 2 + (u - x) ** 2, v, u)
            for v in range(max(y - reach, 0), min(y + reach, height - 16) + 1)
            for u in range(max(x - reach, 0), min(x + reach, width - 16) + 1)
        )
        inner = np.array([y > 0, x + 16 < width, y + 16 < height, x > 0])
        sides[y // 16, x // 16] = np.abs(steps(picture, y, x) - steps(previous, top, left)).sum(axis=1) * inner
    return sides


def reference_sdmcb(sides, threshold):
    sides, first = sides.copy(), sides.sum(axis=2)
    for block in sorted(np.ndindex(first.shape), key=lambda each: -first[each]):
        sums = sides.sum(axis=2)
        for side, step in enumerate(NEIGHBOURS if first[block] > threshold else ()):
            other = tuple(np.add(block, step))
            if sides[block][side] and sides[other][(side + 2) % 4]:
                loser, its_side = (block, side) if sums[block] < sums[other] else (other, (side + 2) % 4)
                sides[loser][its_side] = 0
    return sides.sum(axis=2)


def flat_with(*blocks):
    picture = np.full((48, 64), 100, np.uint8)
    for row, column, value in blocks:
        picture[16 * row : 16 * row + 16, 16 * column : 16 * column + 16] = value
    return picture


def test_one_bright_block_scores_four_borders_and_each_neighbour_one():
    border = 16 * 100
    assert sdmcb.smcb(flat_with((1, 1, 200)), flat_with()).tolist() == [
        [0, border, 0, 0],
        [border, 4 * border, border, 0],
        [0, border, 0, 0],
    ]


def test_above_the_threshold_it_alone_is_charged():
    scores = sdmcb.sdmcb(flat_with((1, 1, 200)), flat_with())
    assert scores[1, 1] == scores.sum() == 6400


def test_at_the_threshold_nothing_is_moved():
    assert sdmcb.sdmcb(flat_with((1, 1, 200)), flat_with(), threshold=6400).sum() == 2 * 6400


def test_sides_on_the_pictures_edge_score_nothing():
    assert sdmcb.mcb(flat_with((0, 0, 200)), flat_with())[0, 0].tolist() == [0, 1600, 1600, 0]


def test_on_a_tie_the_neighbour_loses_the_border():
    sides = np.array([[[0, 900, 0, 0], [0, 0, 0, 900]]], np.int32)
    assert sdmcb.distribute(sides, threshold=100).tolist() == [[900, 0]]


def test_moved_content_scores_nothing_where_its_match_is_inside_the_picture():
    scene = np.random.default_rng(0).integers(0, 256, (100, 100), np.uint8)
    assert not sdmcb.smcb(scene[3:83, 5:85], scene[:80, :80])[1:-1, 1:-1].any()


def pairs():
    random = np.random.default_rng(1)
    before, after = (video.luma(frame).copy() for frame in video.moving_clip(4, 96, 64)[::3])
    after[16:48, 32:64] = random.integers(0, 256, (2, 2)).repeat(16, 0).repeat(16, 1)
    yield pytest.param(after, before, id="damaged clip")
    yield pytest.param(*random.integers(0, 256, (2, 48, 80), np.uint8), id="noise")
    yield pytest.param(*(255 * random.integers(0, 2, (2, 6, 8), np.uint8)).repeat(8, 1).repeat(8, 2), id="ties")
    yield pytest.param(*random.integers(0, 256, (2, 16, 16), np.uint8), id="one block")


@pytest.mark.parametrize(("picture", "previous"), list(pairs()))
@pytest.mark.parametrize("reach", [0, 5, 16])
def test_equals_the_definition(picture, previous, reach):
    sides = reference_mcb(picture, previous, reach)
    assert np.array_equal(sdmcb.mcb(picture, previous, reach), sides)
    assert np.array_equal(sdmcb.smcb(picture, previous, reach), sides.sum(axis=2))
    for threshold in (0, 900, 5000):
        assert np.array_equal(sdmcb.sdmcb(picture, previous, reach, threshold), reference_sdmcb(sides, threshold))


def test_pictures_of_two_sizes_are_refused():
    with pytest.raises(ValueError, match="size"):
        sdmcb.smcb(np.zeros((32, 32), np.uint8), np.zeros((16, 32), np.uint8))
