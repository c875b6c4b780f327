"""Against GStreamer's own RTX, RED and ULPFEC."""

import math
import socket
import subprocess
import time

import av
import pytest

from receiver.packets.feedback import Feedback, FeedbackKind
from tests.support import rtp
from tests.support.packets import Received
from tests.support.peers import program
from tests.support.ports import free_port
from tests.support.processes import Process
from tests.support.recovery import DESCRIBED
from tests.support.waiting import PATIENCE
from wire import rtp as wire_rtp
from wire.datagram import Datagram

PAYLOADER = "rtph264pay pt=96 mtu=100 config-interval=-1 seqnum-offset=65500 ssrc=1 timestamp-offset=0"
ULPFEC = "rtpulpfecenc pt=117 percentage=100"
RED = "rtpredenc pt=116 allow-no-red-blocks=true"


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    path = tmp_path_factory.mktemp("gstreamer") / "clip.mkv"
    with av.open(str(path), "w") as container:
        stream = container.add_stream("libx264", 30, {"x264-params": "bframes=0:qp=10"}, width=64, height=48)
        for picture in [*rtp.video.moving_clip(30, 64, 48), None]:
            frame = None if picture is None else av.VideoFrame.from_ndarray(picture, "yuv420p")
            container.mux(stream.encode(frame))
    return f"filesrc location={path} ! matroskademux ! h264parse ! {PAYLOADER}"


def packets_of(steps):
    command = [program("gst-launch-1.0"), "-q", *f"{steps} ! rtpstreampay ! fdsink".split()]
    data = subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE).stdout
    packets = []
    while data:
        end = 2 + int.from_bytes(data[:2])
        packets.append(data[2:end])
        data = data[end:]
    return packets


def payloads(received):
    return [packet.payload for packet in sorted(received.packets, key=lambda each: each.seq) if packet.payload]


@pytest.fixture(scope="module")
def plain(reader):
    return [wire_rtp.parse(data).payload for data in packets_of(reader)]


@pytest.mark.parametrize("elements", [ULPFEC, f"{ULPFEC} ! {RED}", f"{ULPFEC} ! {RED} distance=1"])
def test_ulpfec(reader, plain, elements):
    sent = packets_of(f"{reader} ! {elements}")
    firsts = list({data[4:8]: at for at, data in reversed(list(enumerate(sent)))}.values())[1:-1:3]
    for settings in ({}, DESCRIBED, {"latency": 0}):
        received = Received(**settings)
        for at, data in enumerate(sent):
            if at not in firsts:
                received.push(Datagram(data, wire_rtp.parse(data).timestamp / wire_rtp.CLOCK_RATE))
        assert payloads(received.finish()) == plain
        assert received.recovery["rebuilt"] == len(firsts) > 5


class Asker(Received):
    wants_keyframe = False

    def __getattr__(self, name):
        return getattr(self.receiver, name)


def test_rtx(reader, plain):
    """The video comes at once, and a source that never ends keeps GStreamer there to answer."""
    received, rtcp_port, lost = Asker(retransmission=True, latency=0, heal=math.inf), free_port(), {65_530, 3, 4}
    feedback = Feedback(received, [FeedbackKind.NACK], target=("127.0.0.1", rtcp_port))
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        udp.settimeout(0.01)
        steps = (
            f"rtpbin name=bin rtp-profile=avpf {reader} ! funnel name=both ! rtprtxsend max-size-packets=0"
            " payload-type-map=application/x-rtp-pt-map,96=(uint)97 ! bin.send_rtp_sink_0"
            f" bin.send_rtp_src_0 ! udpsink host=127.0.0.1 port={udp.getsockname()[1]} async=false"
            f" udpsrc address=127.0.0.1 port={rtcp_port} ! bin.recv_rtcp_sink_0 appsrc is-live=true format=time ! both."
        )
        with Process(program("gst-launch-1.0"), "-q", *steps.split()) as sender:
            deadline, now = time.monotonic() + PATIENCE, 0.0
            while len(received.packets) < len(plain):
                assert time.monotonic() < deadline, sender.output
                now += 0.001  # a clock of its own, which no stall can move
                try:
                    data = udp.recv(2000)
                except TimeoutError:
                    data = b""
                if data and not (data[1] & 0x7F == 96 and int.from_bytes(data[2:4]) in lost):
                    received.push(Datagram(data, now))
                    feedback.receive(Datagram(data, now))
                if outgoing := feedback.poll(now):
                    udp.sendto(outgoing.payload, outgoing.target)
    assert payloads(received) == plain
    assert received.recovery["resent"] == received.recovery["healed"] == len(lost)
    assert len(plain) < 400  # or a stall could overflow the socket
    assert received.stats.round_trip > 0
