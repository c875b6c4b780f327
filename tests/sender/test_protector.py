import math
import random

import pytest

from sender import history
from sender.protect import offline, protector
from sender.protect.protector import Protector
from tests.support import captures
from wire import fec, rtcp, rtp, tag
from wire.datagram import Datagram, word_sum

SSRC = 7
REMB = bytes.fromhex("8fce0005 00000001 00000000") + b"REMB" + bytes.fromhex("01100000 00000007")


def media(seq, ssrc=SSRC, size=200, extension=b"", marker=True):
    packet = rtp.build(marker, 100, seq, 3000 * seq, ssrc, extension + random.Random(seq).randbytes(size))
    return bytes([packet[0] | rtp.EXTENSION_BIT]) + packet[1:] if extension else packet


def forwarded(relay, packets):
    return [out for index, packet in enumerate(packets) for out in relay.forward(packet, index / 100)]


def rebuilt_without(datagrams, lost):
    decoder = fec.Decoder()
    found = []
    for data in datagrams:
        if data != lost:
            found += decoder.add_repair(data, 0) if fec.is_repair(data) else decoder.add_media(data, 0)
    return found


def nack(*seqs, ssrc=SSRC):
    return rtcp.build(rtcp.Nack(1, ssrc, seqs))


@pytest.mark.parametrize(
    ("extension", "takes_tag"),
    [("", True), ("bede0001 e2aabbcc", True), ("10000001 0102aabb", True), ("abac0001 01020304", False)],
    ids=["none", "one-byte with our id", "two-byte", "ONVIF"],
)
def test_payloads_and_extensions_are_kept_and_can_be_rebuilt(extension, takes_tag):
    packets = [media(seq, extension=bytes.fromhex(extension), marker=False) for seq in range(30)]
    out = forwarded(Protector(0.15), packets)
    sent = [data for data in out if not fec.is_repair(data)]
    for before, after in zip(packets, sent, strict=True):
        assert rtp.parse(after)[:6] == rtp.parse(before)[:6]
        assert bytes.fromhex(extension)[4:] in after[: rtp.parse(after).payload_offset]
        assert (tag.find(after) is not None) == takes_tag
    assert rebuilt_without(out, sent[9]) == [sent[9]]


def test_other_traffic_and_tagged_packets_pass_unchanged_and_damage_is_not_hidden():
    tagged = tag.add(media(1))
    damaged = tag.add(media(2))[:-1] + b"?"
    datagrams = [b"", b"\x80", b"\0\1stun" * 5, b"\x47" + bytes(187), nack(1), b"\x9f" + bytes(20), tagged, damaged]
    assert forwarded(Protector(), datagrams) == datagrams


def test_without_the_tag_media_is_unchanged():
    packets = [media(seq) for seq in range(20)]
    out = forwarded(Protector(0.15, add_tag=False), packets)
    assert [data for data in out if not fec.is_repair(data)] == packets
    assert rebuilt_without(out, packets[3]) == [packets[3]]


def test_nacks_are_answered_and_the_rest_goes_to_the_sender():
    relay = Protector()
    sent = forwarded(relay, [media(seq) for seq in range(20) if seq != 5])
    report = rtcp.build(rtcp.ReceiverReport(1))
    keyframe = rtcp.build(rtcp.PictureLoss(1, SSRC))
    assert relay.answer(report + nack(3, 4) + REMB + keyframe, 1) == (sent[3:5], report + REMB + keyframe)
    assert relay.answer(nack(5, 6), 1) == ([sent[5]], nack(5))
    assert relay.answer(nack(3, ssrc=8), 1) == ([], nack(3, ssrc=8))
    assert relay.answer(nack(7), 1 + history.HISTORY_SECONDS) == ([], b"")
    for junk in (b"", b"junk", nack(8)[:-1], media(1)):
        assert relay.answer(junk, 1) == ([], b"")
    assert (relay.counts.resent, relay.counts.keyframe_requests) == (3, 1)


def test_a_flood_of_nacks_adds_at_most_half():
    relay = Protector()
    forwarded(relay, [media(seq) for seq in range(100)])
    assert sum(len(relay.answer(nack(*range(100)), 1 + each / 50).resends) for each in range(50)) == 50


def test_after_a_restart_the_new_packet_is_resent():
    relay = Protector()
    sent = forwarded(relay, [media(seq, size=size) for size in (200, 100) for seq in range(5)])
    assert relay.answer(nack(2), 1).resends == [sent[7]]


def test_stray_sources_do_not_cost_the_stream_its_window():
    packets = [media(seq) for seq in range(4)]
    strays = [media(0, ssrc=100 + each) for each in range(3 * protector.MAX_SOURCES)]
    relay = Protector(0.15)
    out = forwarded(relay, packets + strays) + relay.poll(math.inf)
    assert rebuilt_without(out, out[2]) == [out[2]]


def test_it_warns_once_when_it_takes_packets_past_the_mtu(caplog):
    forwarded(Protector(0.15), [media(seq, size=1388) for seq in range(20)])
    assert not caplog.records
    forwarded(Protector(0.15), [media(seq, size=1460) for seq in range(20)])
    assert ["pkt_size=1400" in record.message for record in caplog.records] == [True]


def test_in_a_capture_only_rtp_changes_and_time_runs_forward():
    draw = random.Random(1)
    queries = [b"\x80" + draw.randbytes(7) + bytes(30) for _ in range(50)]
    dns = [
        (Datagram(data, at / 5, word_sum(data), captures.SENDER), ("192.0.2.9", 53)) for at, data in enumerate(queries)
    ]
    pictures = captures.clip()[0]
    video = captures.flow(pictures) + captures.flow(pictures, ssrc=2, start=5)
    damaged = video[7] = video[7][0]._replace(payload=video[7][0].payload[:-1] + b"?"), captures.TARGET
    before = sorted(dns + video, key=lambda each: each[0].arrival)
    flows = offline.rtp_flows(before)
    after = list(offline.protect(before, {flow: Protector(0.15) for flow in flows}))

    assert flows == {(captures.SENDER, captures.TARGET)}
    assert [each for each in after if each[1] != captures.TARGET] == dns
    assert damaged in after
    assert sum(tag.find(datagram.payload) is not None for datagram, _ in after) == len(video) - 1
    times = [datagram.arrival for datagram, _ in after]
    assert times == sorted(times)
    assert any(fec.is_repair(datagram.payload) and 1 < datagram.arrival < 1.5 for datagram, _ in after)
