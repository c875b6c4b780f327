"""The kernels of concealment, each against plain numpy or a case whose answer is known by construction."""

import numpy as np
import pytest

from receiver.worker.conceal import candidates, global_motion, lighting, network, published
from receiver.worker.conceal.arrays import MATCHED, Picture, grey_picture, no_motion
from receiver.worker.conceal.fusion import fuse
from receiver.worker.conceal.lanes import LANES
from receiver.worker.conceal.matching import count_moving, match
from receiver.worker.conceal.scene import FEATURES, work_space
from receiver.worker.conceal.scene_cut import is_cut
from receiver.worker.h264.motion_field import MotionField
from tests.support import video
from tests.support.scenes import HEIGHT, WIDTH, copy_of, moved, region, scene_of, textured, uniform
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import SliceParser


def assert_filled(picture, truth, start, hole):
    for plane, true, before, size in zip(picture[:3], truth[:3], start[:3], (16, 8, 8), strict=True):
        inside = hole.repeat(size, 0).repeat(size, 1)
        assert np.abs(plane.astype(int) - true)[inside].max() <= 1
        assert np.array_equal(plane[~inside], before[~inside])


@pytest.mark.parametrize("vector", [(0, 0), (8, -4), (1, 2), (-7, 13), (3, -3), (-900, 2000)])
def test_motion_copy_is_motion_compensation(vector):
    past, hole = textured(), region(np.s_[0, :3], np.s_[3:, 5:])
    start = Picture(*(np.zeros_like(plane) for plane in past[:3]), HEIGHT, WIDTH)
    picture, now = copy_of(start), no_motion(HEIGHT, WIDTH)
    published.motion_copy(picture, past, hole, uniform(*vector), now)
    assert_filled(picture, moved(past, *vector), start, hole)
    assert now.vectors[0, 0].tolist() == list(vector)


@pytest.mark.parametrize("vector", [(0, 0), (12, -8), (6, 2), (-9, 5)])
def test_matching_finds_a_known_motion(vector):
    past, motion, wanted = textured(), no_motion(HEIGHT, WIDTH), region(np.s_[1:-1, 1:-1])
    match(moved(past, *vector), past, wanted, motion, no_motion(HEIGHT, WIDTH))
    assert np.array_equal(motion.origins[::2, ::2], MATCHED * wanted)
    assert np.median(motion.vectors[motion.origins > 0], axis=0).tolist() == list(vector)
    assert np.abs(motion.vectors[motion.origins > 0] - vector).max() <= 2


def preferring(*chosen):
    layers = [np.zeros((inputs + 1, LANES), np.float32) for inputs in (FEATURES, LANES, LANES)]
    layers[-1][-1, list(chosen)] = 30
    return network.from_layers(layers)


def fused(truth, past, hole, weights, large=False, seam=1.0, **known):
    start = copy_of(truth)
    for plane, size in zip(start[:3], (16, 8, 8), strict=True):
        plane[hole.repeat(size, 0).repeat(size, 1)] = 0
    picture = copy_of(start)
    scene = scene_of(picture, past, hole, large, **known)
    work, canvas = work_space(HEIGHT, WIDTH)
    global_motion.summarise(scene, work)
    fuse(scene, work._replace(seam=work.seam * np.float32(seam)), canvas, weights)
    assert not canvas.sums.any() and not canvas.is_painted.any()
    blocks = 4 - 2 * large
    assert np.allclose(np.minimum(work.shares[hole.ravel()].sum(axis=1), blocks), blocks, atol=0.01)
    return picture, start


HOLES = {"band": region(np.s_[2:4]), "corners": region(np.s_[:2, :2], np.s_[-1, -1]), "all": region(np.s_[:])}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("hole", HOLES.values(), ids=HOLES)
@pytest.mark.parametrize(("candidate", "field"), [(candidates.BEFORE, "before"), (candidates.AFTER, "after")])
def test_a_right_candidate_alone_gives_the_true_picture(candidate, field, hole, large):
    past = textured()
    truth = moved(past, 9, -6)
    picture, start = fused(truth, past, hole, preferring(candidate), large, **{field: uniform(9, -6)})
    assert_filled(picture, truth, start, hole)


