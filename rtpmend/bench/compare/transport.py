"""A stream's way across a lossy link and back, in simulated time: `protect`, the link and the receiver's feedback."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from receiver.packets.feedback import POLL_INTERVAL, Feedback, FeedbackKind
from receiver.packets.packet_receiver import PacketReceiver
from receiver.settings import PipelineSettings
from receiver.stats import Reception, Stats
from rtpmend.bench.video import RATE, Sent
from sender.link.channel import Channel
from sender.link.settings import GilbertElliott, LinkSettings
from sender.protect.protector import Protector
from wire.datagram import Datagram

IP_AND_UDP_BYTES = 28
_SENDER = ("192.0.2.1", 5004)  # nothing is sent to it


class LossyLink(NamedTuple):
    loss: float
    run: float  # the mean number of packets lost in a row; 1 is independent loss
    round_trip: float

    @property
    def way_out(self) -> LinkSettings:
        if self.run == 1:
            return self.way_back
        runs = GilbertElliott(to_bad=min(1, self.loss / self.run / (1 - self.loss)), to_good=1 / self.run)
        return LinkSettings(gilbert_elliott=runs, delay=self.round_trip / 2)

    @property
    def way_back(self) -> LinkSettings:
        """Feedback is too sparse for one run to take several of its packets."""
        return LinkSettings(loss=self.loss, delay=self.round_trip / 2)

    @property
    def lossless(self) -> LinkSettings:
        return LinkSettings(delay=self.round_trip / 2)


class Protection(NamedTuple):
    tag: bool = False
    nack: bool = False
    fec_share: float = 0.0

    @property
    def receiver_settings(self) -> PipelineSettings:
        return PipelineSettings(latency=0.0, retransmission=self.nack)


class Crossing(NamedTuple):
    arrivals: list[Datagram]
    sent_bytes: int  # on the way out, IP and UDP headers included


class _Listener:
    """The receiver's packet stages, which are all that decides what it asks for."""

    wants_keyframe = False

    def __init__(self, settings: PipelineSettings) -> None:
        self.packets = PacketReceiver(settings, Stats(), live=True)

    def reception(self) -> Reception | None:
        return self.packets.reception()

    def take_resend_requests(self, now: float) -> list[int]:
        return self.packets.take_resend_requests(now)


def wire_bytes(pictures: Sequence[Sequence[Sent]]) -> int:
    return sum(len(sent.packet) + IP_AND_UDP_BYTES for picture in pictures for sent in picture)


class _Simulation:
    def __init__(self, link: LossyLink, protection: Protection, seed: int) -> None:
        self.arrivals: list[Datagram] = []
        self.way_out = Channel(link.lossless, seed)
        self._way_back = Channel(link.way_back, f"{seed} back")
        self._protector = Protector(fec_share=protection.fec_share, add_tag=protection.tag)
        self._listener = _Listener(protection.receiver_settings)
        self._feedback = Feedback(self._listener, [FeedbackKind.NACK] if protection.nack else [])
        self._in_flight: list[tuple[float, int, bool, bytes]] = []  # arrival, order, whether it is feedback, datagram
        self._order = itertools.count()
        self._polls = 0

    def send(self, packet: bytes, now: float) -> None:
        for data in self._protector.forward(packet, now):
            self._launch(data, now, is_feedback=False)

    def run_until(self, end: float) -> None:
        while True:
            poll = self._polls * POLL_INTERVAL
            arrival = self._in_flight[0][0] if self._in_flight else math.inf
            if min(poll, arrival) > end:
                return
            if arrival <= poll:
                now, _, is_feedback, data = heapq.heappop(self._in_flight)
                self._arrive(data, now, is_feedback)
            else:
                self._poll(poll)

    def _launch(self, data: bytes, now: float, is_feedback: bool) -> None:
        channel = self._way_back if is_feedback else self.way_out
        for delivery in channel.send(data, now):
            heapq.heappush(self._in_flight, (delivery.time, next(self._order), is_feedback, delivery.payload))

    def _arrive(self, data: bytes, now: float, is_feedback: bool) -> None:
        if is_feedback:
            for packet in self._protector.answer(data, now).resends:
                self._launch(packet, now, is_feedback=False)
            return
        datagram = Datagram(payload=data, arrival=now, source=_SENDER)
        self.arrivals.append(datagram)
        if self._feedback.kinds:
            self._listener.packets.push(datagram)
            self._feedback.receive(datagram)

    def _poll(self, now: float) -> None:
        self._polls += 1
        if self._listener.packets.deadline <= now:
            self._listener.packets.advance(now)
        if outgoing := self._feedback.poll(now):
            self._launch(outgoing.payload, now, is_feedback=True)


def cross(pictures: Sequence[Sequence[Sent]], link: LossyLink, protection: Protection, seed: int) -> Crossing:
    """The first picture is spared, so that every receiver starts together."""
    simulation = _Simulation(link, protection, seed)
    for index, picture in enumerate(pictures):
        simulation.run_until(index / RATE)
        if index == 1:
            simulation.way_out.configure(link.way_out)
        for sent in picture:
            simulation.send(sent.packet, index / RATE)
    simulation.run_until(len(pictures) / RATE + link.round_trip / 2)
    counts = simulation.way_out.counts
    return Crossing(arrivals=simulation.arrivals, sent_bytes=counts.entered_bytes + IP_AND_UDP_BYTES * counts.entered)
