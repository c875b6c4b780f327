"""Late, resent and repair packets for the fuzzer: honest ones, mutated ones, and ones made to cost the most."""

import heapq
import itertools
import math
import struct

from receiver.packets.feedback import POLL_INTERVAL
from receiver.packets.packet_receiver import PacketReceiver
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import recovery, rtp
from tests.support.packets import stream, video_of
from wire.datagram import Datagram, word_sum
from wire.fec import packet as repair_packet

_PICTURES = 40
_FORGED_IN_A_ROW = 30


def _protected(chance):
    """One stream, and every packet that its sender might send for it."""
    sent = rtp.renumbered(stream(_PICTURES, chance.choice((1, 3, 8))), chance.choice((0, 0x5C00, 65_500)))
    kind = chance.choice(("none", "ours", "shared", "apart"))
    if kind == "ours":
        sent = recovery.with_repair_packets(sent)
    elif kind != "none":
        own_ssrc = recovery.OTHER_SSRC + 1 if kind == "apart" else None
        sent = recovery.with_ulpfec(sent, lambda picture: [picture, picture[::2]], own_ssrc)
    video = video_of(sent)
    in_red = kind != "ours" and chance.random() < 0.4
    if in_red:
        sent = recovery.in_red(sent)
    again = [each for each in sent if not each.raw and each.ssrc == rtp.SSRC and chance.random() < 0.2]
    sent += recovery.resent(again, chance.uniform(0, 40), payload_type=98 if in_red else recovery.RTX)
    return sent, video


def _forged(sent, chance):
    """Well formed, and aimed at the packets near `sent`."""
    seq = (sent.seq + chance.randint(-600, 100)) % 65_536
    noise = chance.randbytes(chance.choice((12, 40, 1400)))
    kind = chance.randrange(5)
    if kind == 0:
        offsets = sorted(chance.sample(range(repair_packet.MAX_SPAN), chance.choice((1, 9, 120, 500))))
        repair = repair_packet.Repair(
            ssrc=rtp.SSRC, first_seq=seq, offsets=offsets, key=chance.getrandbits(16), all_tagged=False, symbol=noise
        )
        return repair_packet.build(repair)
    if kind == 1:
        header = struct.pack("!BBHIHH", 0x40, 96, seq, sent.timestamp, len(noise), len(noise))
        forged = sent.but(payload=header + chance.randbytes(6) + noise, payload_type=recovery.ULPFEC)
    elif kind == 2:
        forged = sent.but(payload=seq.to_bytes(2) + b"\x41" + noise, payload_type=recovery.RTX)
    elif kind == 3:
        forged = sent.but(payload=b"\xf5\0\0\1" * chance.randrange(300) + b"\x60" + noise, payload_type=recovery.RED)
    else:  # each opens a gap
        return sent.but(seq=sent.seq + chance.choice((99, 2999, 30_000)) * chance.randrange(20), raw=False).to_bytes()
    ssrc = chance.choice((rtp.SSRC, recovery.OTHER_SSRC, chance.getrandbits(32)))
    return forged.but(ssrc=ssrc, seq=chance.choice((seq, sent.seq + 1)), raw=False).to_bytes()


def _arrivals(sent, chance, mutated, is_hostile):
    """The link's damage shows in the checksum. An attacker's does not."""
    loss = chance.choice((0.02, 0.2))
    coming = []
    order = itertools.count()
    for packet in sent:
        data = packet.to_bytes()
        arrival = packet.picture / 30 + (chance.expovariate(2) if chance.random() < 0.1 else 0)
        copies = [Datagram(data, arrival, word_sum(data))] * chance.choice((1, 1, 1, 2))
        if chance.random() < loss:
            copies = []
        elif chance.random() < 0.1:
            damaged = mutated(data, chance, chance.choice((16, 32, None)))
            copies = [Datagram(damaged, arrival, None if is_hostile else word_sum(damaged) ^ 1)]
        if is_hostile and chance.random() < 0.05:
            copies += [
                Datagram(_forged(packet, chance), arrival) for _ in range(chance.choice((1, 3, _FORGED_IN_A_ROW)))
            ]
        for datagram in copies:
            heapq.heappush(coming, (arrival, next(order), datagram))
    while coming:
        yield heapq.heappop(coming)[2]


class _Checker:
    """What the pipeline relies on, whatever arrives."""

    def __init__(self, stats, video):
        self._stats = stats
        self._video = video  # None if an attacker may have sent anything
        self._counts = dict(stats.packets)
        self._next = None
        self._whole = set()

    def check(self, packets):
        assert all(self._stats.packets[state] >= count for state, count in self._counts.items())
        self._counts = dict(self._stats.packets)
        for packet in packets:
            if packet.restarts:
                self._next = packet.seq
                self._whole.clear()
            if packet.is_late:
                assert packet.seq < self._next and not (packet.damage or packet.lost_before or packet.restarts)
                assert packet.seq not in self._whole
            else:
                assert packet.seq == self._next + packet.lost_before
                self._next = packet.seq + 1
            if not packet.damage:
                self._whole.add(packet.seq)
            if self._video and packet.ssrc == rtp.SSRC and not packet.damage:
                essence = (packet.timestamp, packet.marker, packet.payload) if packet.payload else None
                assert self._video.get(packet.seq % 65_536) == essence


def packets(chance, mutated):
    """Yields after each datagram."""
    while True:
        sent, video = _protected(chance)
        is_hostile = chance.random() < 0.5
        settings = PipelineSettings(
            latency=chance.choice((0, 0.1)),
            learns_latency=chance.random() < 0.5,
            heal=chance.choice((0, 1, 1, 10)),
            retransmission=chance.random() < 0.5,
            **chance.choice(({}, recovery.DESCRIBED)),
        )
        stats = Stats()
        receiver = PacketReceiver(settings, stats, live=True)
        checker = _Checker(stats, None if is_hostile else video)
        next_poll = 0.0
        for datagram in _arrivals(sent, chance, mutated, is_hostile):
            checker.check(receiver.push(datagram))
            assert receiver.deadline > receiver.now
            if receiver.now >= next_poll:
                receiver.take_resend_requests(receiver.now)
                next_poll = receiver.now + POLL_INTERVAL
            yield
        checker.check(receiver.advance(math.inf))
        assert not stats.awaited_packets and not receiver.missing()
