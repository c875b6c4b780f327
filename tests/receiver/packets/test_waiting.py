"""The wait at a gap and the requests for packets, on a link in simulated time."""

import heapq
import itertools
import random

import pytest

from receiver.daemon import config
from receiver.packets.feedback import POLL_INTERVAL
from receiver.packets.resends import MAX_NACKS
from tests.support import captures, rtp
from tests.support.packets import FIRST_SEQ, Received, delayed, stream, video_of
from wire.datagram import Datagram
from wire.errors import InputError

SENT = stream(300)
EVERY_TENTH = range(43, 1000, 40)  # picture


class Asking(Received):
    """The sender answers each request after `round_trip`, but for the first `ignored` for each packet."""

    def __init__(self, packets, round_trip, ignored=0, seconds=10, resend=lambda packet: packet, **settings):
        super().__init__(retransmission=True, **settings)
        self.asked = {}
        self.expected_healing = []
        order = itertools.count()
        coming = [(each.arrival, next(order), each.payload) for each in rtp.datagrams(packets)]
        for tick in range(round(seconds / POLL_INTERVAL)):
            now = tick * POLL_INTERVAL
            while coming and coming[0][0] <= now:
                arrival, _, data = heapq.heappop(coming)
                self.push(Datagram(data, arrival))
            self.packets += self.receiver.advance(now)
            if self.receiver.expects_healing:
                self.expected_healing.append(now)
            for seq in self.receiver.take_resend_requests(now):
                self.asked.setdefault(seq, []).append(now)
                if len(self.asked[seq]) > ignored:
                    heapq.heappush(coming, (now + round_trip, next(order), resend(SENT[seq - FIRST_SEQ]).to_bytes()))

    def tries(self, at):
        times = self.asked[SENT[at].seq]
        return [round(time - times[0], 3) for time in times]


def lossy(places=EVERY_TENTH):
    return delayed(SENT, dict.fromkeys(places))


def test_plain_loss_brings_the_wait_down():
    waits = [Received(lossy(EVERY_TENTH[:count]), learns_latency=True).receiver.latency for count in range(6)]
    assert waits == [0.1, 0.05, 0.025, 0.0125, 0.01, 0.01]


@pytest.mark.parametrize("settings", [{}, {"learns_latency": True, "live": False}])
def test_a_given_latency_and_a_file_wait_as_told(settings):
    assert Received(lossy(), **settings).stats.latency == 0.1


def test_reordering_brings_the_wait_back_up():
    delays = dict.fromkeys(EVERY_TENTH[:6]) | dict.fromkeys(EVERY_TENTH[6:], 1.5)
    received = Received(delayed(SENT, delays), learns_latency=True)
    assert 0.05 < received.stats.latency < 0.1
    assert 1 <= len(received.late) <= 3


def test_rare_reordering_is_not_worth_a_stall_at_every_loss():
    received = Received(delayed(SENT, dict.fromkeys(EVERY_TENTH) | {1005: 2}), learns_latency=True)
    assert received.stats.latency == 0.01


@pytest.mark.parametrize(("round_trip", "least", "most"), [(0.03, 0.035, 0.06), (0.085, 0.09, 0.1), (0.15, 0.01, 0.01)])
def test_only_quick_resends_are_waited_for(round_trip, least, most):
    received = Asking(lossy(), round_trip, learns_latency=True)
    assert least <= received.stats.latency <= most
    assert received.stats.round_trip == pytest.approx(round_trip)
    assert received.video() == video_of(SENT)
    assert received.recovery["resent"] == len(EVERY_TENTH)
    assert received.tries(EVERY_TENTH[-1]) == [0]


def test_a_packet_is_asked_for_again_when_the_answer_is_overdue():
    received = Received(retransmission=True)
    for datagram in rtp.datagrams(delayed(SENT, {43: 4.5, 203: None})[:206]):
        received.push(datagram)
        received.receiver.take_resend_requests(datagram.arrival)
    start = received.receiver.now
    times = [tick / 200 for tick in range(400) if received.receiver.take_resend_requests(start + tick / 200)]
    assert received.stats.round_trip == pytest.approx(0.15, abs=0.001)
    assert times == pytest.approx([0.16, 0.35, 0.54, 0.73], abs=0.035)


def test_lost_answers_are_made_up_for():
    received = Asking(lossy(EVERY_TENTH[:3]), 0.02, ignored=3, seconds=3)
    assert received.video().items() >= video_of(SENT[:300]).items()


def test_overtaken_packets_do_not_spoil_the_round_trip():
    delays = dict.fromkeys(random.Random(1).sample(range(10, 1000), 60), 0.3)
    assert Asking(delayed(SENT, delays), 0.2).stats.round_trip == pytest.approx(0.2)


def test_a_sender_that_never_answers_is_asked_ever_more_rarely():
    assert Asking(lossy([43]), 0, ignored=99, seconds=3).tries(43) == pytest.approx(
        [0, 0.025, 0.075, 0.175, 0.375, 0.775], abs=0.03
    )


def test_a_long_gap_is_asked_for_in_part():
    received = Received(lossy(range(40, 400))[:45], retransmission=True)
    assert received.receiver.take_resend_requests(received.receiver.now) == [p.seq for p in SENT[400 - MAX_NACKS : 400]]


@pytest.mark.parametrize(("heal", "warnings"), [(0.2, 1), (1, 0)])
def test_resends_that_keep_coming_too_late_are_warned_of(heal, warnings, caplog):
    Asking(lossy(), 0.3, heal=heal)
    assert caplog.text.count("too late: the round trip is 300 ms") == warnings


@pytest.mark.parametrize(("ignored", "warnings"), [(99, 1), (0, 0)])
def test_a_sender_that_never_answers_is_warned_of_once(ignored, warnings, caplog):
    Asking(lossy(range(43, 1200, 40)), 0.05, ignored=ignored)
    assert caplog.text.count("no request to resend has been answered") == warnings


def test_healing_is_expected_until_the_answer_comes():
    expected = Asking(lossy([43]), 0.2, seconds=2).expected_healing
    assert (expected[0], expected[-1]) == pytest.approx((10 / 30, 10 / 30 + 0.2), abs=0.011)


def test_healing_is_no_longer_expected_of_a_sender_that_never_answers():
    expected = Asking(lossy(range(43, 1200, 280)), 0, ignored=99).expected_healing
    assert len(expected) * POLL_INTERVAL == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(("first", "heal", "is_expected"), [(None, 1, False), (9, 1, True), (2, 0, False)])
def test_without_nack_healing_is_expected_only_once_it_has_happened(first, heal, is_expected):
    packets = delayed(SENT[:410], {43: first, 403: None})
    assert Received(packets, heal=heal).receiver.expects_healing == is_expected


def test_only_live_input_with_no_latency_given_learns(tmp_path):
    def pipeline(**flags):
        return config.load(flags, {"RTPMEND_HEAL": "250"}).streams["default"].input.pipeline

    capture = captures.write(tmp_path / "a.pcap", [(each, captures.TARGET) for each in rtp.datagrams(SENT[:9])])
    live = "udp://127.0.0.1:5004"
    chosen = pipeline(input=live), pipeline(input=live, latency="100"), pipeline(input=str(capture), heal="0")
    assert [(each.latency, each.learns_latency, each.heal) for each in chosen] == [
        (0.1, True, 0.25),
        (0.1, False, 0.25),
        (0.1, False, 0),
    ]
    with pytest.raises(InputError, match="write 2s or 2ms"):
        pipeline(input=live, heal="2")
