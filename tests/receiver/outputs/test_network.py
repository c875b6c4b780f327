import re
import socket
import subprocess
import time
from fractions import Fraction
from itertools import pairwise
from types import SimpleNamespace

import pytest

from receiver.outputs.encoder import LiveEncoder
from receiver.outputs.group import Outputs
from receiver.outputs.network import rtp as rtp_output
from receiver.outputs.network import rtsp
from receiver.outputs.pictures import for_players
from tests.support.frames import as_sent_on_the_network, best_match, make_frame, playing, read_video
from tests.support.mediamtx import rtsp_server
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.waiting import PATIENCE, wait_for
from tests.support.web import serving
from wire import rtcp, rtp
from wire.errors import InputError

pytestmark = pytest.mark.usefixtures("patient")

FRAMES = 10


def check_video(path):
    matches = [best_match(picture) for picture in read_video(path)]
    assert len(matches) >= FRAMES - 1
    assert min(score for _, score in matches) > 32
    assert len({index for index, _ in matches}) >= FRAMES - 1


def play_with_ffmpeg(source, path, *options):
    command = [program("ffmpeg"), "-v", "error", "-y", *options, "-analyzeduration", "100000", "-i", source]
    command += ["-frames:v", str(FRAMES), "-fps_mode", "passthrough", "-c:v", "rawvideo", "-f", "nut", path]
    subprocess.run(command, check=True, timeout=60, stdin=subprocess.DEVNULL)
    check_video(path)


def play_with_gstreamer(source, path):
    chain = f"{source} ! rtph264depay wait-for-keyframe=true ! h264parse ! avdec_h264 ! identity eos-after={FRAMES + 1}"
    chain += f" ! videoconvert ! video/x-raw,format=YUY2 ! matroskamux ! filesink location={path}"
    subprocess.run([program("gst-launch-1.0"), "-q", *chain.split()], check=True, timeout=60)
    check_video(path)


@pytest.fixture
def rtp_stream(tmp_path):
    spec = f"rtp://127.0.0.1:{free_port()}?sdp={tmp_path}/a.sdp"
    with Outputs("cam", [spec], live=True) as outputs, playing(outputs.write):
        yield tmp_path / "a.sdp"


def test_ffmpeg_joins_our_rtp_from_its_sdp_file(rtp_stream, tmp_path):
    play_with_ffmpeg(rtp_stream, tmp_path / "a.nut", "-protocol_whitelist", "file,udp,rtp", "-localaddr", "127.0.0.1")


def test_gstreamer_joins_our_rtp_from_its_sdp_file(rtp_stream, tmp_path):
    play_with_gstreamer(f"filesrc location={rtp_stream} ! sdpdemux", tmp_path / "a.mkv")


def test_an_sdp_file_is_replaced_only_by_itself(tmp_path):
    for _ in range(2):
        Outputs("cam", [f"rtp://127.0.0.1:5006?sdp={tmp_path}/a.sdp"], live=True).close()
    with pytest.raises(InputError, match="exists"):
        Outputs("cam", [f"rtp://127.0.0.1:5008?sdp={tmp_path}/a.sdp"], live=True)
    assert "m=video 5006" in (tmp_path / "a.sdp").read_text()


def test_the_sdp_file_names_the_profile_that_is_sent(tmp_path):
    Outputs("cam", [f"rtp://127.0.0.1:5006?sdp={tmp_path}/a.sdp"], live=True).close()
    stated = bytes.fromhex(re.search("profile-level-id=(.{6})", (tmp_path / "a.sdp").read_text())[1])
    sps = as_sent_on_the_network(make_frame()).parameter_sets[0]
    assert sps[1:3] == stated[:2] and sps[3] <= stated[2]


def test_reports_come_at_random_intervals(monkeypatch):
    source, times = rtp_output.RtpSource(), []
    for step in range(1000):
        monkeypatch.setattr(rtp_output, "time", SimpleNamespace(monotonic=lambda step=step: step / 10, time=time.time))
        times += [step] * bool(source.report())
    intervals = {later - earlier for earlier, later in pairwise(times)}
    assert len(intervals) > 3 and intervals <= set(range(12, 39))


