"""One direction of a link, with no sockets or clocks: a packet and the time go in, deliveries come out.

A packet meets, in this order: an outage, the queue, loss, flipped bits, delay, reordering, duplication.
Each has its own random numbers and draws them whatever became of the packet before it. So for one seed the nth
packet meets the same errors however it was timed, and changing one setting leaves the others' damage where it was.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

from sender.link.bottleneck import Bottleneck
from sender.link.models import BitErrors, PacketLoss
from sender.link.profiles import Phase, Profile
from sender.link.settings import LinkSettings
from wire import rtp
from wire.codecs import looks_like_h265
from wire.errors import MalformedError
from wire.h265 import nal as h265

# Each packet that enters is intact, damaged or lost; `duplicate` counts the extra copies.
PACKET_STATES = ("intact", "damaged", "lost", "duplicate")
LOSS_CAUSES = ("random", "outage", "queue")
_FU_A = 28


class Delivery(NamedTuple):
    time: float
    payload: bytes
    original: bytes  # as it entered
    flips: tuple[int, ...]  # bit offsets, most significant bit first


@dataclass
class LinkCounts:
    packets: dict[str, int] = field(default_factory=lambda: dict.fromkeys(PACKET_STATES, 0))
    losses: dict[str, int] = field(default_factory=lambda: dict.fromkeys(LOSS_CAUSES, 0))
    entered_bytes: int = 0
    flipped_bits: int = 0
    reordered: int = 0  # held back, whether or not another overtook

    @property
    def entered(self) -> int:
        return self.packets["intact"] + self.packets["damaged"] + self.packets["lost"]

    def summary(self) -> str:
        causes = ", ".join(f"{count} {cause}" for cause, count in self.losses.items() if count)
        return (
            f"{self.entered} packets: {self.packets['intact']} intact, "
            f"{self.packets['damaged']} damaged ({self.flipped_bits} bits), "
            f"{self.packets['lost']} lost{f' ({causes})' if causes else ''}, {self.packets['duplicate']} duplicated"
        )


def _header_bytes(packet: bytes) -> int:
    try:
        parsed = rtp.parse(packet)
    except MalformedError:
        return rtp.HEADER.size
    payload = parsed.payload
    if looks_like_h265(payload):
        return parsed.payload_offset + (3 if h265.nal_type(payload) == h265.FRAGMENT else 2)
    return parsed.payload_offset + (2 if payload and payload[0] & 0x1F == _FU_A else 1)


def _flip(packet: bytes, flips: list[int]) -> bytes:
    damaged = bytearray(packet)
    for bit in flips:
        damaged[bit >> 3] ^= 0x80 >> (bit & 7)
    return bytes(damaged)


class Channel:
    def __init__(self, profile: LinkSettings | Profile, seed: int | str = 0) -> None:
        self.counts = LinkCounts()
        self._bit_errors = BitErrors(Random(f"{seed} bits"))
        self._loss = PacketLoss(Random(f"{seed} loss"))
        self._timing = Random(f"{seed} timing")
        self._bottleneck = Bottleneck()
        self._origin: float | None = None
        self._last_in_order = -float("inf")
        self.configure(profile)

    def configure(self, profile: LinkSettings | Profile) -> None:
        """The new profile's time starts at the next packet. Packets already on their way keep their fate."""
        self.profile = profile if isinstance(profile, Profile) else Profile.steady(profile)
        self._profile_origin: float | None = None

    def start(self, now: float) -> None:
        """Start the profile's time, unless it runs already."""
        if self._origin is None:
            self._origin = now
        if self._profile_origin is None:
            self._profile_origin = now

    def phase(self, now: float) -> Phase:
        return self.profile.phase_at(self._elapsed(now))

    def is_down(self, now: float) -> bool:
        return self.phase(now).settings.is_down(self._elapsed(now))

    def waiting(self, now: float) -> int:
        return self._bottleneck.waiting(self._age(now))

    def send(self, packet: bytes, now: float) -> list[Delivery]:
        self.start(now)
        settings = self.phase(now).settings
        lost = self._loss.loses(settings.loss, settings.gilbert_elliott)
        spared = 8 * _header_bytes(packet) if settings.spare_headers else 0
        flips = self._bit_errors.flips(8 * len(packet) - spared, settings.ber, settings.burstiness)
        jitter, reorder, duplicate = (self._timing.random() for _ in range(3))

        if settings.is_down(self._elapsed(now)):
            return self.lose(packet, "outage")
        departure = self._bottleneck.departure(len(packet), self._age(now), settings)
        if departure is None:
            return self.lose(packet, "queue")
        if lost:
            return self.lose(packet, "random")

        time = now + (departure - self._age(now)) + settings.delay + jitter * settings.jitter
        time = self._last_in_order = max(time, self._last_in_order)
        if reorder < settings.reorder:
            time += settings.reorder_delay
            self.counts.reordered += 1
        flips = [spared + bit for bit in flips]
        self.counts.entered_bytes += len(packet)
        self.counts.flipped_bits += len(flips)
        self.counts.packets["damaged" if flips else "intact"] += 1
        deliveries = [Delivery(time, _flip(packet, flips) if flips else packet, packet, tuple(flips))]
        if duplicate < settings.duplicate:
            self.counts.packets["duplicate"] += 1
            return deliveries * 2
        return deliveries

    def lose(self, packet: bytes, cause: str) -> list[Delivery]:
        self.counts.entered_bytes += len(packet)
        self.counts.packets["lost"] += 1
        self.counts.losses[cause] += 1
        return []

    def _elapsed(self, now: float) -> float:
        return 0.0 if self._profile_origin is None else max(0.0, now - self._profile_origin)

    def _age(self, now: float) -> float:
        return 0.0 if self._origin is None else max(0.0, now - self._origin)
