"""H.265 is recorded and served again as it came, with mended frames encoded in between."""

import socket

import pytest

from tests.support import copies, h265, rtp
from tests.support.copies import Run, closeness, inexact, recorded, without
from tests.support.rtp import GOP, Sent


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
@pytest.mark.parametrize("kind", ["references", "open gop", "leading"])
def test_copying_resumes_at_the_next_random_access_picture(tmp_path, kind, suffix):
    source, path = h265.clip(kind), tmp_path / f"a.{suffix}"
    run = Run(without(h265.send(source), source.shown.index(GOP + 4)), [path], decodes=True)
    frames = recorded(path)
    wrong = inexact(frames, source.frames)
    assert GOP + 4 in wrong and set(wrong) <= set(range(GOP, 2 * GOP))
    assert closeness(frames, run.shown) > 35
    assert 0 < run.stats.settled_frames["encoded"] <= GOP


def test_a_clean_stream_is_copied_without_decoding(tmp_path):
    source = h265.clip("open gop")
    run = Run(h265.send(source), [tmp_path / "a.mp4"])
    assert recorded(tmp_path / "a.mp4") == source.frames and not run.had_worker


def test_a_change_of_codec_begins_a_new_file(tmp_path):
    first, second = h265.clip("b"), copies.clip()
    later = [p.but(picture=p.picture + 38, timestamp=p.timestamp + 38 * rtp.STEP) for p in rtp.send(second)]
    Run(rtp.renumbered(h265.send(first) + later), [tmp_path / "a.mkv"])
    assert (recorded(tmp_path / "a.mkv"), recorded(tmp_path / "a-00001.mkv")) == (first.frames, second.frames)


def test_a_copy_over_rtp_says_its_codec_in_the_sdp(tmp_path):
    source = h265.clip("one slice", GOP + 2)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as player:
        player.bind(("127.0.0.1", 0))
        Run(h265.send(source), [f"rtp://127.0.0.1:{player.getsockname()[1]}?copy=1&sdp={tmp_path}/a.sdp"])
        player.setblocking(False)
        packets = []
        with pytest.raises(BlockingIOError):
            while True:
                packets.append(Sent(len(packets), player.recv(2000), raw=True))
    assert "H265/90000" in (tmp_path / "a.sdp").read_text()
    rtp.play(packets).is_exactly(source)
