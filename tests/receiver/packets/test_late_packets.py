"""Packets that come after their turn: which are handed on, and how they are counted."""

import random

import pytest

from receiver.packets import gaps
from tests.support import rtp
from tests.support.packets import Received, delayed, in_time, stream, video_of

SENT = stream(240)
AT = 43  # in the middle of picture 10
FLIP = (200,)


@pytest.mark.parametrize("latency", [0, 0.1])
def test_a_late_packet_is_handed_on_under_its_own_index(latency):
    sent = rtp.renumbered(SENT, 65_536 - 20)
    received = Received(delayed(sent, {AT: 12}), latency=latency).finish()
    (late,) = [packet for packet in received.packets if packet.is_late]
    assert (late.seq, late.lost_before, late.restarts, late.payload) == (65_516 + AT, 0, False, SENT[AT].payload)
    assert [packet.seq for packet in received.packets if packet.lost_before] == [late.seq + 1]
    assert received.receiver.reception().lost == 0


@pytest.mark.parametrize(
    ("pictures", "heal", "state", "recovery"),
    [
        (2, 1, "intact", {}),
        (29, 1, "late", {"healed": 1}),
        (31, 1, "late", {"too_late": 1}),
        (12, 0, "late", {"too_late": 1}),
        (70, 1, "lost", {"too_late": 1}),
        (200, 1, "lost", {"too_late": 1}),
        (200, 8, "late", {"healed": 1}),
        (None, 1, "lost", {}),
    ],
)
def test_each_packet_is_counted_once(pictures, heal, state, recovery):
    received = Received(delayed(SENT, {AT: pictures}), heal=heal).finish()
    assert sum(received.counts.values()) == len(SENT)
    assert received.counts.keys() == {"intact", state}
    assert received.recovery == recovery
    assert len(received.late) == recovery.get("healed", 0)


def test_a_lost_packet_is_counted_though_nothing_more_comes():
    received = Received(delayed(SENT[: AT + 3], {AT: None}))
    while received.receiver.deadline < 10:
        received.receiver.advance(received.receiver.deadline)
    assert received.counts == {"intact": AT + 2, "lost": 1}


def test_only_the_first_good_copy_replaces_a_damaged_packet():
    copies = [SENT[AT].but(picture=15, flips=FLIP), SENT[AT].but(picture=16), SENT[AT].but(picture=17)]
    packets = in_time([*SENT[:AT], SENT[AT].but(flips=FLIP), *SENT[AT + 1 :], *copies])
    received = Received(packets, latency=0).finish()
    assert received.late == [SENT[AT].seq]
    assert received.video() == video_of(SENT)
    assert received.counts == {"intact": len(SENT) - 1, "duplicate": 3}  # the decoder's side counts the damaged one


def test_a_late_copy_that_the_tag_repairs_will_do():
    sent = [packet.but(tagged=True, flips=FLIP * (at == AT)) for at, packet in enumerate(SENT)]
    received = Received(delayed(sent, {AT: 9})).finish()
    assert received.late == [SENT[AT].seq]
    assert received.video() == video_of(SENT)


def test_a_damaged_latecomer_takes_no_other_packets_place():
    sent = [packet.but(flips=FLIP * (at == AT)) for at, packet in enumerate(SENT)]
    received = Received(delayed(sent, {AT: 1}), latency=0).finish()
    assert not any(packet.damage for packet in received.packets)
    assert received.counts == {"intact": len(SENT) - 1, "late": 1}


def test_a_copy_with_the_f_bit_heals_nothing():
    flagged = SENT[AT].but(payload=bytes([SENT[AT].payload[0] | 0x80]) + SENT[AT].payload[1:])
    packets = [*SENT[:AT], flagged, *SENT[AT + 1 :], flagged.but(picture=14), SENT[AT].but(picture=20)]
    received = Received(in_time(packets)).finish()
    assert [packet.payload for packet in received.packets if packet.is_late] == [SENT[AT].payload]


@pytest.mark.parametrize("ssrc", [rtp.SSRC, 5])
def test_nothing_heals_across_a_restart(ssrc):
    again = [packet.but(picture=packet.picture + 12, seq=packet.seq + 30_000, ssrc=ssrc) for packet in stream(20)]
    received = Received(in_time(delayed(SENT[:50], {AT: 8}) + again), latency=0).finish()
    assert sum(packet.restarts for packet in received.packets) == 2
    assert received.late == []


def test_a_sender_that_steps_back_onto_a_gap_does_not_fill_it():
    other = [each.but(seq=each.seq - 58 + AT, payload=each.payload + b"x") for each in SENT[58:]]
    received = Received(delayed(SENT[:58], {AT: None}) + other, latency=0).finish()
    assert received.late == []


def test_with_no_latency_nothing_waits():
    received = Received(latency=0, retransmission=True, payload_types=frozenset({96}))
    packets = delayed([each.but(flips=FLIP * (at % 7 == 6)) for at, each in enumerate(SENT[6:100])], {20: None})
    for count, datagram in enumerate(rtp.datagrams(packets), 1):
        received.push(datagram)
        assert len(received.packets) == count


def test_what_the_first_packet_overtook_is_handed_on_late():
    received = Received(delayed(SENT, {0: 3, 1: 2}), latency=0).finish()
    assert received.late == [SENT[1].seq, SENT[0].seq]
    assert received.counts == {"intact": len(SENT) - 2, "late": 2}


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_loss_and_delay_adds_up(seed):
    chance = random.Random(seed)
    delays = {at: chance.choice([None, 0.5, 2, 9, 25, 40, 80]) for at in chance.sample(range(10, 600), 120)}
    received = Received(delayed(SENT, delays), latency=chance.choice([0, 0.1])).finish()
    assert sum(received.counts.values()) == len(SENT)
    too_late = [at for at, delay in delays.items() if delay is None or delay > 30]
    assert received.video() == video_of(delayed(SENT, dict.fromkeys(too_late)))


def test_only_so_many_missing_packets_are_remembered(monkeypatch):
    monkeypatch.setattr(gaps, "MAX_PACKETS", 8)
    received = Received(delayed(SENT, dict.fromkeys(range(AT, AT + 20), 15))).finish()
    assert received.late == [packet.seq for packet in SENT[AT + 12 : AT + 20]]
    assert received.counts == {"intact": len(SENT) - 20, "late": 8, "lost": 12}


def test_a_packet_restored_into_the_wrong_slot_is_not_called_repaired():
    """The CRC would undo the wrong number as one more flip."""
    sent = [packet.but(tagged=True) for packet in SENT[:60]]
    sent[45] = sent[45].but(flips=(31, 66, 93))  # in the number and the SSRC
    assert (sent[44].seq ^ sent[45].seq).bit_count() == 1
    received = Received(delayed(sent, {44: None}), latency=0).finish()
    assert [packet.seq for packet in received.packets if packet.damage] == [sent[44].seq]
    assert received.video().items() <= video_of(SENT).items()