@pytest.mark.parametrize("candidate", [candidates.BEFORE_CORRECTED, candidates.INTERPOLATED, candidates.NEIGHBOUR])
def test_motion_is_recovered_from_round_the_hole(candidate):
    past, hole = textured(), HOLES["band"]
    truth = moved(past, -5, 8)
    picture, start = fused(truth, past, hole, preferring(candidate), now=uniform(-5, 8), before=uniform(20, 0))
    assert_filled(picture, truth, start, hole)


def test_the_whole_pictures_motion_is_about_the_median_whatever_a_few_blocks_do():
    now, work = uniform(12, -4), work_space(HEIGHT, WIDTH)[0]
    now.vectors[:2] = 300
    global_motion.summarise(scene_of(textured(), textured(), HOLES["band"], now=now, before=uniform(4, 4)), work)
    assert np.allclose(work.common[candidates.TYPICAL], np.median(now.vectors, axis=(0, 1)), atol=1)
    assert np.allclose(work.common[candidates.BEFORE_CHANGE], (8, -8), atol=1)


def test_a_wholly_lost_picture_moves_midway_between_its_neighbours():
    past, sides = textured(), {"before": uniform(4, 8), "after": uniform(12, -8)}
    truth = moved(past, 8, 0)
    for candidate in (candidates.COMMON, candidates.BEFORE_CORRECTED, candidates.AFTER_CORRECTED):
        picture, start = fused(truth, past, HOLES["all"], preferring(candidate), **sides)
        assert_filled(picture, truth, start, HOLES["all"])


def test_a_vector_counts_as_motion_only_where_it_fits_better_than_standing_still():
    past, inside = textured(), region(np.s_[1:5, 1:7])
    assert count_moving(moved(past, 16, 8), past, inside, uniform(16, 8)) == inside.sum()
    assert count_moving(past, past, inside, uniform(16, 8)) == 0


TONE_CURVES = {
    "darker": lambda luma: 0.7 * luma,
    "brighter, and clipped": lambda luma: np.minimum(1.4 * luma, 255),
    "gamma": lambda luma: 255 * (luma / 255) ** 0.8,
}


@pytest.mark.parametrize("curve", TONE_CURVES.values(), ids=TONE_CURVES)
@pytest.mark.parametrize("across", [0, 16])
def test_a_change_of_light_is_found_from_the_top_of_a_picture(curve, across):
    past, none = textured(), no_motion(HEIGHT, WIDTH)
    picture = moved(past, across, 0)
    picture.luma[:] = np.rint(curve(picture.luma))
    found = lighting.change(picture, past, region(np.s_[:3, :7]), none, none)
    assert np.abs(found.applied(past).luma - curve(past.luma)).mean() < 1.5


def test_the_probe_gives_the_median_shift_of_the_macroblocks_that_it_tries():
    past, none = textured(), no_motion(HEIGHT, WIDTH)
    past.luma[:] = np.clip(past.luma, 20, 220)
    picture = past._replace(luma=past.luma - 3)
    picture.luma[:16] += 20
    picture.luma[-16:] -= 10
    assert lighting.probe(picture, past, HOLES["all"], none, none) == (11, -3, 3, 3)
    assert lighting.probe(picture, past, region(), none, none).unexplained == 0


def test_a_change_of_contrast_is_found_though_the_mean_stays():
    past, none = textured(), no_motion(HEIGHT, WIDTH)
    middle = np.median(past.luma)
    picture = past._replace(luma=np.rint(middle + 0.7 * (past.luma - middle)).astype(np.uint8))
    found = lighting.change(picture, past, HOLES["all"], none, none)
    assert (found.applied(past).luma == found.tables[0][past.luma]).all()
    assert np.abs(found.applied(past).luma - picture.luma.astype(int)).mean() < 3


def test_neither_motion_nor_a_cut_is_taken_for_a_change_of_light():
    past, none = textured(), no_motion(HEIGHT, WIDTH)
    other = past._replace(luma=past.luma[::-1, ::-1].copy())
    for picture in (past, moved(past, 10, -6), other):
        assert lighting.change(picture, past, HOLES["all"], none, none) is None


