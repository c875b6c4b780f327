"""What the packet stages need to know of a codec's RTP payload format. They know nothing else of any codec."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Protocol

START_CODE = b"\0\0\1"


class PayloadFormat(Protocol):
    """Any bytes may be given as a payload, but `is_flagged` and `header` need at least one."""

    @property
    def name(self) -> str: ...

    @property
    def variants(self) -> Mapping[str, str]:
        """Modes of the format that cannot be played, each with advice for the user."""

    def classify(self, payload: bytes) -> str | None:
        """`name`, one of `variants`, or None. Random bytes may pass now and then."""

    def starts_sequence(self, payload: bytes) -> bool:
        """Whether it leads with a valid parameter set for a whole sequence. Random bytes hardly ever pass."""

    def carries_video(self, payload: bytes) -> bool:
        """Whether it may hold part of a picture. Audio can pass for parameter sets packet after packet."""

    def is_flagged(self, payload: bytes) -> bool:
        """Whether the sender or a relay has marked it as damaged."""

    def opens_byte_stream(self, unit: bytes) -> bool:
        """Whether a file of start codes and units would begin with this unit."""

    def header(self, payload: bytes) -> bytes:
        """The payload header, with the fragment's header if there is one."""

    def continues(self, header: bytes) -> bool:
        """Whether it is of a fragment other than the first."""

    def stays_open(self, header: bytes) -> bool:
        """Whether it is of a fragment other than the last."""

    def misfit(self, first: bytes, second: bytes) -> float:
        """How badly two headers in a row fit, from 0 to 1."""

    def claimed_header(self, payload: bytes) -> bytes:
        """The header of a damaged payload of two bytes or more, with the bits cleared that no sender sets."""

    def header_guesses(self, claimed: bytes, neighbours: Iterable[bytes]) -> Iterable[bytes]:
        """What a damaged header may have been, to judge by itself and by the headers beside it."""

    def is_too_long(self, header: bytes, payload_bytes: int) -> bool:
        """Whether payloads with this header are never so long."""

    def header_penalty(self, header: bytes) -> float:
        """In flipped bits. A short header matches by chance more easily than a long one."""


def without_start_code(payload: bytes) -> bytes:
    """Some senders leave the byte stream's start code in."""
    if payload.startswith((START_CODE, b"\0" + START_CODE)):
        return payload[payload.index(1) + 1 :]
    return payload
