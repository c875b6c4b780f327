"""Long jumps in the sequence, and sources that change what they send."""

import random

import pytest

from receiver.inputs.capture import CapturedVideo
from tests.support import captures, rtp
from tests.support.packets import Received, delayed, in_time, stream, video_of
from wire.capture.reader import CaptureReader

SIZE = 20  # packets in a picture, so 600 a second
SENT = stream(60, SIZE)


def resumed(lost, pictures):
    def later(packet):
        ticks = rtp.STEP * pictures
        return packet.but(picture=packet.picture + pictures, seq=packet.seq + lost, timestamp=packet.timestamp + ticks)

    return [later(packet) if packet.picture >= 45 else packet for packet in SENT]


@pytest.mark.parametrize("lost", [5000, 32_767, 40_000, 65_500, 65_535, 65_536, 65_600, 3 * 65_536, 400_000])
@pytest.mark.parametrize("latency", [0, 0.1])
def test_an_outage_is_counted_with_its_wraps(lost, latency):
    received = Received(resumed(lost, round(lost / SIZE * 1.04)), latency=latency).finish()
    assert received.counts == {"intact": len(SENT), "lost": lost}
    assert [packet.lost_before for packet in received.packets if packet.lost_before] == [lost]
    assert received.receiver.reception().lost == lost
    assert sum(packet.restarts for packet in received.packets) == 1


@pytest.mark.parametrize("seconds", [5, 60, 160])
def test_a_pause_loses_nothing(seconds):
    assert Received(resumed(0, 30 * seconds)).finish().counts == {"intact": len(SENT)}


def test_a_jump_that_the_rate_cannot_explain_is_a_restart():
    received = Received(resumed(50_000, 90)).finish()
    assert received.counts == {"intact": len(SENT)}
    assert sum(packet.restarts for packet in received.packets) == 2


@pytest.mark.parametrize("keyframe", [0, 5])
@pytest.mark.parametrize("ticks", [rtp.STEP, -rtp.STEP], ids=["P", "B"])
@pytest.mark.parametrize("size", [1, 3])
def test_a_picture_may_overtake_hundreds_of_packets(keyframe, ticks, size):
    sent = [each for each in stream(9, size) if each.picture != keyframe]
    sent = rtp.renumbered(in_time(sent + [each for each in stream(9, 300) if each.picture == keyframe]))
    if keyframe:
        sent = [p.but(timestamp=p.timestamp - rtp.STEP + ticks) if p.picture == keyframe + 1 else p for p in sent]
    overtaking = {at: -1.5 for at, packet in enumerate(sent) if packet.picture == keyframe + 1}
    received = Received(delayed(sent, overtaking)).finish()
    assert [packet.payload for packet in received.packets] == [packet.payload for packet in sent]
    assert received.counts == {"intact": len(sent)}


OTHER_PAYLOADS = {
    "noise": lambda n: random.Random(n).randbytes(60),
    "MPEG-2": lambda n: bytes(6) + b"\1\xb3" + bytes([n % 256]) * 60,
    "text": lambda n: b"<?xml version='1.0'?>",
}


@pytest.mark.parametrize("other", OTHER_PAYLOADS)
@pytest.mark.parametrize("payload_type", [96, 98])
@pytest.mark.parametrize("way", ["live", "capture"])
def test_a_source_is_recognised_once_it_turns_to_video(other, payload_type, way, tmp_path):
    before = [
        rtp.Sent(n * 3, OTHER_PAYLOADS[other](n), timestamp=n * 9000, payload_type=payload_type) for n in range(600)
    ]
    video = [each.but(picture=each.picture + 1800, timestamp=each.timestamp + 4_500_000) for each in stream(20)]
    packets = rtp.renumbered(before + video)
    datagrams = rtp.datagrams(packets)
    if way == "capture":
        with captures.write(tmp_path / "a.pcap", [(each, captures.TARGET) for each in datagrams]).open("rb") as file:
            datagrams = list(CapturedVideo(CaptureReader(file), None))
    received = Received()
    for datagram in datagrams:
        received.push(datagram)
    assert received.finish().video() == video_of(packets[600:])


def after_restart(first, second):
    moved = [each.but(picture=each.picture + 30, ssrc=9, seq=each.seq + 9000) for each in second]
    return Received(first + moved).finish()


def test_a_senders_tag_ends_with_it():
    tagged = [packet.but(tagged=True) for packet in stream(10)]
    assert Received(tagged).receiver.is_tagged
    assert not after_restart(tagged, stream(10)).receiver.is_tagged


def test_a_senders_unreliable_markers_end_with_it():
    second = stream(10)
    second[20] = second[20].but(flips=(8, 201))  # a marker in the middle of a picture
    assert not second[20].marker
    received = after_restart([packet.but(marker=False) for packet in stream(10)], second)
    assert [packet.marker for packet in received.packets if packet.damage] == [False]
