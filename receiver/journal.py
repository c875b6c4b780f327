"""The events behind a stream's counts. The core tells of them only while a report is being made.

Times are on the clock of the datagrams' arrival. A `seq` is a sequence number that does not wrap.
"""

from __future__ import annotations

from enum import StrEnum
from typing import NamedTuple, Protocol

from wire.datagram import Datagram


class HandedOn(NamedTuple):
    """A packet of the source that is played, in its turn."""

    seq: int
    arrival: float
    timestamp: int | None  # None if it is in doubt, or the packet holds no video
    ssrc: int
    size: int  # bytes; 0 for an empty packet in place of a lost one that held no video
    lost_before: int
    restarts: bool
    is_damaged: bool
    is_repaired: bool
    is_bare: bool = False  # it came with no RTP, so only its size, arrival and damage are known


class Way(StrEnum):
    """How a missing or damaged packet was had after all."""

    REORDERED = "reordered"  # it came by itself
    RESENT = "resent"
    REBUILT = "rebuilt"


class Found(NamedTuple):
    """The first good copy of a packet that was overtaken, lost or damaged."""

    seq: int
    way: Way
    arrival: float
    missed: float | None  # when its gap was noticed, if that is still known
    was_damaged: bool
    is_too_late: bool


class Shown(NamedTuple):
    """The picture that a frame is made of."""

    first_seq: int
    last_seq: int
    arrival: float | None  # None in a byte stream
    timestamp: int | None  # if it is the sender's
    is_wrapped: bool  # in MPEG-TS, or as Annex B in UDP
    damaged_packets: int
    is_refreshed: bool  # a recovery point covers it
    starts_refresh: bool


class Journal(Protocol):
    def note_datagram(self, datagram: Datagram, now: float) -> None:
        """Any that comes to the RTP port, before its packets are handed on."""

    def note_rtcp(self, datagram: Datagram) -> None:
        """Any that comes to an RTCP port."""

    def note_packet(self, packet: HandedOn) -> None: ...

    def note_found(self, found: Found) -> None:
        """Before the packet is handed on, if its turn has not passed."""

    def note_shown(self, picture: Shown | None) -> None:
        """Just before each frame. None if its picture was lost."""
