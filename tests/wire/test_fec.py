import hashlib
import math
import random
import tracemalloc

import google_crc32c
import pytest

from wire import fec, rtcp, rtp, tag
from wire.fec import decoder, encoder, equations, packet

SSRC = 0x01020304


def media(seq, picture, size, marker=True, seed=0):
    payload = random.Random(f"{seq} {seed}").randbytes(size)
    return tag.add(rtp.build(marker, 96, seq, 3000 * picture + seed, SSRC, payload))


def stream(pictures, sizes=lambda picture: [300] * 6 + [90], first_seq=0, seed=0, start=0.0, rate=30):
    """(time, packet) of each."""
    packets = []
    for picture in range(pictures):
        lengths = sizes(picture)
        for place, size in enumerate(lengths, 1):
            data = media(first_seq + len(packets), picture, size, place == len(lengths), seed)
            packets.append((start + picture / rate, data))
    return packets


def protected(packets, share=0.15, tagged=True):
    coder = fec.Encoder(SSRC, share)
    sent = []
    for now, data in packets:
        due = coder.deadline
        sent += [(due, repair) for repair in coder.poll(now)]
        sent += [(now, each) for each in [data, *coder.add(data, now, tagged)]]
    due = coder.deadline
    return sent + [(due, repair) for repair in coder.poll(math.inf)]


def rebuilt(arrivals, coder=None):
    coder = coder or fec.Decoder()
    found = []
    for now, data in arrivals:
        found += coder.add_repair(data, now) if fec.is_repair(data) else coder.add_media(data, now)
    return found


def without(sent, lost):
    return [(now, data) for now, data in sent if data not in lost]


def picked(packets, *places):
    return [packets[place][1] for place in places]


def repair_share(sent):
    repair_bytes = sum(len(data) + 28 for _, data in sent if fec.is_repair(data))
    return repair_bytes / (sum(len(data) + 28 for _, data in sent) - repair_bytes)


def multiply(a, b):
    product = 0
    for bit in range(8):
        if b >> bit & 1:
            product ^= a
        a = a << 1 ^ 0x11D if a & 0x80 else a << 1
    return product


VECTOR_MEDIA = [bytes.fromhex("8060ffff00000bb801020304616263"), bytes.fromhex("80e0000100000bb8010203046465")]
VECTOR_REPAIR = "82cc000901020304524c4331ffff00030001a000641951022544980000789094d4f800007ad3bde1"


def test_the_documented_vector():
    sent = protected([(0.0, data) for data in VECTOR_MEDIA], tagged=False)
    assert sent[2][1].hex() == VECTOR_REPAIR
    assert rebuilt([(0.0, VECTOR_MEDIA[0]), (0.1, bytes.fromhex(VECTOR_REPAIR))]) == VECTOR_MEDIA[1:]


def test_the_vector_follows_from_the_documented_rules():
    drawn = hashlib.shake_128(bytes.fromhex("ffff 0001")).digest(3)
    total = bytearray(17)
    for offset, data in zip((0, 2), VECTOR_MEDIA, strict=True):
        symbol = len(data).to_bytes(2) + hashlib.shake_128(data).digest(4) + data[:2] + data[4:8] + data[12:]
        for at, byte in enumerate(symbol):
            total[at] ^= multiply(byte, drawn[offset] or 1)
    body = bytes.fromhex("82 cc 0009 01020304") + b"RLC1" + bytes.fromhex("ffff 0003 0001 a0") + total
    assert (body + google_crc32c.value(body).to_bytes(4)).hex() == VECTOR_REPAIR
    assert rtcp.parse(bytes.fromhex(VECTOR_REPAIR)) == []


def test_the_coefficients_repeat_as_documented():
    packets = [rtp.build(False, 96, 1000 + offset, 0, SSRC, bytes([offset])) for offset in range(70)]
    for repair in [data for _, data in protected([(0.0, each) for each in packets], 0.5, False)[70:]]:
        period = 17 + int.from_bytes(repair[16:18]) % 16
        drawn = hashlib.shake_128(repair[12:14] + repair[16:18]).digest(period)
        total = 0
        for offset in range(70):
            total ^= multiply(offset, drawn[offset % period] or 1)
        assert repair[18 + 12] == total
    assert int.from_bytes(repair[16:18]) > 16


def test_a_long_run_of_loss_across_the_wrap_is_rebuilt():
    packets = stream(60, first_seq=65_536 - 105)
    lost = picked(packets, *range(100, 115))
    assert rebuilt(without(protected(packets), lost)) == lost


@pytest.mark.parametrize(
    ("sizes", "rate"),
    [
        (lambda picture: [1200] * 6 + [400], 30),
        (lambda picture: [150] if picture % 60 else [1400] * 30, 30),
        (lambda picture: [900] * 3, 1),
    ],
    ids=["even", "still camera", "a picture a second"],
)
def test_repair_packets_take_their_share(sizes, rate):
    assert 0.145 < repair_share(protected(stream(240, sizes, rate=rate))) < 0.16


def test_short_packets_get_short_repair_packets_and_a_keyframe_gets_its_own():
    packets = stream(90, lambda picture: [150] if picture % 60 else [1400] * 30)
    lost = picked(packets, 27, 28, 29, 45, 46)
    assert rebuilt(without(protected(packets), lost)) == lost


