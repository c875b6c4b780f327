import gzip
import json
import os
import pty
import signal
import socket
import subprocess
import zlib

import numpy as np
import pytest

import rtpmend
from tests.support import captures, video
from tests.support.captures import clip, flow
from tests.support.peers import RTPMEND, program, shared
from tests.support.receiving import FRAME_BYTES, clip_indexes, write_annex_b
from tests.support.sending import read_clip
from tests.support.waiting import PATIENCE, wait_for
from wire import sdp
from wire.cache import kernel_cache_folder
from wire.capture.reader import CaptureReader

ALL = list(range(30))


@pytest.fixture
def receive(tmp_path):
    def receive(*arguments, code=0, stdin=None):
        command = [*RTPMEND, "receive", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, input=stdin, capture_output=True, timeout=120)
        receive.stdout, lines = done.stdout, done.stderr.decode().splitlines()
        assert done.returncode == code, lines
        return lines

    return receive


def test_a_lossy_capture_gives_a_summary_and_a_report(receive, tmp_path):
    packets = flow(clip()[0])
    lost = next(at for at, (datagram, _) in enumerate(packets) if datagram.arrival > 10 / 30)
    captures.write(tmp_path / "in.264", packets[:lost], packets[lost + 1 :])
    (line,) = receive("--input", "in.264", "--output", "out.yuv", "--report", "r.json")
    assert "30 frames (29 intact, 1 concealed)" in line
    assert clip_indexes(tmp_path / "out.yuv")[:10] == ALL[:10]
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["version"], report["totals"]["packets"]["lost"]) == (1, 1)
    assert [row["index"] for row in report["frames"]] == ALL
    assert [row["index"] for row in report["frames"] if row["concealed_macroblocks"]] == [10]

    receive("--input", "in.264", "--report", "r.json", "--frames", 5)
    assert len(json.loads((tmp_path / "r.json").read_text())["frames"]) == 5
    assert "out.yuv exists" in receive("--input", "in.264", "--report", "out.yuv", code=1)[-1]


@pytest.mark.parametrize("count", [1, 9])
def test_the_totals_are_of_the_frames_asked_for(receive, tmp_path, count):
    """Reading stops inside a later picture, and an earlier one that was decoded ahead has lost a slice."""
    packets = flow(clip()[0])
    lost = next(at for at, (datagram, _) in enumerate(packets) if datagram.arrival > 10 / 30)
    captures.write(tmp_path / "in.pcap", packets[:lost], packets[lost + 1 :])
    (line,) = receive("--input", "in.pcap", "--report", "r.json", "--frames", count)
    assert f"({count} intact); " in line and "concealed" not in line
    totals = json.loads((tmp_path / "r.json").read_text())["totals"]
    assert sum(totals["frames"].values()) == totals["frames"]["intact"] == count
    assert sum(totals["macroblocks"].values()) == totals["macroblocks"]["intact"] == 99 * count


def test_gzipped_annex_b_from_a_pipe_to_a_pipe(receive, tmp_path):
    receive("--input", "-", "--output", "-", stdin=gzip.compress(video.annex_b(clip()[0])))
    (tmp_path / "out.y4m").write_bytes(receive.stdout)
    assert np.array_equal(read_clip(tmp_path / "out.y4m"), clip()[1])


def test_a_truncated_capture_gives_its_frames_and_a_warning(receive, tmp_path):
    path = captures.write(tmp_path / "in.pcap", flow(clip()[0][:21]))
    path.write_bytes(path.read_bytes()[:-10])
    warning, _ = receive("--input", path, "--output", "out.yuv")
    assert "warning" in warning
    assert "truncated" in warning
    assert clip_indexes(tmp_path / "out.yuv")[:20] == ALL[:20]


