"""What a user chooses for one stream's pipeline."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum

from wire.orientation import OrientationExtension
from wire.rtp import CLOCK_RATE
from wire.sdp import RecoveryTypes


class Conceal(StrEnum):
    AUTO = "auto"
    SDMCB = "sdmcb"
    SDMCB_FRAME = "sdmcb-frame"
    SLICE_COPY = "slice-copy"
    MOTION_COPY = "motion-copy"
    KEEP = "keep"
    DROP = "drop"
    FREEZE = "freeze"


class Repair(StrEnum):
    OFF = "off"
    CRC = "crc"
    SEARCH = "search"


@dataclass(frozen=True, kw_only=True)
class Plugin:
    """A user's concealment function, and what a worker needs to find it."""

    name: str  # as the user gave it
    module: str
    function: str
    pickled: bytes = field(repr=False)  # in place of those two, if the API was given the function itself
    search_path: tuple[str, ...]
    working_folder: str
    is_live: bool  # the input is, so a failure must not end the run
    is_sandboxed: bool
    environment: tuple[tuple[str, str], ...] = field(repr=False)  # only outside the sandbox


@dataclass(frozen=True)
class PipelineSettings:
    name: str = "default"
    conceal: Conceal = Conceal.AUTO
    plugin: Plugin | None = None  # it takes the place of AUTO
    repair: Repair = Repair.CRC
    latency: float = 0.1  # seconds to wait at a gap
    learns_latency: bool = False  # live input waits less than `latency` where that has proved enough
    heal: float = 1.0  # seconds for which a missing packet is still of use; 0 is never
    retransmission: bool = False  # also wait at a damaged packet, since a good copy may come
    payload_types: frozenset[int] = frozenset()  # H.264's, from an SDP; empty means "find out"
    recovery_types: RecoveryTypes = field(default_factory=RecoveryTypes)  # from an SDP; the others are found out
    parameter_sets: tuple[bytes, ...] = ()  # NAL units from an SDP
    orientation_extensions: tuple[OrientationExtension, ...] = ()  # from an SDP
    clock_rate: int = CLOCK_RATE  # from an SDP
    program: int | None = None  # the number of the one to play, in MPEG-TS

    @property
    def conceal_name(self) -> str:
        return self.plugin.name if self.plugin else self.conceal
