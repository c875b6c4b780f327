"""Recordings hold the sender's own pictures, and mended frames only where those cannot be had."""

import itertools
from fractions import Fraction
from operator import attrgetter

import av
import numpy as np
import pytest

from receiver.pipeline import lazy_decoding, settled, settled_start
from sender.encoder import SLICE_GROUPS, Encoder, EncoderSettings
from tests.support import h264, players, rtp, video
from tests.support.copies import SIZE, Run, clip, closeness, inexact, recorded, without
from tests.support.frames import read_video
from tests.support.rtp import GOP, send
from tests.support.web import chromium

CLOSE = 40  # dB


@pytest.fixture
def paths(tmp_path):
    return tmp_path / "a.mp4", tmp_path / "a.mkv"


def joined(source, first):
    """As with an SDP: the parameter sets are known, but the first pictures were sent before we listened."""
    return without(send(source), *range(first)), tuple(source.pictures[0][:2])


def check_times(path, count):
    assert [round(30 * frame.time, 1) for frame in read_video(path)] == list(range(count))
    with av.open(str(path)) as container:
        packets = [packet for packet in container.demux() if packet.dts is not None]
    assert all(earlier.dts < later.dts <= later.pts for earlier, later in itertools.pairwise(packets))


@pytest.mark.parametrize("kind", rtp.KINDS)
def test_a_clean_stream_is_copied_and_nothing_is_decoded(paths, kind):
    source = clip(kind)
    run = Run(send(source), paths)
    for path in paths:
        assert recorded(path) == source.frames
        check_times(path, 4 * GOP)
    assert not run.had_worker and not run.had_shown_worker and run.shown == [None] * 4 * GOP
    assert not any(run.stats.stages["decode"].counts)
    assert run.stats.frames["intact"] == run.stats.settled_frames["copied"] == 4 * GOP


@pytest.mark.parametrize(
    ("kind", "lost", "stretch"),
    [
        ("one slice", [17], range(17, 24)),
        ("one slice", [23], range(23, 24)),
        ("one slice", [12], range(12, 24)),
        ("one slice", range(5, 30), range(5, 36)),
        ("b", [16], range(16, 24)),  # a P picture, and so the two B pictures before it
        ("b", [18], range(16, 24)),  # the second of those
        ("pyramid", [18], range(17, 24)),
        ("open gop", [16], range(16, 24)),
        ("mbaff", [17], range(17, 24)),
        ("4:4:4", [17], range(17, 24)),
    ],
)
def test_only_the_damaged_stretch_is_encoded(paths, kind, lost, stretch):
    source = clip(kind)
    run = Run(without(send(source), *lost), paths, decodes=True)
    for path in paths:
        frames = recorded(path)
        assert inexact(frames, source.frames) == list(stretch)
        assert closeness(frames, run.shown) > CLOSE
        check_times(path, 4 * GOP)
    assert run.stats.settled_frames == {"copied": 4 * GOP - len(stretch), "encoded": len(stretch)}


@pytest.mark.parametrize("kind", ["slices", "pyramid", "open gop", "refresh"])
@pytest.mark.parametrize("link", [{"loss": 0.02}, {"ber": 1e-4}], ids=["loss", "flips"])
def test_any_damage_gives_the_frames_and_counts_of_a_stream_that_is_all_decoded(tmp_path, kind, link):
    source = clip(kind, 10 * GOP)
    packets = rtp.damaged(send(source), 3, **link)
    lazy, whole = Run(packets, [tmp_path / "a.mkv"], heal=0.15), rtp.play_capture(packets, heal=0.15)
    assert (lazy.stats.frames, lazy.stats.packets) == (whole.stats.frames, whole.stats.packets)
    assert lazy.stats.macroblocks[0] == whole.stats.macroblocks[0]
    assert len(recorded(tmp_path / "a.mkv")) == len(whole.frames)
    assert closeness(recorded(tmp_path / "a.mkv"), whole.frames) > 30
    assert any(lazy.shown) and ("ber" in link or None in lazy.shown[2 * GOP :])


