"""One thing that went wrong. Times are seconds from the first packet.

A position is a sequence number that never wraps and never starts again, so positions compare across restarts.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum

from receiver.journal import Way
from receiver.outputs.files.recording_index import RecordingPlace


class Kind(StrEnum):
    LOSS = "loss"
    DAMAGE = "damage"
    STALL = "stall"
    REORDERING = "reordering"
    OUTAGE = "outage"
    RESTART = "restart"
    OVERLOAD = "overload"


class Cause(StrEnum):
    """For the kinds that have several."""

    FLIPPED_BITS = "flipped bits"
    BITSTREAM = "bitstream"  # only decoding showed it
    NO_KEYFRAME = "no keyframe"  # the stream was joined between two
    SENDER = "sender"
    DECODER = "decoder"


class Cure(StrEnum):
    RESEND = "resend"
    FEC = "fec"
    LATE_PACKET = "late packet"
    REPAIR = "repair"
    KEYFRAME = "keyframe"
    REFRESH = "refresh"
    UNREFERENCED = "unreferenced"  # later pictures were not predicted from the harmed ones
    HARMLESS = "harmless"  # no frame was the worse for it
    CAUGHT_UP = "caught up"
    RESUMED = "resumed"  # after a stall, with the delay that it had left


CURES = {Way.REORDERED: Cure.LATE_PACKET, Way.RESENT: Cure.RESEND, Way.REBUILT: Cure.FEC}


@dataclass(slots=True, kw_only=True)
class Packets:
    first: int  # positions
    last: int
    offset: int  # a position less its sequence number
    ssrc: int
    count: int = 0  # of those from the first to the last, the ones that it befell
    found: Counter[Way] = field(default_factory=Counter)  # in time to be of use
    too_late: Counter[Way] = field(default_factory=Counter)
    repaired: int = 0
    had_in_time: int = 0  # found or repaired before their turn
    last_found: float = 0.0
    longest_wait: float = 0.0  # from a gap to the packet for it

    @property
    def are_all_had(self) -> bool:
        return self.count > 0 and self.found.total() + self.repaired >= self.count


@dataclass(slots=True, kw_only=True)
class Frames:
    first: int  # indexes
    last: int
    count: int = 0
    damaged: int = 0


@dataclass(slots=True, kw_only=True, eq=False)
class Incident:
    kind: Kind
    time: float
    end: float
    cause: Cause | None = None
    packets: Packets | None = None
    frames: Frames | None = None
    shed: Counter[str] = field(default_factory=Counter)  # pictures, by the work that was left out
    worst_damage: float = 0.0  # while it was the latest to harm the picture
    cure: Cure | None = None
    healed_at: float | None = None
    is_open: bool = True  # further frames may yet be touched
    frame_time: float | None = None  # `Frame.time` of the first frame that it touched, or else of the next
    time_of_day: float | None = None
    recording: RecordingPlace | None = None

    def go_on_until(self, end: float) -> None:
        """Another event has joined it."""
        self.end = max(self.end, end)
        self.is_open = True
        self.cure = None
        self.healed_at = None

    @property
    def duration(self) -> float:
        return self.end - self.time

    @property
    def damaged_frames(self) -> int:
        return self.frames.damaged if self.frames else 0

    @property
    def can_harm(self) -> bool:
        """Whether it can account for a frame that is not trusted."""
        return self.shed["pictures"] > 0 if self.kind == Kind.OVERLOAD else self.kind != Kind.STALL

    @property
    def severity(self) -> float:
        """Roughly, the seconds of picture that it cost. It decides what is kept when there is too much."""
        spoilt = self.worst_damage * ((self.healed_at or self.end) - self.time + 0.1)
        is_silence = self.kind in (Kind.STALL, Kind.OUTAGE, Kind.RESTART)
        return spoilt + (self.duration + 0.1 if is_silence else 0.0)
