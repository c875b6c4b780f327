"""`rtpmend send --output`."""

import io
import logging
import subprocess
import time

import numpy as np
import pytest

import rtpmend
from rtpmend.cli import running, send
from sender import network
from tests.support import video
from tests.support.peers import RTPMEND
from tests.support.sending import read_clip, write_clip
from tests.support.waiting import PATIENCE
from wire import fec, rtcp, rtp, sdp
from wire.capture.reader import CaptureReader
from wire.errors import InputError


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return write_clip(tmp_path_factory.mktemp("clip") / "clip.mkv", video.moving_clip(6))


@pytest.fixture
def run(monkeypatch, tmp_path):
    """In this process, where it is seen to open no socket."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(running, "start", lambda: None)
    monkeypatch.setattr(network, "udp_socket", None)
    return lambda *arguments: send.command.main(list(map(str, arguments)), standalone_mode=False)


def read(data):
    """The video, the repair packets and the RTCP, each as (datagram, target)."""
    found = list(CaptureReader(io.BytesIO(data)))
    repairs = [each for each in found if fec.is_repair(each[0].payload)]
    reports = [each for each in found if rtp.is_rtcp(each[0].payload) and each not in repairs]
    return [each for each in found if each not in reports + repairs], repairs, reports


def test_hours_of_sending_are_written_at_once_with_their_times(run, clip, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    started = time.time()
    flags = "--fps", "1/1000", "--fec", "15%", "--rtcp", "next", "--to", "[::1]:6000", "--sdp", "a.sdp"
    run(clip, "--output", "a.pcap", *flags)
    media, repairs, reports = read((tmp_path / "a.pcap").read_bytes())
    origin = media[0][0].arrival
    assert started - 0.001 <= origin <= time.time()
    ends = [each.arrival - origin for each, _ in media if rtp.parse(each.payload).marker]
    assert ends == pytest.approx([1000 * index for index in range(6)], abs=0.01)
    assert any(0.09 < each.arrival - origin < 0.6 for each, _ in repairs)  # they cover the first pause
    assert ({target for _, target in media}, {target for _, target in reports}) == ({("::1", 6000)}, {("::1", 6001)})
    first_timestamp = rtp.parse(media[0][0].payload).timestamp
    for each, _ in reports:
        ticks = (rtcp.parse(each.payload)[0].rtp_timestamp - first_timestamp) % 2**32
        assert ticks / rtp.CLOCK_RATE == pytest.approx(each.arrival - origin, abs=0.001)
    assert isinstance(rtcp.parse(reports[-1][0].payload)[-1], rtcp.Goodbye)
    assert sdp.read((tmp_path / "a.sdp").read_bytes()).port == 6000 and "wrote 6 frames" in caplog.text


@pytest.mark.parametrize("flags", [["--copy"], ["--codec", "h265"]], ids=["copy", "h265"])
def test_the_receiver_plays_it(run, clip, flags):
    run(clip, "-o", "a.pcap", "--loop", "--frames", 9, *flags)
    frames = list(rtpmend.frames("a.pcap"))
    assert [(each.state, each.inherits_damage) for each in frames] == [("intact", False)] * 9
    assert np.diff([each.time for each in frames]) == pytest.approx(1 / 30, abs=0.001)
    psnr = video.psnr(frames[5].planes[0], video.luma(read_clip(clip)[5]))
    assert psnr > (60 if "--copy" in flags else 28)


def test_standard_output_holds_only_the_capture(clip):
    command = [*RTPMEND, "send", clip, "--output", "-"]
    media, _, _ = read(subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE).stdout)
    assert sum(rtp.parse(each.payload).marker for each, _ in media) == 6
    assert {target for _, target in media} == {("127.0.0.1", 5004)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["scene", "--frames", 1], "old.pcap exists"),
        (["scene", "--overwrite"], "never ends"),
        (["lavfi:testsrc2", "--overwrite"], "never ends"),
        (["absent.mp4", "--overwrite"], "No such file"),
        (["old.pcap", "--overwrite"], "is also the source"),
    ],
)
def test_bad_input_leaves_an_old_file_alone(run, tmp_path, arguments, cause):
    (tmp_path / "old.pcap").write_text("old")
    with pytest.raises(InputError, match=cause):
        run(*arguments, "--output", "old.pcap")
    assert (tmp_path / "old.pcap").read_text() == "old"