def test_the_last_packets_before_a_pause_are_protected():
    packets = stream(10) + stream(10, first_seq=70, start=5.0)
    lost = picked(packets, 67, 68, 69, 138, 139)
    assert rebuilt(without(protected(packets), lost)) == lost


def test_packets_lost_or_reordered_before_the_encoder_cost_nothing():
    packets = stream(40)
    del packets[50:53]
    packets[60], packets[61] = packets[61], packets[60]
    lost = picked(packets, 49, 60, 70)
    assert sorted(rebuilt(without(protected(packets), lost))) == sorted(lost)


def test_a_mask_does_not_push_a_repair_packet_past_the_mtu():
    packets = stream(12, lambda picture: [1388] * 40)
    del packets[5::50]
    assert max(len(data) for _, data in protected(packets)) <= encoder.SAFE_DATAGRAM_BYTES


def test_a_late_packet_completes_the_equations():
    packets = stream(10)
    sent = protected(packets)
    place = next(place for place, (_, data) in enumerate(sent) if fec.is_repair(data))
    late, lost = picked(packets, 2, 3)
    coder = fec.Decoder()
    assert rebuilt(without(sent[: place + 1], [late, lost]), coder) == []
    assert coder.add_media(late, 0.2) == [lost]


def test_random_loss_and_reordering_rebuild_only_what_was_sent():
    draw = random.Random(1)
    packets = stream(300)
    arrivals = sorted((now + draw.uniform(0, 0.05), data) for now, data in protected(packets) if draw.random() > 0.05)
    arrived = {data for _, data in arrivals if not fec.is_repair(data)}
    assert len(arrived) < len(packets) - 50
    assert arrived | set(rebuilt(arrivals)) == {data for _, data in packets}


def test_a_run_of_a_hundred_is_rebuilt_at_a_high_rate():
    packets = stream(60, lambda picture: [1200] * 28)
    lost = picked(packets, *range(600, 700))
    assert rebuilt(without(protected(packets, share=0.3), lost)) == lost


def test_it_recovers_after_an_outage_that_it_cannot_fill():
    packets = stream(120)
    lost = picked(packets, 600, 601)
    sent = [(now, data) for now, data in protected(packets) if not 1.0 < now < 1.5]
    assert rebuilt(without(sent, lost)) == lost


@pytest.mark.parametrize("first_seq", [0, 60, 40_000])
def test_a_restart_under_the_same_ssrc(first_seq):
    again = stream(30, first_seq=first_seq, seed=1, start=0.7)
    lost = picked(again, 20, 21)
    assert rebuilt(without(protected(stream(20) + again), lost)) == lost


def test_a_damaged_media_packet_counts_as_missing():
    packets = stream(20)
    damaged, lost = picked(packets, 30, 31)
    sent = [(now, data[:-1] + bytes([data[-1] ^ 1]) if data == damaged else data) for now, data in protected(packets)]
    assert rebuilt(without(sent, [lost])) == [damaged, lost]


def test_every_flipped_bit_of_a_repair_packet_is_noticed():
    repair = bytes.fromhex(VECTOR_REPAIR)
    coder = fec.Decoder()
    coder.add_media(VECTOR_MEDIA[0], 0.0)
    for bit in range(8 * len(repair)):
        assert coder.add_repair((int.from_bytes(repair) ^ 1 << bit).to_bytes(len(repair)), 0.0) == []
    assert coder.add_repair(repair, 0.0) == VECTOR_MEDIA[1:]


def test_a_wrong_repair_packet_with_a_right_crc_rebuilds_nothing_wrong():
    packets = stream(40)
    lost = picked(packets, 30, 31)
    sent = without(protected(packets), lost)
    forged = packet.Repair(SSRC, 30, [0, 1], key=9, all_tagged=True, symbol=bytes(range(250)))
    sent.insert(30, (sent[30][0], packet.build(forged)))
    assert rebuilt(sent) == lost


def test_stray_sources_do_not_push_out_the_stream():
    packets = stream(20)
    lost = picked(packets, 100)
    sent = without(protected(packets), lost)
    sent[90:90] = [(sent[90][0], rtp.build(False, 96, 1, 1, ssrc, b"x")) for ssrc in range(100)]
    assert rebuilt(sent) == lost


def test_a_flood_takes_bounded_work_and_memory(monkeypatch):
    added = []
    add = equations.Equations.add
    monkeypatch.setattr(equations.Equations, "add", lambda *arguments: added.append(1) or add(*arguments))
    draw = random.Random(2)
    coder = fec.Decoder()
    tracemalloc.start()
    for seq in range(5000):
        coder.add_media(rtp.build(False, 96, seq, 0, SSRC, bytes(1400)), 0.0)
    for key in range(600):
        offsets = sorted(draw.sample(range(packet.MAX_SPAN), 60))
        forged = packet.Repair(SSRC, draw.randrange(6000, 60_000), offsets, key, False, draw.randbytes(1400))
        assert coder.add_repair(packet.build(forged), 0.0) == []
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 0 < len(added) < decoder.MAX_SAVED_WORK / (packet.MAX_SPAN * 1400) < 600
    assert held < 3 << 20
