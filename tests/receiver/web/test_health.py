import json
import socket
from fractions import Fraction

import pytest

from receiver.frame import FrameState
from receiver.outputs.group import Outputs
from receiver.outputs.queued import OutputCounts
from receiver.stats import InputStatus, Stats
from receiver.web.health import Health
from tests.support.frames import make_frame
from tests.support.ports import free_port
from tests.support.receiving import Receiver
from tests.support.waiting import wait_for


class Watched:
    """A stream on a simulated clock, with one output."""

    def __init__(self, monkeypatch):
        self.stats, self.outputs, self.output = Stats(), Outputs("cam", (), live=True), OutputCounts()
        monkeypatch.setattr(Outputs, "counts", {"a.mp4": self.output})
        self.health = Health(self.stats, self.outputs, lambda: InputStatus("listening", "wrong codec"), 0)
        self.frame, self.now = None, 0

    def after(self, seconds, packets=True, frames=FrameState.INTACT, rate=30):
        for _ in range(2 * seconds):
            self.now += 0.5
            self.stats.received_bytes += 1000 * packets
            if frames:
                self.frame = make_frame(state=frames, rate=Fraction(rate))
                self.stats.frames[frames] += 1
            if frames and frames is not FrameState.FROZEN:
                self.outputs.freeze_meter.picture(self.now)
            self.health.sample(self.now)
        described = self.health.describe(self.frame, self.now)
        return described["state"], "; ".join(described["reasons"])


@pytest.fixture
def stream(monkeypatch):
    return Watched(monkeypatch)


def test_silence_is_told_from_packets_that_give_no_picture(stream):
    state, reasons = stream.after(1, packets=False, frames=None)
    assert state == "waiting" and reasons.startswith("listening; no packets are arriving")
    assert stream.after(1, frames=None) == (
        "waiting",
        "listening; packets are arriving, but give no picture; wrong codec",
    )
    assert stream.after(1) == ("live", "")
    state, reasons = stream.after(3, packets=False, frames=None)
    assert state == "stalled" and "no packets are arriving" in reasons
    state, reasons = stream.after(1, frames=FrameState.FROZEN)
    assert state == "stalled" and "last good picture is held" in reasons
    stream.stats.worker_failing = True
    assert stream.after(1, frames=None) == ("stalled", "listening; no worker will start to decode it")


def test_a_slow_camera_does_not_stall_between_its_pictures(stream):
    stream.after(1, rate=Fraction(1, 4))
    assert stream.after(4, packets=False, frames=None)[0] == "live"
    assert stream.after(9, packets=False, frames=None)[0] == "stalled"


def test_an_output_that_fails_or_is_stuck_degrades_the_stream_while_that_lasts(stream):
    stream.output.up, stream.output.last_error = False, "No space left on device"
    assert stream.after(1) == ("degraded", "output a.mp4 is failing: No space left on device")
    stream.output.up, stream.output.overflowed = True, 3
    assert stream.after(1) == ("degraded", "output a.mp4 cannot keep up, and drops frames")
    assert stream.after(5) == ("live", "")


def test_the_daemon_says_why_each_stream_has_no_video_and_shows_no_password(tmp_path):
    closed = free_port()
    (tmp_path / "a.toml").write_text(f"""
        version = 1
        http = "127.0.0.1:0"
        [streams.camera]
        input = "rtsp://admin:hunter2@127.0.0.1:{closed}/live?key=hunter2"
        [streams.noise]
        input = "udp://127.0.0.1:0"
        [streams.fenced]
        input = "udp://127.0.0.1:0"
        allow = ["127.0.0.2"]
    """)
    with Receiver("--config", tmp_path / "a.toml") as receiver, socket.socket(type=socket.SOCK_DGRAM) as udp:

        def reasons(name):
            streams = json.loads(receiver.get("/status"))["streams"]
            return next("; ".join(stream["reasons"]) for stream in streams if stream["name"] == name)

        wait_for(lambda: f"rtsp://127.0.0.1:{closed}/live...: Connection refused" in reasons("camera"))
        assert "hunter2" not in receiver.get("/status")
        assert reasons("noise") == f"listening on udp://127.0.0.1:{receiver.port('noise')}; no packets are arriving"
        for name in ("noise", "fenced"):
            udp.sendto(b"not video", ("127.0.0.1", receiver.port(name)))
        wait_for(lambda: "H.264" in reasons("noise"))
        wait_for(lambda: "packets from 127.0.0.1 were ignored" in reasons("fenced"))
