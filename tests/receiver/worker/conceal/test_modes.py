"""Each mode of concealment, through the whole pipeline."""

import numpy as np
import pytest

from receiver.frame import FrameState, MacroblockSource
from receiver.settings import Conceal, Repair
from receiver.worker.conceal import sdmcb
from tests.support import rtp, video

HIT = 5  # a P picture
BAND = np.s_[48:96]  # its second slice of three
WHOLE = rtp.fitting(10_000)


def lumas(frames, size=(176, 144)):
    return [np.frombuffer(frame, np.uint8)[: size[0] * size[1]].reshape(size[::-1]) for frame in frames]


def play(packets, mode, size=(176, 144)):
    played = rtp.play(packets, conceal=Conceal(mode), repair=Repair.OFF)
    return lumas(played.frames, size), played.details


def mean_psnr(frames, truth):
    return np.mean([min(video.psnr(*pair), 50) for pair in zip(frames, truth, strict=True)])


def with_second_slice(change, source):
    packets = rtp.send(source, WHOLE)
    at = [index for index, packet in enumerate(packets) if packet.picture == HIT][1]
    return packets[:at] + change(packets[at]) + packets[at + 1 :]


def lost(_):
    return []


def burst(packet):
    start = 8 * (12 + len(packet.payload) // 2)
    return [packet.but(flips=(start, start + 3, start + 4, start + 9))]


def test_slice_copy_takes_the_same_place_of_the_picture_before():
    frames, details = play(with_second_slice(lost, rtp.clip()), "slice-copy")
    assert np.array_equal(frames[HIT][BAND], frames[HIT - 1][BAND])
    assert np.array_equal(frames[HIT][:44], lumas(rtp.clip().frames)[HIT][:44])
    assert details[HIT].state == FrameState.CONCEALED
    assert details[HIT].macroblocks[:, 0].tolist() == [0] * 3 + [MacroblockSource.SLICE_COPY] * 3 + [0] * 3


def test_a_concealed_picture_changes_the_pictures_predicted_from_it():
    packets, truth = with_second_slice(lost, rtp.clip()), lumas(rtp.clip().frames)
    copied, _ = play(packets, "slice-copy")
    mended, details = play(packets, "auto")
    for later in range(HIT + 1, rtp.GOP):
        assert (details[later].state, details[later].inherits_damage) == (FrameState.INTACT, True)
        assert video.psnr(mended[later], truth[later]) > video.psnr(copied[later], truth[later]) + 2
    assert np.array_equal(mended[rtp.GOP :], truth[rtp.GOP :])


@pytest.mark.parametrize(("mode", "change"), [("drop", lost), ("drop", burst), ("keep", burst)])
def test_drop_and_keep_are_libavcodec(mode, change):
    source = rtp.clip()
    packets = with_second_slice(change, source)
    pictures = [[] for _ in source.pictures]
    for packet, datagram in zip(packets, rtp.datagrams(packets), strict=True):
        pictures[packet.picture] += [datagram.payload[12:]] if mode == "keep" or not packet.flips else []
    assert np.array_equal(play(packets, mode)[0], lumas(rtp.decode(pictures)))


def test_freeze_holds_the_last_good_picture_until_the_next():
    frames, details = play(with_second_slice(burst, rtp.clip()), "freeze")
    truth = lumas(rtp.clip().frames)
    assert np.array_equal(frames, truth[:HIT] + [truth[HIT - 1]] * (rtp.GOP - HIT) + truth[rtp.GOP :])
    assert {each.state for each in details[HIT : rtp.GOP]} == {FrameState.FROZEN}


@pytest.mark.parametrize("kind", ["slices", "small slices"])
@pytest.mark.parametrize("mode", ["sdmcb", "sdmcb-frame"])
def test_the_published_modes_choose_as_the_definition_says(mode, kind):
    packets = with_second_slice(burst, rtp.clip(kind))
    (*_, previous, damaged), copied = play(packets, "keep")[0][: HIT + 1], play(packets, "slice-copy")[0][HIT]
    of_damaged, of_copied = sdmcb.sdmcb(damaged, previous), sdmcb.sdmcb(copied, previous)
    choice = (
        np.full(of_damaged.shape, of_damaged.sum() < of_copied.sum()) if "frame" in mode else of_damaged < of_copied
    )
    assert not np.array_equal(damaged, copied)
    assert np.array_equal(play(packets, mode)[0][HIT], np.where(choice.repeat(16, 0).repeat(16, 1), damaged, copied))


@pytest.mark.parametrize("kind", ["slices", "one slice", "small slices", "b", "all intra", "refresh"])
@pytest.mark.parametrize("damage", [{"ber": 1e-4}, {"ber": 1e-3, "burst": 24}, {"loss": 0.1}], ids=str)
def test_auto_beats_both_of_libavcodecs_ways(kind, damage):
    source = rtp.clip(kind)
    packets, truth = rtp.damaged(rtp.send(source), 1, **damage), lumas(source.frames)
    scores = {mode: mean_psnr(play(packets, mode)[0], truth) for mode in ("auto", "keep", "drop")}
    assert scores["auto"] > max(scores["keep"], scores["drop"]) + 0.5


def test_auto_beats_libavcodec_in_a_large_picture():
    size = (960, 544)
    source = rtp.clip("slices", 8, size)
    packets, truth = rtp.damaged(rtp.send(source), 1, ber=2e-5, loss=0.02), lumas(source.frames, size)
    scores = {mode: mean_psnr(play(packets, mode, size)[0], truth) for mode in ("auto", "keep", "drop")}
    assert scores["auto"] > max(scores["keep"], scores["drop"]) + 1


def test_what_precedes_the_damage_is_kept():
    source = rtp.clip("one slice")
    packets = rtp.send(source, WHOLE)
    at = max(index for index, packet in enumerate(packets) if packet.picture == rtp.GOP)
    start = 8 * (len(packets[at].payload) * 3 // 4)
    packets[at] = packets[at].but(flips=tuple(range(start, start + 24, 2)))
    frames, details = play(packets, "auto")
    assert np.array_equal(frames[rtp.GOP][:64], lumas(source.frames)[rtp.GOP][:64])
    assert (details[rtp.GOP].macroblocks[:4] == MacroblockSource.DAMAGED).all()


def test_the_part_of_a_fragmented_slice_before_a_gap_is_exact():
    source = rtp.clip("one slice")
    packets = rtp.send(source, rtp.fitting(300))
    del packets[max(index for index, packet in enumerate(packets) if packet.picture == rtp.GOP) - 2]
    frames, details = play(packets, "auto")
    rows = int(np.argmax(details[rtp.GOP].macroblocks.any(axis=1)))
    assert rows >= 4
    assert np.array_equal(frames[rtp.GOP][: 16 * rows - 4], lumas(source.frames)[rtp.GOP][: 16 * rows - 4])


def test_a_lost_picture_moves_on_and_is_predicted_from():
    source = rtp.clip()
    packets, truth = [each for each in rtp.send(source) if each.picture != HIT], lumas(source.frames)
    (mended, details), (repeated, _) = play(packets, "auto"), play(packets, "drop")
    assert details[HIT].state == FrameState.LOST
    for index in (HIT, HIT + 3):
        assert video.psnr(mended[index], truth[index]) > video.psnr(repeated[index], truth[index]) + 3


def test_a_hole_in_the_first_picture_is_filled_from_round_it():
    source = rtp.clip("small slices")
    packets = rtp.send(source, WHOLE)
    del packets[12]
    frames, details = play(packets, "auto")
    hole = details[0].macroblocks > 0
    assert set(details[0].macroblocks[hole]) <= {MacroblockSource.SPATIAL, MacroblockSource.DECODER_GUESS}
    inside, truth = hole.repeat(16, 0).repeat(16, 1), lumas(source.frames)[0]
    assert video.psnr(frames[0][inside], truth[inside]) > video.psnr(np.full(inside.sum(), 128), truth[inside])


def test_damage_that_no_checksum_shows_is_found_by_decoding():
    played = rtp.play(with_second_slice(burst, rtp.clip()), checksum=False)
    assert played.details[HIT].state == FrameState.CONCEALED
    assert played.details[HIT].macroblocks.any(axis=1).tolist() == [False] * 3 + [True] * 3 + [False] * 3


def test_a_link_that_hides_its_damage_is_mended_nearly_as_well():
    source = rtp.clip()
    packets = [
        each.but(flips=tuple(bit for bit in each.flips if bit > 200))
        for each in rtp.damaged(rtp.send(source, WHOLE), 2, ber=1e-4)
    ]
    hidden, truth = lumas(rtp.play(packets, checksum=False).frames), lumas(source.frames)
    shown, kept = (mean_psnr(play(packets, mode)[0], truth) for mode in ("auto", "keep"))
    assert mean_psnr(hidden, truth) > kept + 0.7 * (shown - kept)