@pytest.mark.parametrize("x264", ["", "cabac=0:8x8dct=0", "bframes=2:b-adapt=0"])
def test_intra_refresh_is_copied_again_from_the_next_recovery_point(paths, x264):
    source = clip("refresh", 6 * GOP, x264=x264)
    run = Run(without(send(source), 17), paths, decodes=True)
    assert run.stats.settled_frames["encoded"] < GOP
    for path in paths:
        frames = recorded(path)
        assert frames[:15] == source.frames[:15] and closeness(frames[4 * GOP :], source.frames[4 * GOP :]) > 55
        assert closeness(frames, run.shown) > 36


def test_an_open_group_with_a_pyramid_is_copied_again_from_its_intra_picture(paths):
    source = clip("open gop", 6 * GOP, x264="bframes=3:b-pyramid=normal:ref=3")
    Run(without(send(source), 13), paths)
    assert recorded(paths[0])[2 * GOP :] == source.frames[2 * GOP :]
    assert len(players.ffmpeg(paths[0], *SIZE)) == 6 * GOP


@pytest.mark.parametrize("kind", ["one slice", "pyramid", "open gop"])
def test_a_recording_begins_at_the_first_keyframe(paths, kind):
    source = clip(kind)
    packets, sets = joined(source, 3)
    Run(packets, paths, parameter_sets=sets)
    assert recorded(paths[0]) == source.frames[GOP:]


def test_a_picture_that_is_healed_too_late_to_be_shown_is_copied_with_no_second_worker(paths):
    source = clip("pyramid")
    packets = sorted(
        (each.but(picture=26) if each.picture == 17 else each for each in send(source)), key=attrgetter("picture")
    )
    run = Run(packets, paths, latency=0)
    assert run.stats.frames["intact"] < 4 * GOP
    assert recorded(paths[0]) == source.frames and not run.had_worker


def test_a_recording_begins_when_the_first_refresh_is_complete(paths):
    source = clip("refresh", 6 * GOP)
    packets, sets = joined(source, 3)
    Run(packets, paths, parameter_sets=sets)
    frames = recorded(paths[0])
    assert 4 * GOP <= len(frames) < 5 * GOP
    assert closeness(frames, source.frames[-len(frames) :]) > 36


@pytest.mark.parametrize("wait", [0.5, 10])
def test_with_no_keyframe_the_mended_frames_are_recorded(paths, monkeypatch, caplog, wait):
    monkeypatch.setattr(settled_start, "MAX_WAIT_SECONDS", wait)
    packets, sets = joined(clip(x264="keyint=500"), 3)
    run = Run(packets, paths, decodes=True, parameter_sets=sets)
    assert closeness(recorded(paths[0]), run.shown) > CLOSE and "no keyframe" in caplog.text


def test_damage_long_after_the_only_keyframe_is_mended(paths, monkeypatch):
    monkeypatch.setattr(lazy_decoding, "MAX_KEPT_PICTURES", 10)
    source = clip(x264="keyint=500")
    run = Run(without(send(source), 40), paths)
    assert run.shown == [None] * 10 + source.frames[10:40] + run.shown[40:]
    assert inexact(recorded(paths[0]), source.frames) == list(range(40, 48))
    assert closeness(recorded(paths[0])[40:], run.shown[40:]) > CLOSE


def test_once_the_shown_stream_finds_damage_that_no_packet_shows_the_copy_is_checked_too(paths):
    source = clip(count=6 * GOP)
    cut = [
        [*nals[:-1], nals[-1][:8] + b"\xff" * 9] if at in (5, 53) else nals for at, nals in enumerate(source.pictures)
    ]
    run = Run(send(source._replace(pictures=cut)), paths, decodes=True)
    assert run.stats.frames["concealed"] == 2
    assert closeness(recorded(paths[0])[GOP:], run.shown[GOP:]) > CLOSE and run.stats.settled_frames["encoded"] >= 7


@pytest.mark.parametrize("kind", ["one slice", "pyramid", "open gop", "refresh"])
def test_each_segment_plays_by_itself(tmp_path, kind):
    source = clip(kind, 10 * GOP)
    Run(send(source), [tmp_path / "a.mp4"], segment=1.0)
    segments = [recorded(path) for path in sorted(tmp_path.iterdir())]
    assert len(segments) in (3, 4) and all(30 <= len(each) < 30 + 2 * GOP for each in segments[:-1])
    assert closeness(itertools.chain(*segments), source.frames) > (36 if kind in ("open gop", "refresh") else 70)


