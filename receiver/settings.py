"""What a user chooses for one stream's pipeline."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum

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


@dataclass(frozen=True)
class PipelineSettings:
    name: str = "default"
    conceal: Conceal = Conceal.AUTO
    repair: Repair = Repair.CRC
    latency: float = 0.1  # seconds to wait at a gap
    learns_latency: bool = False  # live input waits less than `latency` where that has proved enough
    heal: float = 1.0  # seconds for which a missing packet is still of use; 0 is never
    retransmission: bool = False  # also wait at a damaged packet, since a good copy may come
    payload_types: frozenset[int] = frozenset()  # H.264's, from an SDP; empty means "find out"
    recovery_types: RecoveryTypes = field(default_factory=RecoveryTypes)  # from an SDP; the others are found out
    parameter_sets: tuple[bytes, ...] = ()  # NAL units from an SDP
