"""`Frame.damage`, against the true error of clips that its network was not fitted on."""

import numpy as np
import pytest

from receiver.pipeline.offline import Pipeline
from receiver.settings import Conceal, PipelineSettings
from receiver.timing import damage_clues, damage_model, luma_samples
from tests.support import h265, rtp
from tools.fit import damage, damage_learning, damage_samples, learning
from tools.fit.damage_corpus import Run

COUNT, SIZE = 40, (96, 64)


def clip(codec, kind="slices", keyint=20):
    if codec == "hevc":
        source = h265.clip(kind, COUNT, SIZE, f"keyint={keyint}")
        return source, h265.send(source, h265.fitting(60))
    source = rtp.clip(kind, COUNT, SIZE, f"keyint={keyint}")
    return source, rtp.send(source, rtp.fitting(60))


def without(packets, *pictures):
    return [each for each in packets if each.picture not in pictures]


def frames_of(packets, **settings):
    frames = []
    with Pipeline(PipelineSettings(**settings), lambda frame: frames.append(frame.detached())) as pipeline:
        for datagram in rtp.datagrams(packets):
            pipeline.push(datagram)
        pipeline.finish()
    for frame in frames:
        is_trusted = frame.state in ("intact", "repaired") and not frame.inherits_damage
        assert 0 <= frame.damage <= 1 and (frame.damage == 0) == is_trusted
    return frames


def damage_of(packets, **settings):
    return [frame.damage for frame in frames_of(packets, **settings)]


def truth_of(packets):
    return {frame.index: frame.planes[0] for frame in frames_of(packets)}


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_it_lasts_from_a_loss_to_the_keyframe_and_is_greater_for_a_greater_loss(codec):
    _, packets = clip(codec)
    last = [each for each in packets if each.picture == 8][-1]
    small = damage_of([each for each in packets if each is not last])
    large = damage_of(without(packets, 8, 9, 10, 11, 12))
    for each in (small, large):
        assert [index for index, value in enumerate(each) if value] == list(range(8, 20))
    assert min(large[12:20]) > 2 * max(small)


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_a_healed_loss_leaves_nothing_behind(codec):
    _, packets = clip(codec, keyint=100)
    last = [each for each in packets if each.picture == 12][-1]
    rest = [each for each in packets if each is not last]
    late = sorted((p.but(picture=16) if p.picture in (8, 9, 10) else p for p in rest), key=lambda p: p.picture)
    healed, never_late = damage_of(late, latency=0), damage_of(rest, latency=0)
    assert healed[14] > 2 * never_late[14]
    assert healed[18:] == pytest.approx(never_late[18:], rel=0.1)


def test_intra_refresh_wears_it_down():
    values = [each for each in damage_of(without(clip("h264", "refresh", keyint=12)[1], 14)) if each]
    assert len(values) > 12 and values[-1] < 0.6 * values[1]


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_a_b_picture_adds_nothing_to_those_after_it(codec):
    source, packets = clip(codec, "b", keyint=100)
    is_b = [place < max(source.shown[: at + 1]) for at, place in enumerate(source.shown)]
    reference = next(at for at in range(6, COUNT) if not is_b[at])
    b = next(at for at in range(15, COUNT) if is_b[at])
    one, both = damage_of(without(packets, reference)), damage_of(without(packets, reference, b))
    assert both[source.shown[b]] > one[source.shown[b]]
    assert both[-10:] == pytest.approx(one[-10:], rel=0.1)


def test_a_frozen_frame_gets_worse_as_the_scene_moves_on():
    values = damage_of(without(clip("h264")[1], 8), conceal=Conceal.FREEZE)
    assert values[12] > values[9] > values[8] > 0


def test_ten_bits_read_like_eight():
    eight, ten = (damage_of(without(clip("h264", kind)[1], 8, 9))[12] for kind in ("one slice", "10-bit"))
    assert 0.5 < ten / eight < 2


def test_it_ranks_frames_as_their_true_error_does():
    scored = []
    for codec, kind in [("h264", "slices"), ("h264", "one slice"), ("hevc", "slices")]:
        packets = clip(codec, kind)[1]
        truth = truth_of(packets)
        for seed, loss in enumerate((0.01, 0.08)):
            arrived = [each for each in packets if not each.picture]
            arrived += rtp.damaged([each for each in packets if each.picture], seed, loss=loss)
            for frame in frames_of(arrived):
                if error := np.square(frame.planes[0] - truth[frame.index].astype(float)).mean():
                    scored.append(damage_samples.Scored(frame.damage, error, frame.state))
    assert len(scored) > 100 and damage.correlation(scored) > 0.7


def test_clean_frames_are_not_measured(monkeypatch):
    monkeypatch.setattr(luma_samples.Luma, "of", None)
    monkeypatch.setattr(damage_clues.Clues, "inputs", None)
    assert damage_of(clip("h264")[1]) == [0] * COUNT


def test_the_fitting_follows_the_model_and_its_gradient_is_right():
    packets = clip("h264", "pyramid")[1]
    first = packets[0].timestamp
    packets = [each.but(timestamp=(each.timestamp - first) % 2**32) for each in packets]
    arrived = without(packets, 5)
    run = Run(fault="loss", conceal=Conceal.AUTO, datagrams=list(rtp.datagrams(arrived)))
    runs = damage_learning.Runs([damage_samples.graph(run, truth_of(packets))])
    outputs = learning.forward(damage_model.layers(), runs.inputs.astype(float))[-1]
    fitted = [damage_model.damage_of(each) for each in runs.estimates(outputs)[0, 1:][~np.isnan(runs.errors[0])]]
    shown = [frame.damage for frame in frames_of(arrived) if frame.damage and frame.state != "frozen"]
    assert sorted(fitted) == pytest.approx(sorted(shown), abs=2e-4)
    step = np.random.default_rng(0).normal(0, 1e-5, outputs.shape)
    loss, gradient = runs.loss(outputs)
    assert runs.loss(outputs + step)[0] - loss == pytest.approx((gradient * step).sum(), rel=0.01)
