"""The short path gives what the long path gives, on every kind of link."""

import math
import random
from dataclasses import asdict

import pytest

from receiver.packets.packet_receiver import PacketReceiver
from receiver.pipeline.healing import Healer
from receiver.pipeline.intake import Intake
from receiver.settings import PipelineSettings, Repair
from receiver.stats import Stats
from sender.link.channel import Channel
from sender.link.settings import LinkSettings
from tests.support import h265, rtp
from wire.datagram import Datagram, word_sum, word_sums

EXTENSION = b"\xbe\xde\0\1\x10\7\0\0"
SENDERS = {
    "a slice a packet": lambda: rtp.send(rtp.clip("small slices")),
    "tagged slices": lambda: [each.but(tagged=True) for each in rtp.send(rtp.clip("small slices"))],
    "an extension": lambda: [each.but(extension=EXTENSION) for each in rtp.send(rtp.clip("small slices"))],
    "no markers": lambda: [each.but(marker=False) for each in rtp.send(rtp.clip("small slices"))],
    "one timestamp": lambda: [each.but(timestamp=0, marker=False) for each in rtp.send(rtp.clip("small slices"))],
    "wrapping numbers": lambda: rtp.renumbered(rtp.send(rtp.clip("small slices")), 65_400),
    "slices sent twice": lambda: rtp.send(rtp.clip("small slices"), rtp.each_nal(lambda nal: [nal, nal])),
    "start codes": lambda: rtp.send(rtp.clip("small slices"), rtp.each_nal(lambda nal: [nal + b"\0\0\1\x0c\x80"])),
    "fragments": lambda: rtp.send(rtp.clip("one slice"), rtp.fitting(80)),
    "fragmented b slices": lambda: rtp.send(rtp.clip("b"), rtp.fitting(60)),
    "interlaced": lambda: rtp.send(rtp.clip("mbaff"), rtp.fitting(1400)),
    "h.265": lambda: rtp.send(h265.clip(), h265.fitting(80)),
}
LINKS = [
    LinkSettings(),
    LinkSettings(loss=0.04),
    LinkSettings(ber=1e-4),
    LinkSettings(loss=0.01, ber=3e-5, reorder=0.03, reorder_delay=0.15, duplicate=0.02),
]


def received(packets, link, seed):
    channel = Channel(link, seed)
    deliveries = [each for sent in rtp.datagrams(packets) for each in channel.send(sent.payload, sent.arrival)]
    deliveries.sort(key=lambda each: each.time)
    return [Datagram(each.payload, each.time, word_sum(each.original) if seed % 2 else None) for each in deliveries]


def outcome(datagrams, settings, live, most):
    """Everything that comes of them, if up to `most` are offered at a time."""
    stats = Stats()
    intake = Intake(settings, stats, live)
    made, settled, calls = [], [], 0

    def note():
        if update := intake.update:
            made.extend((each.number, asdict(each.coded), each.loss) for each in update.revised + update.new)
            settled.extend((each.number, asdict(each.coded)) for each in update.settled)

    for at in range(0, len(datagrams), most):
        for _ in intake.push_all(datagrams[at : at + most]):
            calls += 1
            note()
    intake.advance(math.inf)
    note()
    return (made, settled, stats.packets, stats.recovery, stats.received_bytes, intake.packets.reception()), calls


@pytest.mark.parametrize("sender", SENDERS)
def test_runs_come_to_the_same_as_single_packets(sender, monkeypatch):
    packets = SENDERS[sender]()
    chance = random.Random(sender)
    for seed, link in enumerate(LINKS * 2):
        datagrams = received(packets, link, seed + seed // len(LINKS))
        settings = PipelineSettings(latency=chance.choice([0, 0.1]), repair=chance.choice(list(Repair)))
        live = chance.random() < 0.5
        together, _ = outcome(datagrams, settings, live, most=chance.choice([3, 64]))
        with monkeypatch.context() as patch:
            patch.setattr(PacketReceiver, "push_run", lambda *_: (0, []))
            patch.setattr(Healer, "push_run", lambda *_: 0)
            singly, _ = outcome(datagrams, settings, live, most=1)
        assert len(singly[0]) > 20
        assert together == singly, (seed, settings, live)


@pytest.mark.parametrize("sender", ["a slice a packet", "tagged slices", "fragments", "h.265"])
def test_most_packets_of_an_orderly_sender_go_in_runs(sender):
    datagrams = rtp.datagrams(SENDERS[sender]())
    _, calls = outcome(datagrams, PipelineSettings(), live=False, most=64)
    assert calls < len(datagrams) / 2


def test_sums_taken_together_equal_those_taken_singly():
    chance = random.Random(1)
    payloads = [chance.randbytes(size) for size in (0, 1, 2, 3, 4, 5, 1199, 1200, 9001)]
    payloads += [b"\xff" * 65_527, b"\1\0\0\0", bytes(7)]
    assert word_sums(payloads) == [word_sum(each) for each in payloads]
