"""Cut slices, lost slices and lost pictures."""

from dataclasses import replace

import numpy as np
import pytest

from receiver.codecs.coded import Span
from receiver.frame import MacroblockSource
from receiver.sandbox.messages import Seed, Status, Trait
from receiver.settings import Conceal
from tests.support import h264, h265, rtp, video
from tests.support.h265_worker import ONE_LOST, Worker, block_errors, coded_pictures, cut, pictures_of, with_slices

SIZE = (176, 144)
UNFILTERED = "no-deblock=1:sao=0"  # so that what is right is exact, up to the hole's edge


def _clip(kind="one slice", x265="", pixel_format="yuv420p", size=SIZE):
    return pictures_of(h265.clip(kind, 16, size, x265, pixel_format))


def _truth(pictures):
    return [each.frame for each in Worker().play(pictures)]


def _after(pictures, conceal=Conceal.AUTO):
    worker = Worker(conceal)
    worker.play(pictures)
    return worker


@pytest.mark.parametrize("at", [0, 3], ids=["intra", "predicted"])
@pytest.mark.parametrize("x265", ["ctu=16", "ctu=64", "ctu=32:wpp=1:pools=1"])
def test_what_is_kept_of_a_cut_slice_is_right_and_grows_with_it(x265, at):
    pictures = _clip(x265=f"{x265}:{UNFILTERED}")
    truth = _truth(pictures)[at]
    kept = []
    for share in (0.3, 0.5, 0.7, 0.9):
        frame = _after(pictures[:at]).run(cut(pictures[at], share)).frame
        is_kept = frame.macroblocks == MacroblockSource.INTACT
        assert not block_errors(frame, truth)[is_kept].any()
        kept.append(is_kept.mean())
    assert kept == sorted(kept) and kept[0] > 0.05 and 0.6 < kept[-1] < 1


def test_a_picture_that_lacks_only_its_last_byte_is_not_called_intact():
    pictures = _clip()
    data = pictures[1].slices[0].data
    assert _after(pictures[:1]).run(cut(pictures[1], 1 - 1 / len(data))).frame.macroblocks.any()


def test_a_picture_that_only_seemed_to_lack_its_end_is_intact():
    pictures = _clip()
    frame = _after(pictures[:1]).run(with_slices(pictures[1], pictures[1].slices)).frame
    assert not frame.macroblocks.any() and frame.pixels == _truth(pictures)[1].pixels