def test_a_file_goes_to_the_network_in_real_time_with_reports_and_a_goodbye():
    port = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as media, socket.socket(type=socket.SOCK_DGRAM) as reports:
        for offset, each in enumerate((media, reports)):
            each.bind(("127.0.0.1", port + offset))
            each.settimeout(PATIENCE)
        with Outputs("cam", [f"rtp://127.0.0.1:{port}"], live=False) as outputs:
            start = time.monotonic()
            for index in range(7):
                outputs.write(make_frame(index))
            assert time.monotonic() - start >= 6 / 30
        first = rtp.parse(media.recv(2000))
        report = rtcp.parse(reports.recv(2000))[0]
        assert report.ssrc == first.ssrc and report.packet_count > 0
        assert 0 <= rtp.signed_distance(report.rtp_timestamp, first.timestamp, 1 << 32) < PATIENCE * rtp.CLOCK_RATE
        wait_for(lambda: rtcp.parse(reports.recv(2000))[-1] == rtcp.Goodbye((first.ssrc,)))


def mediamtx(folder, port, method="basic", source="publisher"):
    settings = f"""
authInternalUsers:
- {{user: me, pass: "s3cret@x", permissions: [action: publish]}}
- {{user: any, permissions: [action: read]}}
paths: {{cam: {{source: "{source}"}}}}
"""
    return rtsp_server(folder, port, method, "tcp", settings)


def test_it_publishes_to_mediamtx_whenever_that_is_there(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(rtsp, "MAX_RETRY_SECONDS", 0.2)
    monkeypatch.setattr(rtsp, "KEEP_ALIVE_SECONDS", 0.3)
    monkeypatch.setattr(rtsp, "TIMEOUT_SECONDS", PATIENCE)
    port = free_port()
    url = f"rtsp://127.0.0.1:{port}/cam"
    with Outputs("cam", [url.replace("//", "//me:s3cret%40x@")], live=True) as outputs, playing(outputs.write):
        counts = outputs.counts[url]
        wait_for(lambda: not counts.up)
        with mediamtx(tmp_path, port):
            wait_for(lambda: counts.up)
            errors = counts.errors
            play_with_ffmpeg(url, tmp_path / "a.nut", "-rtsp_transport", "tcp")
            assert counts.errors == errors
        wait_for(lambda: not counts.up)
        with mediamtx(tmp_path, port, "digest"):
            wait_for(lambda: counts.up)
            play_with_gstreamer(f"rtspsrc location={url} protocols=tcp latency=100", tmp_path / "a.mkv")
    assert "Connection refused" in caplog.text and "s3cret" not in caplog.text


def test_a_refused_login_ends_a_file_run_without_showing_the_password(tmp_path):
    port = free_port()
    outputs = Outputs("cam", [f"rtsp://me:wrong@127.0.0.1:{port}/cam"], live=False)
    with mediamtx(tmp_path, port), outputs, pytest.raises(InputError, match="401") as refusal:
        outputs.write(make_frame())
    assert "wrong" not in str(refusal.value)


def test_a_silent_server_stalls_nothing_and_an_absent_one_costs_no_encoding(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(rtsp, "TIMEOUT_SECONDS", 0.5)
    monkeypatch.setattr(rtsp, "MIN_RETRY_SECONDS", PATIENCE)
    encoded, encode = [], LiveEncoder.encode
    monkeypatch.setattr(LiveEncoder, "encode", lambda *given, **more: encoded.append(1) or encode(*given, **more))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        specs = [f"rtsp://127.0.0.1:{port}/cam" for port in (silent.getsockname()[1], free_port())]
        with Outputs("cam", [*specs, str(tmp_path / "a.y4m")], live=True) as outputs:
            for index in range(20):
                outputs.write(make_frame(index))
            wait_for(lambda: all(outputs.counts[spec].failed == 20 for spec in specs))
    assert len(read_video(tmp_path / "a.y4m")) == 20
    assert "no reply to ANNOUNCE" in caplog.text and len(encoded) == 1


def test_mediamtx_pulls_from_us_by_whep(tmp_path):
    port = free_port()
    url = f"rtsp://127.0.0.1:{port}/cam"
    with (
        serving() as served,
        playing(served.add()[1].write),
        mediamtx(tmp_path, port, source=f"whep://127.0.0.1:{served.port}/whep") as server,
    ):
        server.expect("stream is available|is ready")
        play_with_ffmpeg(url, tmp_path / "a.nut", "-rtsp_transport", "tcp")


def test_keyframes_come_each_second_when_the_frame_rate_changes():
    encoder, picture = LiveEncoder(keyframe_seconds=1), for_players(make_frame())
    packets = [encoder.encode(picture, index / 10, Fraction(10 if index else 60)) for index in range(25)]
    assert [index for index, packet in enumerate(packets) if packet.is_keyframe] == [0, 1, 11, 21]
    assert sorted({packet.pts for packet in packets}) == [packet.pts for packet in packets]
