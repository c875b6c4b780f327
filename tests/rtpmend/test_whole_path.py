"""Sender, link and receiver as three processes."""

import contextlib
import json
import re
import signal
import subprocess
import urllib.request

import numpy as np
import pytest

from tests.support import video
from tests.support.patient import PATIENT_RTPMEND
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.processes import Process, rtpmend
from tests.support.receiving import Receiver
from tests.support.sending import read_clip, write_clip
from tests.support.waiting import wait_for

FRAMES = 60


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("clip") / "clip.mkv"
    return write_clip(path, video.moving_clip(FRAMES), "qp=18:bframes=0:keyint=30:slice-max-size=600")


class Chain:
    def __init__(self, folder, receiver, link):
        self.folder, self.receiver, self.link = folder, receiver, link
        self.to = link.expect(r"relaying (\S+)")[1]

    def records(self):
        return [json.loads(line) for line in (self.folder / "frames.jsonl").read_text().split("\n")[:-1]]

    def finish(self):
        self.link.finish(signal.SIGTERM)
        self.receiver.finish(signal.SIGTERM)
        return read_clip(self.folder / "out.y4m")


@contextlib.contextmanager
def link_and_receiver(folder, link_flags, receiver_flags=""):
    address = f"127.0.0.1:{free_port()}"
    outputs = ["--output", folder / "out.y4m", "--output", folder / "frames.jsonl", "--http", "127.0.0.1:0"]
    with Receiver("--input", f"udp://{address}", *outputs, *receiver_flags.split()) as receiver:
        ends = ["--listen", f"127.0.0.1:{free_port()}", "--to", address, "--http", "127.0.0.1:0"]
        with rtpmend("link", *ends, *link_flags.split()) as link:
            yield Chain(folder, receiver, link)


def packet_counts(process):
    url = process.expect(r"metrics at (http://[\d.:]+)")[1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/metrics") as response:
        found = re.findall(r'rtpmend(?:_link)?_packets_total{.*state="(\w+)".*} (\S+)', response.read().decode())
    return {state: float(count) for state, count in found}


def test_one_frame_out_for_each_sent_with_bit_errors(clip, tmp_path):
    with link_and_receiver(tmp_path, "--ber 1e-4 --seed 1") as path:
        with rtpmend("send", clip, "--to", path.to, "--qp", 20) as sender:
            sent = int(re.search(rf"{FRAMES} frames in (\d+) packets", sender.finish())[1])
        wait_for(lambda: sum(packet_counts(path.receiver).values()) >= sent)
        truth, counted = packet_counts(path.link), packet_counts(path.receiver)
        frames = path.finish()
    assert truth["damaged"] > 3
    assert (counted["intact"], counted["damaged"] + counted["repaired"]) == (truth["intact"], truth["damaged"])
    assert len(frames) == FRAMES
    scores = [video.psnr(video.luma(a), video.luma(b)) for a, b in zip(frames, read_clip(clip), strict=True)]
    assert np.mean(scores) > 30


def looped(clip, folder):
    """Without SEI: a stream that starts with its SPS is not held back for the whole latency."""
    command = [program("ffmpeg"), "-v", "error", "-nostdin", "-stream_loop", "30", "-i", clip, "-c", "copy"]
    subprocess.run([*command, "-bsf:v", "filter_units=remove_types=6", folder / "looped.mkv"], check=True)
    return folder / "looped.mkv"


def gstreamer_sender(clip, to, feedback_port):
    """RTCP goes to the next port, and is heard on a port of its own."""
    host, port = to.split(":")
    pipeline = (
        "! matroskademux ! rtph264pay config-interval=-1 ! rtprtxqueue max-size-packets=1000 ! "
        "session.send_rtp_sink rtpsession name=session rtp-profile=avpf rtcp-min-interval=100000000 "
        f"session.send_rtp_src ! udpsink host={host} port={port} "
        f"session.send_rtcp_src ! udpsink host={host} port={int(port) + 1} sync=false async=false "
        f"udpsrc address=127.0.0.1 port={feedback_port} ! session.recv_rtcp_sink"
    )
    return Process(program("gst-launch-1.0"), "filesrc", f"location={clip}", *pipeline.split())


@pytest.mark.parametrize("sender", ["ours", "gstreamer"])
def test_retransmission_makes_a_lossy_link_exact(clip, tmp_path, sender):
    feedback_port, wanted = free_port(), 30  # the clip goes on, to show the gaps and leave time to fill them
    flags = "--loss 4% --delay 5 --seed 2 --return-path clean"
    flags += f" --return-to 127.0.0.1:{feedback_port}" * (sender == "gstreamer")
    with link_and_receiver(tmp_path, flags, "--feedback nack --latency 10s") as path:
        if sender == "ours":
            sending = Process(*PATIENT_RTPMEND, "send", clip, "--to", path.to, "--copy", "--loop")
        else:
            sending = gstreamer_sender(looped(clip, tmp_path), path.to, feedback_port)
        with sending:
            wait_for(lambda: len(path.records()) >= wanted)
        assert packet_counts(path.link)["lost"] > 2
        frames = path.finish()
    assert np.array_equal(frames[:wanted], read_clip(clip)[:wanted])


def test_a_keyframe_request_ends_the_damage(clip, tmp_path):
    def healed():
        records = path.records()
        damaged = next((index for index, record in enumerate(records) if record["state"] != "intact"), len(records))
        return any(r["keyframe"] and r["state"] == "intact" and not r["inherits_damage"] for r in records[damaged:])

    with (
        link_and_receiver(tmp_path, "--outage 0.1 --outage-every 1", "--feedback pli") as path,
        rtpmend("send", clip, "--to", path.to, "--loop", "--keyint", 10**6) as sender,
    ):
        wait_for(healed)
        assert re.search(r"[1-9]\d* keyframe requests.*round trip", sender.finish(signal.SIGINT))
        path.finish()


def test_ffmpeg_behind_protect_is_healed_with_no_wait_and_recorded_exactly(tmp_path):
    def first_healed():
        """A trusted frame that follows a concealed one, with no keyframe between them."""
        damaged = False
        for index, record in enumerate(path.records()):
            if record["keyframe"]:
                damaged = False
            if record["state"] != "intact":
                damaged = True
            elif damaged and not record["inherits_damage"]:
                return index
        return None

    clip = write_clip(tmp_path / "clip.mkv", video.moving_clip(FRAMES), f"qp=18:bframes=0:keyint={FRAMES}")
    recording = tmp_path / "recording.mkv"
    port = free_port()
    receiving = f"--latency 0 --feedback nack --heal 10s --output {recording}"
    with (
        link_and_receiver(tmp_path, "--delay 75 --loss 1% --seed 3", receiving) as path,
        Process(*PATIENT_RTPMEND, "protect", "--listen", f"127.0.0.1:{port}", "--to", path.to) as protect,
    ):
        protect.expect("relaying")
        sending = f"-v error -re -stream_loop -1 -i {clip} -c copy -bsf:v h264_mp4toannexb -f rtp -pkt_size 500"
        with Process(program("ffmpeg"), *sending.split(), f"rtp://127.0.0.1:{port}"):
            healed = wait_for(first_healed)
        shown = path.finish()
    group = slice(healed - healed % FRAMES, healed + 1)
    sent = read_clip(clip)[: healed % FRAMES + 1]
    assert np.array_equal(shown[healed], sent[-1])
    assert not np.array_equal(shown[group], sent)
    assert np.array_equal(read_clip(recording)[group], sent)
