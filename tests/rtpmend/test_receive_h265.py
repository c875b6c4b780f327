"""H.265 from real senders, and from ours."""

import json
import signal
import subprocess
from fractions import Fraction

import av
import pytest

from tests.support import captures, h265, rtp, video
from tests.support.copies import recorded
from tests.support.mediamtx import rtsp_server
from tests.support.patient import PATIENT_RTPMEND
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.processes import Process
from tests.support.receiving import Receiver, ffmpeg_playing
from tests.support.rtp import GOP
from tests.support.waiting import PATIENCE, wait_for
from wire.capture.reader import CaptureReader

COUNT = 26


def run(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True, timeout=PATIENCE)


@pytest.fixture
def clip(tmp_path):
    """Its parameter sets come only once, so whoever joins later needs the SDP."""
    first, *rest = h265.clip("slices", COUNT).pictures
    path = tmp_path / "clip.265"
    path.write_bytes(video.annex_b([first, *([nal for nal in nals if not h265.is_set(nal)] for nals in rest)]))
    return path


def write_matroska(clip, path, laps=1):
    with av.open(str(clip)) as source, av.open(str(path), "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for index, data in enumerate(laps * [bytes(packet) for packet in source.demux() if packet.size]):
            packet = av.Packet(data)
            packet.stream, packet.time_base = stream, Fraction(1, 30)
            packet.pts = packet.dts = index
            packet.is_keyframe = index % COUNT % GOP == 0
            target.mux(packet)


def whole_clip():
    return b"".join(h265.clip("slices", COUNT).frames)


def test_ffmpeg_with_its_own_sdp_file(tmp_path, clip):
    ffmpeg = [*ffmpeg_playing(clip), "-f", "rtp", "-pkt_size", 300, "-sdp_file", tmp_path / "s.sdp"]
    url = f"rtp://127.0.0.1:{free_port()}"
    run(*ffmpeg, "-frames", 1, url)
    flags = "--output", tmp_path / "out.yuv", "--http", "127.0.0.1:0"
    with Receiver("--input", tmp_path / "s.sdp", *flags) as receiver:
        run(*ffmpeg, url)
        wait_for(lambda: receiver.metric("codec_info", codec="hevc"))
        receiver.finish(signal.SIGTERM)
    assert (tmp_path / "out.yuv").read_bytes() == whole_clip()


@pytest.mark.parametrize("sender", ["gstreamer", "rtpmend"])
def test_with_no_sdp(tmp_path, clip, sender):
    flags = "--output", tmp_path / "out.yuv", "--frames", COUNT, "--http", "off"
    with Receiver("--input", "udp://127.0.0.1:0", *flags) as receiver:
        if sender == "rtpmend":
            run(*PATIENT_RTPMEND, "send", clip, "--copy", "--to", f"127.0.0.1:{receiver.port()}")
        else:
            write_matroska(clip, tmp_path / "clip.mkv")
            steps = f"filesrc location={tmp_path}/clip.mkv ! matroskademux ! h265parse ! rtph265pay mtu=300"
            steps += f" aggregate-mode=zero-latency config-interval=-1 ! udpsink host=127.0.0.1 port={receiver.port()}"
            run(program("gst-launch-1.0"), "-q", *steps.split())
        receiver.finish()
    assert (tmp_path / "out.yuv").read_bytes() == whole_clip()


def test_mediamtx_as_the_camera_and_as_the_server_of_a_copy(tmp_path, clip):
    port, looped = free_port(), tmp_path / "clip.mkv"
    url = f"rtsp://127.0.0.1:{port}"
    write_matroska(clip, looped, laps=200)
    with rtsp_server(tmp_path, port, "basic", "tcp", "paths: {all_others: {}}\n") as server:
        feed = f"-v error -re -i {looped} -c copy -rtsp_transport tcp -f rtsp {url}/live"
        with Process(program("ffmpeg"), *feed.split()):
            server.expect("is publishing")
            flags = "--output", tmp_path / "out.yuv", "--output", f"{url}/again?copy=1", "--http", "127.0.0.1:0"
            with Receiver("--input", f"{url}/live", *flags) as receiver:
                server.expect(r"(?s)again.*H265")
                wait_for(lambda: receiver.metric("frames_total") >= 2 * COUNT + 2)
                receiver.finish(signal.SIGTERM)
    assert whole_clip() in (tmp_path / "out.yuv").read_bytes()


def test_protect_adds_repair_packets_that_rebuild_what_is_lost(tmp_path):
    source, protected = h265.clip("slices", COUNT), tmp_path / "protected.pcap"
    plain = captures.write(
        tmp_path / "plain.pcap", [(each, captures.TARGET) for each in rtp.datagrams(h265.send(source))]
    )
    run(*PATIENT_RTPMEND, "protect", "--input", plain, "--output", protected, "--fec", "30%")
    with protected.open("rb") as file:
        lossy = captures.write(
            tmp_path / "lossy.pcap", [x for at, x in enumerate(CaptureReader(file)) if at % 20 != 19]
        )
    run(*PATIENT_RTPMEND, "receive", "--input", lossy, "--output", tmp_path / "a.mkv", "--report", tmp_path / "a.json")
    assert json.loads((tmp_path / "a.json").read_text())["totals"]["recovery"]["rebuilt"] > 2
    assert recorded(tmp_path / "a.mkv") == source.frames
