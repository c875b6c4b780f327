"""MPEG-TS through the commands and the API, from files and from real senders."""

import gzip
import subprocess

import pytest

import rtpmend
from tests.support import h265, receiving, rtp, transport
from tests.support.peers import RTPMEND
from wire import sdp

FILES = {
    "188": lambda source: b"".join(transport.by_libavformat(source)),
    "192": lambda source: b"".join(transport.by_libavformat(source, mpegts_m2ts_mode="1")),
    "204": lambda source: b"".join(each + b"G" * 16 for each in transport.by_libavformat(source)),
    "constant rate": lambda source: b"".join(transport.by_libavformat(source, muxrate="2000000")),
    "cut at the start": lambda source: b"".join(transport.by_libavformat(source))[77:],
    "gzip": lambda source: gzip.compress(b"".join(transport.by_libavformat(source))),
}


def pixels(frames):
    return [b"".join(plane.tobytes() for plane in frame.planes) for frame in frames]


@pytest.mark.parametrize("index, kind", list(enumerate(FILES)))
def test_a_file_is_exact_and_trusted(tmp_path, index, kind):
    source = (rtp, h265)[index % 2].clip("pyramid")
    (tmp_path / "a").write_bytes(FILES[kind](source))
    frames = list(rtpmend.frames(tmp_path / "a"))
    assert pixels(frames) == source.frames
    assert {(each.state, each.inherits_damage, each.time_of_day) for each in frames} == {("intact", False, None)}


def test_programs_are_listed_and_chosen(tmp_path):
    muxer = transport.Muxer()
    for at in range(len(rtp.clip().pictures)):
        muxer.tables({4: [(0x100, 0x1B, b""), (0x101, 0x0F, b"")], 9: [(0x200, 0x24, b"")]})
        muxer.picture(rtp.clip(), at)
        muxer.picture(h265.clip(), at, 0x200)
    (path := tmp_path / "a.ts").write_bytes(b"".join(muxer.packets))
    listed = subprocess.run([*RTPMEND, "receive", "-i", path, "--list-streams"], capture_output=True, text=True)
    assert listed.stdout == "program 4: H.264 on PID 256, AAC on PID 257\nprogram 9: H.265 on PID 512\n"
    assert pixels(rtpmend.frames(path, program=9)) == h265.clip().frames
    with pytest.raises(rtpmend.InputError, match="--program"):
        next(rtpmend.frames(path, stream=2))


@pytest.mark.parametrize("lines, number", [("33", 33), ("98\na=rtpmap:98 MP2T/90000", 98)])
def test_an_sdp_may_describe_it(lines, number):
    assert sdp.read(f"v=0\nm=video 5004 RTP/AVP {lines}".encode()).payload_types == {number}


@pytest.mark.parametrize("muxer, scheme", [("rtp_mpegts", "rtp"), ("mpegts", "udp")])
def test_ffmpeg_sends_it_live(tmp_path, muxer, scheme):
    output = tmp_path / "out.yuv"
    with receiving.Receiver("-i", "udp://127.0.0.1:0", "-o", output, "--frames", "25") as receiver:
        command = receiving.ffmpeg_playing(receiving.write_annex_b(tmp_path))
        subprocess.run([*command, "-f", muxer, f"{scheme}://127.0.0.1:{receiver.port()}"], check=True)
        receiver.finish()
    assert receiving.clip_indexes(output) == list(range(25))