@pytest.mark.parametrize(("height", "width"), [(144, 176), (1088, 1920)])
def test_a_cut_is_found_at_any_size(height, width):
    random, none = np.random.default_rng(0), no_motion(height, width)
    one, other = grey_picture(height, width), grey_picture(height, width)
    for picture in (one, other):
        picture.luma[:] = random.integers(30, 220, (height // 4, width // 4)).repeat(4, 0).repeat(4, 1)
    known = np.ones((height // 16, width // 16), np.bool_)
    known[height // 32 :] = False
    assert is_cut(one, other, known, none, none)
    assert not is_cut(one, one, known, none, none)


def test_two_candidates_of_equal_weight_give_their_mean():
    past, hole = textured(), HOLES["band"]
    mean = Picture(
        *((a // 2 + b // 2 + (a & b & 1)) for a, b in zip(past[:3], moved(past, 16, 0)[:3], strict=True)), HEIGHT, WIDTH
    )
    picture, start = fused(
        mean, past, hole, preferring(candidates.STILL, candidates.BEFORE), seam=0, before=uniform(16, 0)
    )
    assert_filled(picture, mean, start, hole)


def test_a_b_picture_is_predicted_from_both_sides():
    past, hole = textured(), region(np.s_[2:4, 2:6])
    truth, future = moved(past, 8, 0), moved(past, 16, 0)
    sides = {"future": future, "future_share": 0.5, "future_scale": -1.0, "before": uniform(16, 0), "before_scale": 0.5}
    picture, start = fused(truth, past, hole, preferring(candidates.BEFORE), **sides)
    assert_filled(picture, truth, start, hole)


@pytest.mark.parametrize("axis", [0, 1])
def test_spatial_interpolation_carries_a_ramp_across_the_hole(axis):
    places = (np.indices((HEIGHT // n, WIDTH // n), np.uint8)[axis] * n for n in (1, 2, 2))
    truth = Picture(*(each + level for each, level in zip(places, (0, 10, 90), strict=True)), HEIGHT, WIDTH)
    hole = region(np.s_[:, 2:4]) if axis else HOLES["band"]
    picture, start = fused(truth, textured(), hole, preferring(candidates.SPATIAL), seam=0)
    assert_filled(picture, truth, start, hole)


@pytest.mark.parametrize("turns", range(4))
def test_a_change_of_level_is_carried_over_each_seam_and_fades(turns):
    past = Picture(*(plane // 2 for plane in textured()[:3]), HEIGHT, WIDTH)
    rises = (40, 20, 60)
    truth = Picture(*(plane + rise for plane, rise in zip(past[:3], rises, strict=True)), HEIGHT, WIDTH)
    picture, _ = fused(truth, past, region(np.s_[1:-1, 1:-1]), preferring(candidates.STILL))
    shares = work_space(HEIGHT, WIDTH)[0].seam.sum(axis=0)
    for plane, before, rise, size in zip(picture[:3], past[:3], rises, (16, 8, 8), strict=True):
        added = np.rot90(plane.astype(int) - before, turns)[size : 3 * size, 5 * size // 2]
        assert np.abs(added[:size] - rise * shares[:: 16 // size]).max() <= 1
        assert not added[size:].any()


def test_the_fitted_network_rejects_a_stale_copy_by_the_holes_edges():
    past, hole = textured(), HOLES["band"]
    truth = moved(past, 14, 6)
    picture, _ = fused(truth, past, hole, network.read("fusion"), now=uniform(14, 6), before=uniform(0, 0))
    assert video.psnr(picture.luma[32:64], truth.luma[32:64]) > video.psnr(past.luma[32:64], truth.luma[32:64]) + 15


def test_a_pictures_motion_is_read_from_the_slices_that_are_wanted():
    base = textured()
    frames = [np.concatenate([p.ravel() for p in moved(base, 8 * n, 0)[:3]]).reshape(-1, WIDTH) for n in range(2)]
    (first, slices), _ = video.encode(frames, x264="qp=20:slices=3")
    sets = ParameterSets(first)
    field = MotionField(SliceParser(sets.sps[0]), sets, [(16 * at, 16, data) for at, data in enumerate(slices)])
    motion = field.read(region(np.s_[3, 4]))
    assert np.flatnonzero(motion.origins.any(axis=1)).tolist() == [4, 5, 6, 7]
    assert np.median(motion.vectors[motion.origins > 0], axis=0).tolist() == [8, 0]
    assert not motion.origins[6:, 10:].any()