def test_a_segment_ends_even_if_no_keyframe_comes(tmp_path, monkeypatch):
    monkeypatch.setattr(settled, "MAX_KEYFRAME_WAIT_SECONDS", 0.2)
    source = clip(x264="keyint=500")
    Run(send(source), [tmp_path / "a.mkv"], segment=1.0)
    first, second = (recorded(path) for path in sorted(tmp_path.iterdir()))
    assert first == source.frames[: len(first)] and closeness(second, source.frames[len(first) :]) > CLOSE


def test_a_new_size_begins_a_segment_and_is_otherwise_copied_into_the_one_file(tmp_path):
    source = clip(count=GOP) + clip("pyramid", GOP, (96, 64))
    Run(send(source), [tmp_path / "a.mkv"])
    Run(send(source), [tmp_path / "b.mkv"], segment=60)
    assert recorded(tmp_path / "a.mkv") == source.frames
    assert [recorded(path) for path in sorted(tmp_path.glob("b-*"))] == [source.frames[:GOP], source.frames[GOP:]]


def test_a_restart_and_new_parameter_sets_are_copied(paths):
    first, second = clip("b", GOP), clip("slices", GOP, x264="qp=35")
    again = [each.but(ssrc=9, seq=each.seq + 900, picture=each.picture + 90) for each in send(second)]
    Run(send(first) + again, paths)
    for path in paths:
        assert recorded(path) == first.frames + second.frames


@pytest.mark.parametrize("frames", [15, 17])
def test_a_frame_limit_is_kept_even_among_b_pictures(paths, frames):
    source = clip("pyramid")
    Run(send(source), paths, frames=frames)
    assert recorded(paths[0])[:13] == source.frames[:13]
    assert closeness(recorded(paths[0]), source.frames[:frames]) > CLOSE


def test_slice_groups_are_encoded_since_players_cannot_decode_them(paths):
    encoder = Encoder(EncoderSettings(slice_groups=next(iter(SLICE_GROUPS))), 176, 144, Fraction(30))
    pictures = [encoder.encode(av.VideoFrame.from_ndarray(each, "yuv420p")).nals for each in video.moving_clip(6)]
    run = Run(send(rtp.Clip(pictures, range(6), [])), paths)
    assert run.stats.settled_frames == {"copied": 0, "encoded": 6}
    assert closeness(recorded(paths[0]), rtp.decode(h264.flattened(h264.joined(pictures)))) > CLOSE


def test_ten_bits_stay_ten_bits_through_a_mended_stretch(paths):
    source = clip("10-bit")
    Run(without(send(source), 17), paths)
    assert inexact(recorded(paths[0]), source.frames) == list(range(17, 24))
    assert {frame.format.name for frame in read_video(paths[0])} == {"yuv420p10le"}


@pytest.fixture(scope="module")
def page():
    with chromium() as browser:
        yield browser.new_page()


SPLICED = {
    "b pictures": lambda: without(send(clip("pyramid")), 18),
    "open groups": lambda: without(send(clip("open gop")), 16),
    "intra refresh": lambda: without(send(clip("refresh")), 17),
    "a new size": lambda: without(send(clip(count=2 * GOP) + clip("b", 2 * GOP, (96, 64))), 17),
}


@pytest.mark.parametrize("name", SPLICED)
def test_ffmpeg_gstreamer_and_chromium_play_across_the_splices(paths, page, name):
    Run(SPLICED[name](), paths)
    indexes = [26, 20] if name == "open groups" else [40, 20]  # Chromium cannot seek to a sender's open group
    for path in paths:
        expected = np.array([video.luma(each.to_ndarray(width=64, height=48)) for each in read_video(path)])
        assert len(expected) == 4 * GOP
        for play in (players.ffmpeg, players.gstreamer):
            assert min(itertools.starmap(video.psnr, zip(play(path, *SIZE), expected, strict=True))) > 33
        for index, picture in zip(indexes, players.chromium(page, path, *SIZE, indexes), strict=True):
            assert np.argmax([video.psnr(picture, each) for each in expected]) == index
