"""Video in another codec is named. The packets are FFmpeg's and GStreamer's own."""

import functools
import io
import random
import subprocess

import pytest

from receiver.codecs.foreign import ForeignSurvey
from receiver.inputs.locations import FileSource
from receiver.inputs.media_file import MediaFile
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import captures, h265, receiving, rtp
from tests.support.peers import program
from wire import rtp as wire_rtp
from wire.datagram import Datagram
from wire.errors import InputError

PAYLOADERS = {
    "VP8": "vp8enc deadline=1 ! rtpvp8pay",
    "VP8 with picture ids": "vp8enc deadline=1 ! rtpvp8pay picture-id-mode=2",
    "VP9": "vp9enc deadline=1 cpu-used=8 lag-in-frames=0 ! rtpvp9pay",
    "VP9 with picture ids": "vp9enc deadline=1 cpu-used=8 lag-in-frames=0 ! rtpvp9pay picture-id-mode=2",
    "JPEG": "jpegenc ! rtpjpegpay pt=26",
}


def by_gstreamer(payloader):
    source = "videotestsrc num-buffers=12 pattern=ball ! video/x-raw,format=I420,width=96,height=64"
    command = [program("gst-launch-1.0"), "-q", *f"{source} ! {payloader} mtu=300 ! rtpstreampay ! fdsink".split()]
    file = io.BytesIO(subprocess.run(command, capture_output=True, check=True).stdout)
    return list(iter(lambda: file.read(int.from_bytes(file.read(2))), b""))


def av1():
    """No peer here can send it. A sequence header, and then a frame OBU for each picture, in two packets."""
    chance = random.Random(0)
    payloads = [
        b"\x68\x0b\x08" + chance.randbytes(10) + b"\x30" + chance.randbytes(200),
        b"\x90" + chance.randbytes(99),
    ]
    for _ in range(11):
        payloads += b"\x50\x30" + chance.randbytes(200), b"\x90" + chance.randbytes(99)
    return [wire_rtp.build(at % 2, 96, at, 3000 * (at // 2), 7, each) for at, each in enumerate(payloads)]


@functools.cache
def sent(name):
    return av1() if name == "AV1" else by_gstreamer(PAYLOADERS[name])


def slowly(packets, start=0.0):
    return [Datagram(each, start + at / 3, None, captures.SENDER) for at, each in enumerate(packets)]


@pytest.mark.parametrize("name", [*PAYLOADERS, "AV1"])
@pytest.mark.parametrize("has_keyframe", [True, False])
def test_it_is_named_within_a_few_packets(name, has_keyframe, tmp_path, caplog):
    packets = [each for each in sent(name) if has_keyframe or each[4:8] != sent(name)[0][4:8]]
    reason = f"the video is {name.split()[0]};"
    intake = Intake(PipelineSettings(), Stats(), live=True)
    for datagram in slowly(packets[:10]):
        intake.push(datagram)
    assert reason in intake.why_no_picture() and caplog.text.count(reason) == 1
    path = captures.write(tmp_path / "a.pcap", [(each, captures.TARGET) for each in slowly(packets)])
    with pytest.raises(InputError, match=reason), MediaFile(FileSource(str(path))) as file:
        list(file.capture)


def test_a_sender_that_changes_to_another_codec_is_named_until_it_changes_back():
    intake = Intake(PipelineSettings(), Stats(), live=True)
    video = rtp.datagrams(rtp.send(rtp.clip()))
    for datagram in video + slowly(sent("VP8"), start=3.0):
        intake.push(datagram)
    assert "VP8" in intake.what_came_instead
    for datagram in video:
        intake.push(datagram._replace(arrival=datagram.arrival + 60))
    assert intake.what_came_instead is None


def test_our_own_codecs_and_noise_are_never_taken_for_another():
    chance = random.Random(0)
    flows = [
        [each.payload for each in module.send(module.clip(kind))] for module in (rtp, h265) for kind in ("b", "slices")
    ]
    flows += [[start + chance.randbytes(80) for _ in range(200)] for start in (b"", b"\x78", b"\xfc", b"\0\x10")]
    for flow in flows:
        for start in range(0, len(flow), 5):
            survey = ForeignSurvey()
            for payload in flow[start : start + 40]:
                survey.add(payload)
                assert survey.name is None


def test_a_live_receiver_says_why_at_a_low_packet_rate():
    with receiving.Receiver("--input", "udp://127.0.0.1:0") as receiver:
        flow = [(each._replace(arrival=0.0), None) for each in slowly(sent("VP9")[:6])]
        receiving.send(flow, receiver.port())
        receiver.expect("the video is VP9")
