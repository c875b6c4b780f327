import math

from rtpmend.bench import video
from rtpmend.bench.compare import screens, srt, transport
from rtpmend.bench.compare.transport import LossyLink, Protection
from tests.support.peers import program

KEYFRAME, OTHER = b"\x65\x88" + bytes(range(1, 200)), b"\x41\x9a" + bytes(range(1, 200))


def stream(count):
    coded = [video.Coded(index, [OTHER if index % 8 else KEYFRAME]) for index in range(count)]
    return coded, video.packetize(coded, tagged=False)


def test_a_freeze_lasts_until_the_resend_or_a_keyframe():
    coded, _ = stream(10)
    times = [[index / 30] for index in range(10)]
    times[2] = [4.5 / 30]
    times[6] = [math.inf]
    assert screens.freezing(coded, range(10), times, delay=0) == [0, 1, 1, 1, 4, 5, 5, 5, 8, 9]


def test_a_simulated_resend_takes_a_round_trip_after_the_gap_shows():
    _, pictures = stream(200)
    link = LossyLink(loss=0.05, run=1, round_trip=0.2)
    crossing = transport.cross(pictures, link, Protection(nack=True), seed=1)
    delays = [time - index / 30 for index, [time] in enumerate(screens.arrival_times(pictures, crossing.arrivals))]
    late = [delay for delay in delays[30:170] if delay > 0.101]
    assert len(late) > 2
    assert all(0.1 + 1 / 30 + 0.2 - 1e-9 <= delay < math.inf for delay in late)
    assert crossing.sent_bytes > transport.wire_bytes(pictures)


def test_srt_carries_the_packets_through_the_link_at_its_latency():
    program(srt.GSTREAMER)
    _, pictures = stream(15)
    crossing = srt.cross(pictures, LossyLink(loss=0, run=1, round_trip=0.02), latency=0.2, seed=0)
    sent = {picture[0].packet: index / 30 for index, picture in enumerate(pictures)}
    assert crossing.arrivals
    assert all(each.arrival > sent[each.payload] + 0.15 for each in crossing.arrivals)
