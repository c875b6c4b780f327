"""The kernels that judge a damaged slice, each against plain numpy."""

import numpy as np
import pytest

from receiver.codecs.coded import Span
from receiver.worker.conceal import blockiness, network, onset, sdmcb
from receiver.worker.conceal.scene import DOUBTFUL
from receiver.worker.conceal.stretch import Coding, Stretch
from receiver.worker.h264.repair.exposure import exposure_of
from tests.support import video
from tests.support.scenes import SHAPE, WIDTH, moved, region, scene_of, textured, uniform
from wire.h264.macroblocks.kinds import Kind
from wire.h264.parameter_sets import ParameterSets
from wire.h264.parser import SliceParser


def measured(scene, addresses):
    table, sides = np.zeros((len(addresses), blockiness.MEASURES), np.float32), np.zeros((*SHAPE, 4), np.int32)
    blockiness.measure(scene.picture, scene.past, scene.holds, scene.now, scene.before, addresses, table, sides)
    return table, sides


def test_the_measures_of_a_macroblock_equal_their_definitions():
    past, row, column = textured(), 2, 3
    picture = moved(past, 8, 0)
    block = picture.luma[32:48, 48:64]
    block += 3
    picture.cb[16:24, 24:32] += 2
    picture.cr[16:24, 24:32] -= 5
    scene = scene_of(picture, past, region(np.s_[row + 1, column]), now=uniform(8, 0), before=uniform(2, 1))
    [table], sides = measured(scene, np.array([row * SHAPE[1] + column], np.int32))
    luma, cb, cr = (plane.astype(int) for plane in picture[:3])
    expected = {
        blockiness.MISMATCH: 3,
        blockiness.BRIGHTER: 3,
        blockiness.MISMATCH_ABOVE: 0,
        blockiness.CHROMA_MISMATCH: 7,
        blockiness.CHROMA_SHIFT: 7,
        blockiness.VECTOR_CHANGE: 7,
        blockiness.STILL_MISMATCH: np.abs(block.astype(int) - past.luma[32:48, 48:64]).mean(),
        blockiness.TEXTURE: np.abs(np.diff(block.astype(int), axis=0)).mean(),
    }
    for side, line, inwards in ((sdmcb.NORTH, 32, 1), (sdmcb.EAST, 63, -1), (sdmcb.WEST, 48, 1)):
        lines = luma[:, 48:64] if side == sdmcb.NORTH else luma[32:48].T
        steps = np.abs(np.diff(lines[[line + inwards * at for at in (1, 0, -1, -2)]], axis=0)).mean(axis=1)
        expected[blockiness.STEP + side] = steps[1]
        expected[blockiness.SLOPE + side] = (steps[0] + steps[2]) / 2
        chroma = (plane[:, 24:32] if side == sdmcb.NORTH else plane[16:24].T for plane in (cb, cr))
        steps = (np.abs(lines[line // 2] - lines[line // 2 - inwards]).mean() for lines in chroma)
        expected[blockiness.CHROMA_STEP + side] = sum(steps)
    assert {name: table[name] for name in expected} == pytest.approx(expected, abs=1e-3)
    assert sides[0, column].tolist() == (sdmcb.mcb(picture.luma, past.luma)[row, column] * [1, 1, 0, 1]).tolist()


def test_the_features_of_a_stretch_equal_their_definitions():
    random = np.random.default_rng(0)
    past = textured()
    picture = moved(past, 8, 0)
    picture.luma[32:48, 32:96] = random.integers(0, 256, (16, 64))
    addresses = np.arange(11, 29, dtype=np.int32)
    scene = scene_of(picture, past, region())
    scene.holds.put(addresses, DOUBTFUL)
    coding = np.hstack([random.integers(0, 50_000, (18, 10)), random.integers(0, 2, (18, 6))]).astype(np.float32)
    coding[:, 3:5] = random.integers(-20, 20, (18, 2))
    stretch = Stretch(addresses, coding, 27, True, False, True, False, True, is_spared=False)

    pixels, sides = measured(scene, addresses)
    charged = sdmcb.distribute(sides, 900).ravel()[addresses - SHAPE[1]]
    assert (charged != sides.sum(axis=2).ravel()[addresses - SHAPE[1]]).any()
    place = np.arange(18)
    running = [*pixels.T[[blockiness.MISMATCH, blockiness.MCB, blockiness.CHROMA_MISMATCH]], coding[:, 0]]
    sizes = [charged / 16, *np.cumsum(running, axis=1) / (place + 1), *coding.T[:2], coding[:, 2] / 8]
    sizes += [18 - place, place, *np.abs(coding.T[3:10])]
    expected = np.zeros((19, onset.FEATURES))
    expected[:18, :53] = np.hstack([np.log1p(pixels) / 2, np.log1p(sizes).T / 3, coding[:, 10:]])
    expected[:, -9:-1] = 1, 0, 1, 0, 1, 1, 27 / 30, np.log1p(18) / 3
    expected[18, -1] = 1
    assert np.allclose(onset.features(scene, stretch), expected, atol=1e-3)


def test_trust_is_the_chance_that_the_onset_comes_later():
    weights = network.read("onset")
    table = np.random.default_rng(1).uniform(0, 0.5, (30, onset.FEATURES)).astype(np.float32)
    values = table
    for layer in weights[:3]:
        values = (scores := values @ layer[:-1] + layer[-1]).clip(0)
    odds = np.cumsum(scores[::-1, 0])[::-1] + scores[:, 1]
    chances = np.exp(odds - odds.max())
    expected = np.column_stack([1 - np.cumsum(chances / chances.sum()), (1 + np.tanh(scores[:, 2] / 2)) / 2])
    assert np.allclose(onset.trust(weights, table), expected[:-1], atol=1e-4)


@pytest.mark.parametrize("claimed", [30, 48])
def test_a_slices_exposure_follows_from_the_parsers_records(claimed):
    base = textured()
    frames = [np.concatenate([p.ravel() for p in moved(base, 9 * n, 0)[:3]]).reshape(-1, WIDTH) for n in range(2)]
    frames[1][32:48, 32:64] = 255 * (np.indices((16, 32)).sum(axis=0) % 5 == 0)
    (first, [data]), _ = video.encode(frames, x264="crf=20:scenecut=0")
    sets = ParameterSets(first)
    parser, header = SliceParser(sets.sps[0]), sets.header(data)
    verdict = parser.parse(data, header)
    parser.escapes = np.array([9, len(data) // 3], np.int32)
    spans = tuple(Span(len(data) * at // 8, len(data) * (at + 2) // 8, None, ()) for at in (1, 5))
    addresses, safe, table = exposure_of(parser, verdict, spans, (np.arange(48) >= claimed).view(np.uint8))

    records = parser.macroblocks[:claimed]
    starts, ends = parser.escaped_bits(records["start_bit"]), parser.escaped_bits(records["end_bit"])
    assert addresses.tolist() == list(range(claimed))
    assert 0 < safe == np.count_nonzero(ends <= 8 * spans[0].start) < claimed
    kinds = records["kind"]
    expected = Coding(
        bits=records["end_bit"] - records["start_bit"],
        exposed_bits=sum(np.maximum(np.minimum(ends, 8 * b) - np.maximum(starts, 8 * a), 0) for a, b, *_ in spans),
        bits_to_failure=np.maximum(verdict.bit - starts, 0),
        qp_delta=records["qp_delta"],
        qp_offset=records["qp"] - header.qp,
        **{name: records[name] for name in ("coefficients", "level_sum", "level_max", "mvd_sum", "empty_blocks")},
        is_inferred=kinds <= Kind.DIRECT,
        has_one_vector=kinds == Kind.INTER_16X16,
        has_many_vectors=kinds == Kind.INTER_8X8,
        is_intra=kinds >= Kind.I4X4,
        is_intra_16x16=kinds == Kind.I16X16,
        has_chroma_residual=records["cbp"] > 15,
    )
    assert np.array_equal(table.T, expected)
