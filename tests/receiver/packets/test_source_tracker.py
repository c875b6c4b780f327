"""The jitter buffer and the choice of source, in simulated time."""

import math
import random

import pytest

from receiver.packets import jitter_buffer
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp
from wire.datagram import Datagram

SENT = rtp.send(rtp.clip(), rtp.fitting(5000))
AT = next(at for at, packet in enumerate(SENT) if packet.picture == 5)


class Receiving:
    def __init__(self, packets):
        self.stats = Stats()
        self.intake = Intake(PipelineSettings(), self.stats, live=True)
        self.pictures = [picture for datagram in rtp.datagrams(packets) for picture in self.intake.push(datagram)]

    def counts(self):
        return {state: count for state, count in self.stats.packets.items() if count}


def test_a_marked_picture_leaves_with_its_last_packet():
    assert len(Receiving(SENT[:AT]).pictures) == 5


def test_a_gap_is_waited_for_no_longer_than_the_latency():
    receiving = Receiving(SENT[:AT] + SENT[AT + 1 : AT + 3])
    intake, due = receiving.intake, receiving.intake.deadline
    assert intake.packets.missing() == [SENT[AT].seq] and due == pytest.approx(5 / 30 + 0.1, abs=0.001)
    assert not intake.advance(due - 0.001)
    assert [(len(picture.coded.slices), picture.coded.flawed) for picture in intake.advance(due)] == [(2, True)]
    assert intake.packets.reception().lost == 1
    for _ in range(2):
        intake.push(Datagram(SENT[AT].to_bytes(), due + 0.01))
    assert receiving.counts() == {"intact": AT + 2, "late": 1, "duplicate": 1}
    assert intake.packets.reception()[:4] == (rtp.SSRC, SENT[AT + 2].seq, AT + 3, 0)


def test_an_unmarked_picture_leaves_after_a_silence():
    intake = Receiving([packet.but(marker=False) for packet in SENT[:AT]]).intake
    assert len(intake.advance(intake.deadline)) == 1
    assert not intake.advance(intake.deadline) and intake.deadline == math.inf  # once the time to heal is over too


@pytest.mark.parametrize("bit", range(16, 32))
def test_a_damaged_sequence_number_does_not_move_its_packet(bit):
    receiving = Receiving([packet.but(flips=(bit,) * (at in (AT + 1, AT + 2))) for at, packet in enumerate(SENT)])
    assert [each.data for each in receiving.pictures[5].coded.slices] == rtp.clip().pictures[5]
    assert receiving.counts().keys() == {"intact"} and receiving.pictures[5].damaged_packets == 2


def test_an_intact_copy_replaces_a_damaged_packet_that_is_still_held():
    packets = [*SENT[: AT - 1], SENT[AT].but(flips=(200,)), SENT[AT], SENT[AT - 1], *SENT[AT + 1 :]]
    receiving = Receiving(packets)
    assert receiving.counts() == {"intact": len(SENT), "duplicate": 1} and not receiving.pictures[5].coded.flawed


@pytest.mark.parametrize("seed", range(10))
def test_every_datagram_ends_in_one_state(seed):
    chance = random.Random(seed)
    packets = [each for each in rtp.damaged(SENT, seed, 3e-4, loss=0.1) for _ in range(1 + (chance.random() < 0.1))]
    packets = sorted(packets, key=lambda packet: packet.seq + chance.uniform(0, 4))
    receiving = Receiving(packets)
    in_pictures = sum(each.damaged_packets for each in receiving.pictures + receiving.intake.advance(math.inf))
    assert sum(receiving.stats.packets.values()) - receiving.stats.packets["lost"] + in_pictures == len(packets)


def test_what_is_held_behind_a_gap_is_bounded(monkeypatch):
    monkeypatch.setattr(jitter_buffer, "MAX_HELD_PACKETS", 20)
    at_once = [packet.but(picture=0) for packet in SENT[:AT] + SENT[AT + 1 :]]
    assert len(Receiving(at_once).pictures) == len(rtp.clip().pictures)