@pytest.mark.parametrize("is_known", [True, False], ids=["after a gap", "with nothing to show it"])
@pytest.mark.parametrize("lost", range(3))
@pytest.mark.parametrize("at", [1, 9], ids=["in a new buffer", "in a used one"])
def test_the_slices_round_a_lost_one_are_exact(at, lost, is_known):
    pictures = _clip("slices", f"slices=3:{UNFILTERED}")
    slices = [each for index, each in enumerate(pictures[at].slices) if index != lost]
    flawed = with_slices(pictures[at], slices) if is_known else replace(pictures[at], slices=slices)
    frame = _after(pictures[:at]).run(flawed).frame
    is_concealed = frame.macroblocks > MacroblockSource.REPAIRED
    assert (
        is_concealed.all(axis=1).tolist() == is_concealed.any(axis=1).tolist() == [row // 3 == lost for row in range(9)]
    )
    truth = _truth(pictures)
    errors = block_errors(frame, truth[at])
    assert not errors[~is_concealed].any()
    assert errors[is_concealed].mean() < 0.7 * block_errors(truth[at - 1], truth[at])[is_concealed].mean()


@pytest.mark.parametrize("name", ["tiles.h265", "dep_slices.h265"])
def test_a_cut_among_tiles_or_dependent_segments(name):
    picture = coded_pictures(h264.read_stream(f"streams/h265/{name}"))[0]
    frame = Worker().run(cut(picture, 0.6, len(picture.slices) // 2)).frame
    errors = block_errors(frame, _truth([picture])[0])
    is_kept = frame.macroblocks[: errors.shape[0], : errors.shape[1]] == MacroblockSource.INTACT
    assert 0.3 < is_kept.mean() < 1 and errors[is_kept].max() < 3


@pytest.mark.parametrize(
    ("pixel_format", "size"), [("yuv420p", SIZE), ("yuv420p", (168, 136)), ("yuv420p10le", SIZE), ("yuv444p", SIZE)]
)
def test_a_lost_picture_is_moved_on_and_later_ones_predict_from_that(pixel_format, size):
    pictures = _clip(pixel_format=pixel_format, size=size)
    truth = _truth(pictures)
    moved = _after(pictures[:5]).run(pictures[6], ONE_LOST)
    copied = _after(pictures[:5], Conceal.SLICE_COPY).run(pictures[6], ONE_LOST)
    (stand_in,) = moved.stand_ins
    assert stand_in.macroblocks.min() > MacroblockSource.DAMAGED and not copied.stand_ins
    assert block_errors(stand_in, truth[5]).mean() < 0.5 * block_errors(truth[4], truth[5]).mean()
    assert block_errors(moved.frame, truth[6]).mean() < 0.5 * block_errors(copied.frame, truth[6]).mean()


def test_stand_ins_carry_vectors(monkeypatch):
    pictures = _clip()
    truth = _truth(pictures)

    def error_after(lost):
        worker = _after(pictures[:lost])
        worker.run(pictures[lost + 1], ONE_LOST)
        return block_errors(worker.play(pictures[lost + 2 : lost + 5])[-1].frame, truth[lost + 4]).mean()

    def error():
        return sum(map(error_after, (4, 5, 6)))

    with_vectors = error()
    monkeypatch.setattr("receiver.worker.h265.concealer._JITTER", 10_000)
    assert with_vectors < 0.8 * error()


@pytest.mark.parametrize("lost", range(6, 9))
def test_each_b_picture_of_a_pyramid_gets_a_stand_in_at_its_own_time(lost):
    pictures = _clip("pyramid", "keyint=30")
    truth = _truth(pictures)
    (stand_in,) = _after(pictures[:lost]).run(pictures[lost + 1], ONE_LOST).stand_ins
    assert np.argmin([block_errors(stand_in, each).mean() for each in truth]) == lost


def test_after_a_lost_keyframe_time_goes_on_and_no_reference_is_vouched_for():
    pictures = _clip()
    worker = Worker()
    last = worker.play(pictures[:12])[-1]
    result = worker.run(pictures[13], ONE_LOST)
    assert result.reply.traits == Trait.RESETS_ORDER | Trait.MADE_UP_REFERENCES
    assert (result.reply.order, len(result.stand_ins)) == (last.reply.order + 2, 1)
    truth = _truth(pictures)
    assert block_errors(result.frame, truth[13]).mean() < 0.5 * block_errors(truth[11], truth[13]).mean()


def test_a_new_worker_starts_from_the_last_frame_or_else_from_grey():
    pictures = _clip(x265="temporal-mvp=0")
    truth = _truth(pictures)
    seeded = Worker()
    layout = _after(pictures[:1]).layout
    for plane, pixels in zip(seeded.memory.slot(9, layout).planes, truth[4].planes, strict=True):
        plane[:] = pixels
    results = [seeded.run(pictures[5], seed=Seed(9, layout)), Worker().run(pictures[5])]
    assert all(each.reply.traits & Trait.MADE_UP_REFERENCES for each in results)
    assert results[0].frame.pixels == truth[5].pixels
    assert abs(np.median(results[1].frame.planes[0]) - 128) < 3


def _flipped(picture, start, flip):
    data = bytearray(picture.slices[0].data)
    data[flip] ^= 0x10
    return with_slices(picture, [picture.slices[0]._replace(data=bytes(data), spans=(Span(start, len(data), 1, ()),))])


@pytest.mark.parametrize("mode", Conceal)
def test_in_every_mode_what_precedes_a_damaged_packet_is_kept_and_every_run_is_the_same(mode):
    pictures = _clip(x265=UNFILTERED)
    size = len(pictures[3].slices[0].data)
    damaged = _flipped(pictures[3], size // 2, 3 * size // 4)
    first, second = (_after(pictures[:3], mode).play([damaged, *pictures[4:7]]) for _ in range(2))
    assert [each.frame.pixels for each in first] == [each.frame.pixels for each in second]
    is_kept = first[0].frame.macroblocks == MacroblockSource.INTACT
    assert 0.2 < is_kept.mean() < 0.8 and not block_errors(first[0].frame, _truth(pictures)[3])[is_kept].any()


def test_what_precedes_the_flip_in_a_damaged_packet_is_kept_but_not_called_intact():
    pictures = _clip(x265=UNFILTERED)
    damaged = _flipped(pictures[12], 0, len(pictures[12].slices[0].data) // 2)
    frame = _after(pictures[:12]).run(damaged).frame
    is_kept = frame.macroblocks == MacroblockSource.DAMAGED
    assert frame.macroblocks.min() == MacroblockSource.DAMAGED and 0.3 < is_kept.mean() < 0.6
    assert block_errors(frame, _truth(pictures)[12])[is_kept].mean() < 1


def test_a_picture_whose_damaged_header_does_not_fit_in_counts_as_lost():
    pictures = _clip()
    worker = _after(pictures[:3])
    assert worker.run(_flipped(pictures[9], 0, 20)).reply.status == Status.UNUSABLE
    assert len(worker.run(pictures[4]).stand_ins) == 1


def test_a_picture_lost_just_after_a_cut_takes_no_motion_from_across_it():
    before, after = (video.moving_clip(1, 320, 240, seed=seed)[0] for seed in (0, 1))
    pictures = pictures_of(rtp.Clip(*h265.encode([before] * 4 + [after] * 4, "qp=24:ref=1"), []))
    worker = Worker()
    truth = worker.play(pictures[:5])[-1].frame
    assert block_errors(worker.run(pictures[6], ONE_LOST).stand_ins[0], truth).mean() < 4
