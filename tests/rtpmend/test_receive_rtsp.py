"""MediaMTX is the camera, and FFmpeg feeds it."""

import contextlib
import itertools
import signal
import subprocess

import pytest

import rtpmend
from tests.support import captures
from tests.support.certificates import Certificate
from tests.support.mediamtx import rtsp_server
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.processes import Process
from tests.support.receiving import Receiver, clip_indexes, write_annex_b
from tests.support.waiting import PATIENCE, wait_for

PASSWORD = "s3cr#t@x"


@pytest.fixture
def port():
    return free_port()


@contextlib.contextmanager
def camera(folder, port, method, transport, more_settings=""):
    rtp_port, looped = free_port(), folder / "clip.mp4"
    settings = f"""
rtpAddress: 127.0.0.1:{rtp_port}
rtcpAddress: 127.0.0.1:{rtp_port + 1}
authInternalUsers:
- {{user: me, pass: "{PASSWORD}", permissions: [action: read]}}
- {{user: feed, pass: feed, permissions: [action: publish]}}
paths: {{all_others: {{}}}}
{more_settings}
"""
    remux = "-v", "error", "-nostdin", "-r", "30", "-i", write_annex_b(folder), "-c", "copy", "-y", looped
    subprocess.run([program("ffmpeg"), *remux], check=True)
    with rtsp_server(folder, port, method, transport, settings) as server:
        feed = f"-v error -re -stream_loop -1 -i {looped} -c copy -f rtsp rtsp://feed:feed@127.0.0.1:{port}/live"
        with Process(program("ffmpeg"), *feed.split()):
            server.expect("is publishing")
            yield server


def plays_the_whole_clip(indexes):
    return list(range(30)) in (indexes[at : at + 30] for at in range(len(indexes)))


@pytest.mark.parametrize(("method", "transport"), [("basic", "tcp"), ("digest", "udp")])
def test_logins_and_transports(tmp_path, port, method, transport):
    flags = "--output", tmp_path / "out.yuv", "--report", tmp_path / "r.json", "--http", "127.0.0.1:0"
    flags += "--log-level", "debug"
    with (
        camera(tmp_path, port, method, transport) as server,
        Receiver("--input", f"rtsp://me:{PASSWORD}@127.0.0.1:{port}/live", *flags) as receiver,
    ):
        wait_for(lambda: receiver.metric("frames_total") >= 62)
        wait_for(lambda: receiver.metric("feedback_sent_total", kind="reports"))
        shown = receiver.get("/metrics") + receiver.get("/status") + receiver.finish(signal.SIGTERM)
        server.expect(f"(?s)is reading .* with {transport.upper()}.*torn down")
    assert plays_the_whole_clip(clip_indexes(tmp_path / "out.yuv"))
    assert "s3cr" not in shown + (tmp_path / "r.json").read_text()


def test_a_camera_that_starts_late_and_restarts(tmp_path, port):
    flags = "--output", tmp_path / "out.yuv", "--rtsp-transport", "tcp", "--http", "127.0.0.1:0"
    with Receiver("--input", f"rtsp://me:{PASSWORD}@127.0.0.1:{port}/live", *flags) as receiver:
        receiver.expect("Connection refused")
        for sessions in (1, 2):
            with camera(tmp_path, port, "digest", "tcp, udp"):
                wait_for(lambda: receiver.metric("rtsp_sessions_total") == sessions)  # noqa: B023
                before = receiver.metric("frames_total")
                wait_for(lambda: receiver.metric("frames_total") >= before + 35)  # noqa: B023
        receiver.finish(signal.SIGTERM)
    indexes = clip_indexes(tmp_path / "out.yuv")
    assert len(indexes) >= 70
    assert all(later == (earlier + 1) % 30 for earlier, later in itertools.pairwise(indexes[-5:-1]))


def test_tls_with_a_pinned_certificate(tmp_path, port, patient):
    own, tls_port = Certificate(tmp_path, "camera"), free_port()
    settings = f"""
rtspEncryption: optional
rtspsAddress: 127.0.0.1:{tls_port}
rtspServerCert: {own.path}
rtspServerKey: {own.key_path}
"""
    url = f"rtsps://me:{PASSWORD}@127.0.0.1:{tls_port}/live"
    with camera(tmp_path, port, "digest", "tcp", settings):
        with pytest.raises(rtpmend.InputError, match=own.fingerprint.hex()):
            next(rtpmend.frames(url, timeout=PATIENCE))
        with contextlib.closing(rtpmend.frames(url, rtsp_certificate=own.path, timeout=PATIENCE)) as frames:
            exact = next(frame for frame in frames if frame.state == "intact" and not frame.inherits_damage)
    assert any(each.tobytes().startswith(exact.planes[0].tobytes()) for each in captures.clip()[1])


def test_a_wrong_password_ends_a_single_stream(tmp_path, port):
    with (
        camera(tmp_path, port, "digest", "udp"),
        Receiver("--input", f"rtsp://me:s3cr@127.0.0.1:{port}/live", "--http", "off") as receiver,
    ):
        assert receiver.popen.wait(PATIENCE) == 1
        assert receiver.output.endswith("/live: the server refused the user or the password (401)\n")
        assert "s3cr" not in receiver.output
