"""MPEG-TS through the commands and the API, from files and from real senders."""

import gzip
import re
import socket
import subprocess

import pytest

import rtpmend
from tests.support import captures, h265, receiving, rtp, transport
from tests.support.mediamtx import rtsp_server
from tests.support.peers import RTPMEND
from tests.support.ports import free_port
from wire import sdp
from wire.rtsp.messages import interleave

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


def test_the_link_damages_a_capture_of_bare_mpeg_ts(tmp_path):
    flow = transport.timed(transport.in_sevens(transport.by_libavformat(rtp.clip())), 1.3)
    clean = captures.write(tmp_path / "a.pcap", [(each, captures.TARGET) for each in flow])
    command = [*RTPMEND, "link", "--input", clean, "--output", tmp_path / "b.pcap", "--loss", "20%", "--seed", "1"]
    subprocess.run(command, check=True)
    assert "concealed" in {frame.state for frame in rtpmend.frames(tmp_path / "b.pcap")}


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


def publish(connection, url):
    """Neither FFmpeg nor the GStreamer plug-ins at hand can publish MPEG-TS by RTSP."""
    body = "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\nm=video 0 RTP/AVP 33\r\na=control:video\r\n"
    requests = [
        (f"ANNOUNCE {url}", f"Content-Type: application/sdp\r\nContent-Length: {len(body)}\r\n\r\n{body}"),
        (f"SETUP {url}/video", "Transport: RTP/AVP/TCP;unicast;interleaved=0-1;mode=record\r\n\r\n"),
        (f"RECORD {url}", "\r\n"),
    ]
    session = ""
    with connection.makefile() as replies:
        for number, (start, rest) in enumerate(requests):
            connection.sendall(f"{start} RTSP/1.0\r\nCSeq: {number}\r\n{session}{rest}".encode())
            reply = "".join(iter(lambda: replies.readline().strip(), ""))
            assert reply.startswith("RTSP/1.0 200"), reply
            if found := re.search(r"Session: [0-9a-f]{32}", reply):
                session = found[0] + "\r\n"


def test_it_is_played_from_an_rtsp_server(tmp_path):
    source, port, output = h265.clip("pyramid", size=(176, 144)), free_port(), tmp_path / "out.yuv"
    url = f"rtsp://127.0.0.1:{port}/live"
    with (
        rtsp_server(tmp_path, port, "basic", "tcp", "readTimeout: 1h\npaths: {all_others: {}}") as server,
        socket.create_connection(("127.0.0.1", port)) as connection,
    ):
        publish(connection, url)
        with receiving.Receiver("-i", url, "--rtsp-transport", "tcp", "-o", output, "--frames", "30") as receiver:
            server.expect("is reading")
            receiver.expect("playing")
            for each in transport.timed(transport.in_sevens(transport.by_libavformat(source)), 1, in_rtp=True):
                connection.sendall(interleave(0, each.payload))
            receiver.finish()
    assert output.read_bytes() == b"".join(source.frames[:30])
