"""Plays packets through the packet stages alone, in simulated time. A packet's `picture` may be a fraction."""

import math

from receiver.packets.packet_receiver import PacketReceiver
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp
from wire.datagram import Datagram

FIRST_SEQ = 7000


def stream(pictures=60, size=4):
    """Real parameter sets, then pictures of `size` fragments, whose bytes differ but are no video."""
    sets = rtp.clip("one slice", 2, (64, 48)).pictures[0][:2]
    nals = [[b"\x41\x9a" + bytes([1 + at % 250, 1 + at // 250]) * (10 * size)] for at in range(pictures)]
    nals[0] = sets + nals[0]
    return rtp.send(rtp.Clip(nals, list(range(pictures)), []), rtp.each_nal(lambda nal: _pieces(nal, size)))


def _pieces(nal, count):
    if nal[0] != 0x41 or count == 1:
        return [nal]
    return [piece + at.to_bytes(2) for at, piece in enumerate(rtp.fragments(nal, math.ceil((len(nal) - 1) / count)))]


def delayed(packets, delays):
    """`delays` has pictures by position; None loses the packet."""
    kept = [(packet, delays.get(at, 0)) for at, packet in enumerate(packets)]
    return in_time([packet.but(picture=packet.picture + delay) for packet, delay in kept if delay is not None])


def in_time(packets):
    return sorted(packets, key=lambda packet: packet.picture)


class Received:
    def __init__(self, packets=(), live=True, **settings):
        self.stats = Stats()
        self.receiver = PacketReceiver(PipelineSettings(**settings), self.stats, live)
        self.packets = []
        for datagram in rtp.datagrams(packets):
            self.push(datagram)

    def push(self, datagram: Datagram):
        before = dict(self.stats.packets)
        self.packets += self.receiver.push(datagram)
        assert all(self.stats.packets[state] >= count for state, count in before.items())

    def finish(self):
        self.packets += self.receiver.advance(math.inf)
        return self

    @property
    def late(self):
        return [packet.seq for packet in self.packets if packet.is_late]

    @property
    def counts(self):
        return {state: count for state, count in self.stats.packets.items() if count}

    @property
    def recovery(self):
        return {name: count for name, count in self.stats.recovery.items() if count}

    def video(self):
        """What a decoder ends up with, by sequence number."""
        latest = {packet.seq % 65_536: packet for packet in self.packets}
        return {seq: _essence(packet) for seq, packet in latest.items() if packet.payload and not packet.damage}


def _essence(packet):
    return packet.timestamp, packet.marker, packet.payload


def video_of(packets):
    return {packet.seq % 65_536: _essence(packet) for packet in packets if packet.payload_type == 96}
