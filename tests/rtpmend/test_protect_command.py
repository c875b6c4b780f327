"""`rtpmend protect` as a process, between real senders and real players."""

import contextlib
import signal
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support import captures
from tests.support.collector import Collector
from tests.support.patient import PATIENT_RTPMEND
from tests.support.peers import RTPMEND, program
from tests.support.ports import free_port, is_bound
from tests.support.processes import Process
from tests.support.receiving import FRAME_BYTES, ffmpeg_playing, write_annex_b
from tests.support.sending import read_clip, write_clip
from tests.support.waiting import PATIENCE, wait_for
from wire import fec, rtcp, rtp, sdp, tag
from wire.capture.reader import CaptureReader


@contextlib.contextmanager
def protect(to, *flags, command=PATIENT_RTPMEND):
    port = free_port()
    with Process(*command, "protect", "--listen", f"127.0.0.1:{port}", "--to", to, *flags) as process:
        process.expect("relaying")
        yield process, port


def udp():
    opened = socket.socket(type=socket.SOCK_DGRAM)
    opened.bind(("127.0.0.1", 0))
    opened.settimeout(PATIENCE)
    return opened


def run(*arguments):
    return subprocess.run([*RTPMEND, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE)


def test_it_relays_both_ways_and_loads_no_decoder():
    report = rtcp.build(rtcp.SenderReport(7, 0, 0, 0, 0))
    keyframe = rtcp.build(rtcp.PictureLoss(1, 7))
    with Collector() as receiver, protect(receiver.to, "--fec", "15%") as (relay, port), udp() as media, udp() as other:
        for seq in range(4):
            media.sendto(rtp.build(True, 96, seq, 0, 7, bytes(100)), ("127.0.0.1", port))
        wait_for(lambda: len(receiver.media) == 4 and receiver.reports)  # too few to earn one, but then a pause
        assert all(map(fec.is_repair, receiver.reports))
        assert all(tag.find(packet) for packet in receiver.media)

        receiver.reply(rtcp.build(rtcp.Nack(1, 7, (2,))) + keyframe)
        assert media.recv(100) == keyframe
        wait_for(lambda: receiver.media[4:] == [receiver.media[2]])

        other.sendto(report, ("127.0.0.1", port + 1))
        wait_for(lambda: receiver.next_port == [report])
        receiver.reply(keyframe, index=1)
        assert other.recvfrom(100) == (keyframe, ("127.0.0.1", port + 1))

        media.sendto(report, ("127.0.0.1", port))
        wait_for(lambda: report in receiver.reports)
        receiver.reply(keyframe)
        assert media.recv(100) == keyframe

        libraries = Path(f"/proc/{relay.popen.pid}/maps").read_text()
        assert "numpy" in libraries
        assert not [name for name in ("libavcodec", "llvmlite", "numba") if name in libraries]
        assert "1 resent, 3 keyframe requests" in relay.finish(signal.SIGTERM)


def test_feedback_can_use_fixed_ports():
    keyframe = rtcp.build(rtcp.PictureLoss(1, 7))
    fixed = free_port()
    with udp() as receiver, udp() as sender:
        to, back = (f"127.0.0.1:{each.getsockname()[1]}" for each in (receiver, sender))
        with protect(to, "--from", f"127.0.0.1:{fixed}", "--return-to", back):
            receiver.sendto(keyframe, ("127.0.0.1", fixed))
            assert sender.recv(100) == keyframe


def gstreamer(pipeline):
    return Process(program("gst-launch-1.0"), *pipeline.split())


def ffmpeg_to_gstreamer(folder, clip, stack, port, output):
    caps = "application/x-rtp,media=video,encoding-name=H264,clock-rate=90000,payload=96"
    stack.enter_context(
        gstreamer(
            f"rtpbin name=bin latency=20 udpsrc address=127.0.0.1 port={port} caps={caps} ! bin.recv_rtp_sink_0 bin. ! "
            f"rtph264depay ! h264parse ! avdec_h264 max-threads=1 ! filesink buffer-mode=unbuffered location={output}"
        )
    )
    return lambda to: Process(*ffmpeg_playing(clip), "-f", "rtp", f"rtp://127.0.0.1:{to}?pkt_size=400")


def gstreamer_to_ffmpeg(folder, clip, stack, port, output):
    (folder / "stream.sdp").write_text(sdp.write("127.0.0.1", port, 96, [], tagged=False, feedback=False))
    reading = "-protocol_whitelist file,udp,rtp -localaddr 127.0.0.1 -listen_timeout 90 -probesize 32 -threads 1 -i"
    writing = "-fps_mode passthrough -flush_packets 1 -f rawvideo"
    stack.enter_context(Process(program("ffmpeg"), *reading.split(), folder / "stream.sdp", *writing.split(), output))
    return lambda to: gstreamer(
        f"filesrc location={clip} ! matroskademux ! rtph264pay config-interval=-1 mtu=400 ! "
        f"udpsink host=127.0.0.1 port={to}"
    )


@pytest.mark.parametrize("ends", [ffmpeg_to_gstreamer, gstreamer_to_ffmpeg])
def test_ordinary_players_are_not_disturbed(tmp_path, ends):
    frames = captures.clip()[1]
    clip = write_annex_b(tmp_path)
    if ends is gstreamer_to_ffmpeg:
        clip = write_clip(tmp_path / "clip.mkv", frames)
        frames = read_clip(clip)
    expected = np.array(frames[:-5]).tobytes()  # a player holds the last few until more come
    port = free_port()
    output = tmp_path / "played.yuv"
    with contextlib.ExitStack() as stack:
        start_sender = ends(tmp_path, clip, stack, port, output)
        relay, relay_port = stack.enter_context(protect(f"127.0.0.1:{port}", "--fec", "30%"))
        wait_for(lambda: is_bound(port))
        stack.enter_context(start_sender(relay_port)).finish()
        wait_for(lambda: output.exists() and output.stat().st_size >= len(expected))
        assert "repair packets" in relay.finish(signal.SIGINT)
    assert len(expected) > 20 * FRAME_BYTES
    assert output.read_bytes()[: len(expected)] == expected


def test_a_protected_capture_loses_repair_packets_on_the_link_too(tmp_path):
    def repairs(path):
        with path.open("rb") as file:
            return sum(fec.is_repair(datagram.payload) for datagram, _ in CaptureReader(file))

    plain = captures.write(tmp_path / "plain.pcap", captures.flow(captures.clip()[0]))
    protected = tmp_path / "protected.pcap"
    lossy = tmp_path / "lossy.pcap"
    assert run("protect", "--input", plain, "--output", protected, "--fec", "0.5").returncode == 0
    assert run("link", "--input", protected, "--output", lossy, "--loss", "50%").returncode == 0
    assert 0 < repairs(lossy) < repairs(protected)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--listen 127.0.0.1:{port} --to 127.0.0.1:{port}", "send to itself"),
        ("--listen 127.0.0.1:{port} --to 127.0.0.1:{port} --fec 15", "such as 15%"),
        ("--listen 127.0.0.1:{port}", "give --listen and --to"),
        ("--input {empty} --output {empty}", "--overwrite"),
        ("--input {empty} --output {empty}.new", "holds no RTP"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, flags, words):
    done = run("protect", *flags.format(port=free_port(), empty=captures.write(tmp_path / "empty.pcap")).split())
    (line,) = done.stderr.splitlines()
    assert done.returncode and words in line
