import pytest

from sender.control import Control, SenderCounts
from sender.history import MAX_HISTORY_PACKETS, MAX_RESENDS
from wire import rtcp
from wire.packetizer import Packetizer

SSRC = 9


def sent(count, seq=65_530):
    packetizer, counts, requests = Packetizer(ssrc=SSRC, seq=seq), SenderCounts(), []
    control = Control(packetizer, counts, lambda: requests.append(1))
    packets = packetizer.packets([b"\x41" + bytes(99)] * count, 0)
    for packet in packets:
        control.remember(packet, 0)
    return control, packets, counts, requests


def ask(control, seqs, now=0.1, ssrc=SSRC):
    return control.receive(rtcp.build(rtcp.Nack(1, ssrc, tuple(seqs))), now, 0)


def test_a_nack_gets_the_same_packets_again_a_few_times():
    control, packets, counts, _ = sent(40)
    assert ask(control, [65_535, 0, 500]) == packets[5:7]
    assert ask(control, [0], 0.101) == []
    assert [len(ask(control, [0], 0.2 * (1 + each))) for each in range(MAX_RESENDS)] == [1] * (MAX_RESENDS - 1) + [0]
    assert ask(control, [2], now=4) == [packets[8]]
    assert ask(control, [1], now=6) == ask(control, [1], ssrc=8) == control.receive(b"junk", 0, 0) == []
    assert counts.resent == MAX_RESENDS + 2


def test_the_history_and_the_resent_share_are_bounded():
    control, packets, _, _ = sent(MAX_HISTORY_PACKETS + 1, seq=0)
    assert ask(control, [0, 1]) == [packets[1]]
    assert len(ask(control, range(2, len(packets)))) == MAX_HISTORY_PACKETS // 2 - 1


def test_pli_and_new_firs_ask_for_a_keyframe():
    control, _, counts, requests = sent(1)
    firs = [rtcp.FullIntraRequest(1, SSRC, number) for number in (4, 4, 5)]
    for message in (rtcp.PictureLoss(1, SSRC), rtcp.PictureLoss(1, 8), rtcp.FullIntraRequest(1, 8, 0), *firs):
        control.receive(rtcp.build(message), 0, 0)
    assert len(requests) == counts.keyframe_requests == 3


def test_reports_give_the_round_trip():
    control, _, counts, _ = sent(3)
    report, description, goodbye = rtcp.parse(control.report(1000, 42, leaving=True))
    assert report == rtcp.SenderReport(SSRC, rtcp.ntp_time(1000), 42, 3, 300)
    assert (description.ssrc, goodbye.ssrcs) == (SSRC, (SSRC,))
    block = rtcp.ReportBlock(SSRC, 0, 2, 0, 0, rtcp.short_ntp(report.ntp_time), 32_768)
    control.receive(rtcp.build(rtcp.ReceiverReport(1, (block,))), 0, 1000.58)
    assert (counts.reported_lost, counts.round_trip) == (2, pytest.approx(0.08, abs=1e-4))


def test_a_report_counts_what_was_sent_again():
    control, _, _, _ = sent(3, seq=0)
    ask(control, [1])
    report = rtcp.parse(control.report(0, 0))[0]
    assert (report.packet_count, report.octet_count) == (4, 400)
