"""One stream's counts. The core adds to them; metrics, summaries and the page read them."""

from __future__ import annotations

import bisect
from dataclasses import dataclass, field
from typing import NamedTuple

from receiver.frame import FrameState, MacroblockSource
from receiver.journal import Journal

# Each packet ends in one state. A `late` one came after its turn; a `lost` one is counted once it has stayed away.
PACKET_STATES = ("intact", "damaged", "repaired", "lost", "late", "duplicate", "invalid")
# Beside the states. healed: handed on late; too_late: came when it was of no more use; repair: FEC packets received.
RECOVERY_COUNTS = ("healed", "resent", "rebuilt", "too_late", "repair")
# buffer: first packet to whole picture; decode, repair, conceal: inside the worker; total: whole picture to frame out.
STAGES = ("buffer", "decode", "repair", "conceal", "total")
RESTART_REASONS = ("died", "hung", "nonsense")
SHED_WORK = ("repair", "concealment", "frames", "pictures", "healing")
LATENCY_BOUNDS = (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.033, 0.05, 0.1, 0.2, 0.5, 1.0)


@dataclass
class Histogram:
    """Seconds. `counts[i]` is for values above the bound before and up to `LATENCY_BOUNDS[i]`; the last, the rest."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS) + 1))
    total: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect.bisect_left(LATENCY_BOUNDS, seconds)] += 1
        self.total += seconds


@dataclass
class Stats:
    packets: dict[str, int] = field(default_factory=lambda: dict.fromkeys(PACKET_STATES, 0))
    awaited_packets: int = 0  # whose turn has passed, and that are not yet counted as late or lost
    recovery: dict[str, int] = field(default_factory=lambda: dict.fromkeys(RECOVERY_COUNTS, 0))
    heal_delays: Histogram = field(default_factory=Histogram)  # from noticing a gap to a late packet for it
    latency: float = 0.0  # seconds that a gap is waited for at present
    round_trip: float | None = None  # seconds from a NACK to its answer
    received_bytes: int = 0
    jitter: float = 0.0  # seconds (RFC 3550, 6.4.1)
    frames: dict[FrameState, int] = field(default_factory=lambda: dict.fromkeys(FrameState, 0))
    damage: float = 0.0  # the sum of `Frame.damage`
    macroblocks: dict[MacroblockSource, int] = field(default_factory=lambda: dict.fromkeys(MacroblockSource, 0))
    stages: dict[str, Histogram] = field(default_factory=lambda: {stage: Histogram() for stage in STAGES})
    worker_restarts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(RESTART_REASONS, 0))
    shed: dict[str, int] = field(default_factory=lambda: dict.fromkeys(SHED_WORK, 0))  # pictures, by work left out
    # Frames of the settled stream: the sender's own, and mended ones that were encoded again.
    settled_frames: dict[str, int] = field(default_factory=lambda: {"copied": 0, "encoded": 0})
    hidden_damage: int = 0  # pictures that only decoding showed to be damaged
    redecoded_pictures: int = 0  # for packets that came late
    backlog: int = 0  # pictures that wait for the worker
    worker_up: bool = False  # a worker has started, and has not ended
    worker_failing: bool = False  # the latest try to start one failed, or is taking too long
    protections: tuple[str, ...] = ()  # those in force on the worker
    journal: Journal | None = None  # hears of the events behind the counts, while a report is being made

    @property
    def packets_so_far(self) -> dict[str, int]:
        """`packets`, with those that are still awaited counted as lost."""
        return self.packets | {"lost": self.packets["lost"] + self.awaited_packets}


class InputStatus(NamedTuple):
    """In words, without passwords."""

    state: str  # what the input is doing, such as where it listens or why it cannot connect
    why_no_picture: str  # what is wrong with the packets that came, if that is known


class Reception(NamedTuple):
    """What a receiver report says of the current source (RFC 3550, 6.4.1)."""

    ssrc: int
    highest_seq: int  # extended
    expected: int
    lost: int
    jitter: int  # in ticks of the RTP clock