def test_several_streams_and_parameter_sets_from_an_sdp(receive, tmp_path):
    pictures = clip()[0]
    sets = [nal for nal in pictures[0] if nal[0] & 0x1F in (7, 8)]
    bare = flow([[nal for nal in nals if nal not in sets] for nals in pictures], 7, 0.01, payload_type=35)
    captures.write(tmp_path / "two.pcap", flow(clip(seed=1)[0]), bare)
    (tmp_path / "s.sdp").write_text(sdp.write("127.0.0.1", 5004, 35, sets))
    receive("--input", "two.pcap", "--list-streams")
    assert [line[:2] for line in receive.stdout.decode().splitlines()] == ["1:", "2:"]
    receive("--input", "two.pcap", "--stream", 2, "--sdp", "s.sdp", "--output", "out.yuv")
    assert clip_indexes(tmp_path / "out.yuv") == ALL


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "no input"),
        ("--input absent.pcap", "absent.pcap: No such file"),
        ("--input 127.0.0.1:5004", "write udp://127.0.0.1:5004"),
        ("--input udp://127.0.0.1:0 --stream 2", "is not a capture"),
        ("--input clip.264 --stream door", "--name"),
        ("--input clip.264 --segment 10m", "only an MP4 or Matroska"),
        ("--input notes.txt", "notes.txt is not a pcap"),
        ("--input notes.txt --check", "notes.txt is not a pcap"),
        ("--input empty.pcap", "no H.264"),
        ("--input empty.pcap --log-format json", '"level": "error", "message": "no H.264'),
        ("--input clip.264 --latency soon", "--latency must be like"),
        ("--input clip.264 --report no/r.json", "cannot write no/r.json"),
        ("--input udp://127.0.0.1:{udp} --http off", "already in use"),
        ("--input udp://127.0.0.1:0 --http 127.0.0.1:{tcp}", "already in use"),
        ("--input udp://127.0.0.1:0 --http 0.0.0.0:0", "--http-token"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(receive, tmp_path, arguments, cause):
    write_annex_b(tmp_path)
    captures.write(tmp_path / "empty.pcap")
    (tmp_path / "notes.txt").write_text("hello\n")
    with socket.create_server(("127.0.0.1", 0)) as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        arguments = arguments.format(tcp=tcp.getsockname()[1], udp=udp.getsockname()[1])
        (line,) = receive(
            *arguments.split(), "--output", "out.y4m", "--report", "r.json", *arguments.split()[2:], code=1
        )
    assert cause in line
    assert not {"out.y4m", "r.json"} & {path.name for path in tmp_path.iterdir()}


def test_a_stray_argument_is_not_repeated(receive):
    assert "secret" not in receive("rtsp://me:secret@127.0.0.1/live", code=2)[-1]


def test_a_second_input_is_not_ignored(receive):
    assert "--config" in receive("--input", "a.pcap", "--input", "b.pcap", code=2)[-1]


def test_the_check_warns_of_what_would_stop_the_start(receive):
    folder, http = receive("--input", "udp://127.0.0.1:0", "--output", "no/a.mkv", "--http", "0.0.0.0:0", "--check")
    assert "no folder no" in folder
    assert "--http-token" in http


def test_a_tilde_is_the_home_folder_and_a_dash_is_standard_output(receive, tmp_path, monkeypatch):
    write_annex_b(tmp_path)
    monkeypatch.setenv("RTPMEND_CACHE_DIR", str(kernel_cache_folder()))
    monkeypatch.setenv("HOME", str(tmp_path))
    receive("--input=~/clip.264", "--output=~/out.yuv", "--report", "-")
    assert clip_indexes(tmp_path / "out.yuv") == ALL
    assert len(json.loads(receive.stdout)["frames"]) == 30


def test_the_example_configuration_passes_the_check(receive, tmp_path):
    receive("--example-config")
    (tmp_path / "c.toml").write_bytes(receive.stdout)
    receive("--config", "c.toml", "--check", "--latency", 40)
    assert {"stream drone", "  latency: 40 ms"} <= set(receive.stdout.decode().splitlines())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_completes_the_outputs_while_a_pipe_is_silent(tmp_path, number):
    output, report = tmp_path / "out.yuv", tmp_path / "r.json"
    command = [*RTPMEND, "receive", "--input", "-", "--output", output, "--report", report, "--http", "127.0.0.1:0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(captures.write(tmp_path / "c", flow(clip()[0] * 5)).read_bytes())
        process.stdin.flush()
        wait_for(lambda: output.exists() and output.stat().st_size)
        process.send_signal(number)
        assert process.wait(PATIENCE) == 0
        assert b"viewer and metrics at" in process.stderr.read()
    assert len(json.loads(report.read_text())["frames"]) * FRAME_BYTES == output.stat().st_size


def test_a_player_that_quits_is_no_fault(tmp_path):
    command = [*RTPMEND, "receive", "--input", write_annex_b(tmp_path), "--output", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.read(9) == b"YUV4MPEG2"
        process.stdout.close()
        assert (process.wait(PATIENCE), b"error" in process.stderr.read().lower()) == (0, False)


def test_a_terminal_shows_progress(tmp_path):
    ours, theirs = pty.openpty()
    command = [*RTPMEND, "receive", "--input", write_annex_b(tmp_path), "--output", "none"]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        while b"took" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"100%" in shown


def digest(planes):
    return [zlib.crc32(np.ascontiguousarray(plane)) for plane in planes]


def multipart_digests(pipe, layouts):
    """GStreamer pads each row to four bytes. `layouts` has the planes' shapes by a padded frame's size."""
    for line in pipe:
        if line.startswith(b"Content-Length:"):
            pipe.readline()
            shapes = layouts[int(line.split()[1])]
            yield digest(np.frombuffer(pipe.read(h * (w + 3 & ~3)), np.uint8).reshape(h, -1)[:, :w] for h, w in shapes)


@pytest.mark.parametrize(
    ("name", "payload_type", "least"),
    [
        ("sipp_h264.pcap", 96, 1800),
        ("str0m_h264.pcap", 126, 20),
        ("membrane_demo_rtp.pcap", 96, 142),
        ("membrane_h264_before_sr.pcap", 96, 70),
    ],
)
def test_real_captures_equal_gstreamers_where_undamaged(tmp_path, name, payload_type, least):
    path = shared(f"streams/captures/{name}")
    ours, layouts = [], {}
    for frame in rtpmend.frames(path):
        shapes = [plane.shape for plane in frame.planes]
        layouts[sum(rows * (columns + 3 & ~3) for rows, columns in shapes)] = shapes
        if frame.state == "intact" and not frame.inherits_damage:
            ours.append(digest(frame.planes))
    # GStreamer's jitter buffer drops what should have come before the first packet, so it is given them in order.
    with path.open("rb") as file:
        packets = [datagram for datagram, _ in CaptureReader(file) if datagram.payload[1] & 0x7F == payload_type]
    packets.sort(key=lambda datagram: datagram.payload[2:4])
    captures.write(tmp_path / "c", [(each._replace(arrival=0), captures.TARGET) for each in packets])
    steps = "filesrc location=c ! pcapparse ! application/x-rtp,media=video,clock-rate=90000,encoding-name=H264"
    steps += " ! rtph264depay ! h264parse ! avdec_h264 max-threads=1 ! multipartmux ! fdsink sync=false"
    command = [program("gst-launch-1.0"), "-q", *steps.split()]
    with subprocess.Popen(["timeout", "120", *command], cwd=tmp_path, stdout=subprocess.PIPE) as gstreamer:
        theirs = iter(list(multipart_digests(gstreamer.stdout, layouts)))
    assert len(ours) >= least
    assert all(each in theirs for each in ours)
