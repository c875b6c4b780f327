"""The kernels that keep the map of a picture's holes, against plain numpy."""

import numpy as np

from receiver.worker.conceal import holes
from receiver.worker.conceal.regions import grown
from receiver.worker.conceal.scene import DOUBTFUL, EMPTY, KNOWN
from tests.support.scenes import SHAPE, region, scene_of, textured, uniform


def some_holds(random):
    return random.choice([KNOWN, DOUBTFUL, EMPTY], SHAPE, p=[0.7, 0.2, 0.1]).astype(np.uint8)


def test_the_hole_and_its_surroundings_are_found_from_the_sources():
    expected = some_holds(np.random.default_rng(0))
    holds, known, around = np.zeros((3, *SHAPE), np.uint8)
    holes.find(255 - expected, np.arange(256, dtype=np.uint8)[None, ::-1].copy(), holds, known, around)
    assert np.array_equal(holds, expected)
    assert np.array_equal(known, expected == KNOWN)
    assert np.array_equal(around, grown(expected != KNOWN))


def test_trusted_macroblocks_leave_the_hole_and_keep_their_vectors():
    random = np.random.default_rng(1)
    scene = scene_of(textured(), textured(), region(), now=uniform(4, 4))
    scene.holds[:] = some_holds(random)
    scene.trust[:, 0] = random.choice([0.5, 0.95], scene.holds.size)
    hole = (scene.holds == EMPTY) | (scene.holds == DOUBTFUL) & (scene.trust[:, 0].reshape(SHAPE) < holes.TRUSTED)
    edge = np.zeros(SHAPE, np.uint8)
    assert holes.settle(scene, edge) == (hole.sum(), (scene.holds == EMPTY).sum())
    assert np.array_equal(scene.holds != KNOWN, hole)
    assert np.array_equal(edge, grown(hole) & ~hole)
    assert np.array_equal(scene.now.origins == 0, hole.repeat(2, 0).repeat(2, 1))


def test_a_macroblock_is_named_after_the_source_with_the_most_weight():
    random = np.random.default_rng(2)
    holds, shares = some_holds(random), random.random((np.prod(SHAPE), 16), np.float32)
    candidates_of = np.equal.outer(np.arange(4), np.arange(16) % 4).astype(np.float32)
    shares[:8] = np.nan
    sources = np.full(SHAPE, 99, np.uint8)
    holes.name_sources(holds, shares, candidates_of, 3, np.array([[10, 11, 12, 13]], np.uint8), sources)
    chosen = np.argmax(shares @ candidates_of.T, axis=1).reshape(SHAPE)
    chosen[0] = 3
    assert np.array_equal(sources, np.select([holds == KNOWN, holds == DOUBTFUL], [99, chosen + 10], chosen))
