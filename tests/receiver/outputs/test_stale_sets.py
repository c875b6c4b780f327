"""An SDP's parameter sets are for another size than the stream has."""

import av
import pytest

from receiver.outputs.files import false_start
from receiver.outputs.files.false_start import FalseStart
from receiver.outputs.group import Outputs
from receiver.pipeline import settled_start
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import h265, rtp
from tests.support.copies import Run, recorded, without
from tests.support.frames import ENCODED, make_frame
from tests.support.rtp import GOP
from wire.sdp import RecoveryTypes

SIZE, STALE_SIZE = (128, 64), (192, 128)
CODECS = pytest.mark.parametrize("codec", [rtp, h265], ids=["h264", "h265"])


def clip(codec, size=SIZE):
    return codec.clip("one slice", 2 * GOP, size)


def stale_sets(codec):
    is_set = h265.is_set if codec is h265 else lambda nal: nal[0] & 0x1F in (7, 8)
    return tuple(filter(is_set, clip(codec, STALE_SIZE).pictures[0]))


def sizes(path):
    """The header's, and each frame's."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        return [(stream.width, stream.height), *((frame.width, frame.height) for frame in container.decode(stream))]


@CODECS
def test_a_copy_that_could_not_wait_for_a_keyframe_begins_again(tmp_path, monkeypatch, codec):
    monkeypatch.setattr(settled_start, "MAX_WAITING_PICTURES", 2)
    paths = tmp_path / "a.mkv", tmp_path / "a.mp4"
    run = Run(without(codec.send(clip(codec)), 0, 1), paths, parameter_sets=stale_sets(codec))
    assert run.stats.settled_frames["encoded"]
    for path in paths:
        assert set(sizes(path)) == {SIZE} and recorded(path) == clip(codec).frames[GOP:]
    assert set(tmp_path.iterdir()) == set(paths)


@pytest.mark.parametrize("is_noise", [True, False])
def test_only_noise_of_another_size_is_given_up(tmp_path, is_noise):
    paths = [tmp_path / name for name in ("a.y4m", "a.mkv", "a.mp4")]
    with Outputs("cam", list(map(str, paths)), ENCODED, live=False) as outputs:
        for index in range(3):
            outputs.write(make_frame(index, *STALE_SIZE, _may_be_noise=is_noise))
        for index in range(3, 8):
            outputs.write(make_frame(index, *SIZE))
    counts = [8, 5, 5] if is_noise else [8, 8, 8]
    assert list(map(sizes, paths)) == [[SIZE if is_noise else STALE_SIZE] * (1 + count) for count in counts]


@CODECS
@pytest.mark.parametrize("keyframe", ["damaged", "lost"])
def test_a_damaged_start_with_the_streams_own_sets_outlasts_a_change_of_size(tmp_path, monkeypatch, codec, keyframe):
    monkeypatch.setattr(settled_start, "MAX_WAITING_PICTURES", 2)
    first = [each for each in codec.send(clip(codec, STALE_SIZE)) if each.picture < GOP]
    of_keyframe = [each for each in first if each.picture == 0]
    lost = of_keyframe[-1:] if keyframe == "damaged" else of_keyframe[len(stale_sets(codec)) :]
    second = [each.but(picture=each.picture + GOP + 30, ssrc=5) for each in codec.send(clip(codec))]
    Run([each for each in first if each not in lost] + second, [tmp_path / "a.mkv"])
    found = sizes(tmp_path / "a.mkv")[1:]
    assert found.count(STALE_SIZE) >= GOP - 1 and found.count(SIZE) == 2 * GOP


def test_a_long_damaged_start_is_kept():
    start = FalseStart()
    assert not start.ends_with(STALE_SIZE, 0, may_be_noise=True)
    assert not start.ends_with(SIZE, false_start.MAX_SECONDS + 1, may_be_noise=False)


@CODECS
def test_the_same_sdp_in_a_later_session_does_not_replace_the_streams_own_sets(codec):
    intake, pictures = Intake(PipelineSettings(), Stats(), live=True), []
    packets = codec.send(clip(codec))
    for packet, datagram in zip(packets, rtp.datagrams(packets), strict=True):
        if packet.picture in (0, 5) and packet is next(each for each in packets if each.picture == packet.picture):
            intake.describe(frozenset(), stale_sets(codec), RecoveryTypes())
        pictures += intake.push(datagram)
    assert len(pictures) > GOP and len({frozenset(picture.coded.parameter_sets) for picture in pictures}) == 1
