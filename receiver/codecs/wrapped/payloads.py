"""Recognises MPEG-TS as an RTP payload (RFC 2250, 2). It has no payload header, and a damaged one counts as lost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from receiver.codecs.payloads import PayloadFormat
from wire.mpegts.framing import SYNC, whole_packets

MPEG_TS = "MPEG-TS"
ANNEX_B = "Annex B"


class TransportPayloads:
    name = MPEG_TS
    variants: Mapping[str, str] = {}

    def classify(self, payload: bytes) -> str | None:
        return MPEG_TS if self.carries_video(payload) else None

    def starts_sequence(self, payload: bytes) -> bool:
        """Whether it holds the start of a PAT."""
        if not payload or payload[0] != SYNC or not (framing := whole_packets(payload)):
            return False
        return any(payload.startswith(b"\x40\0", at + 1) for at in range(0, len(payload), framing.stride))

    def carries_video(self, payload: bytes) -> bool:
        return whole_packets(payload) is not None

    def is_flagged(self, payload: bytes) -> bool:
        return False

    def opens_byte_stream(self, unit: bytes) -> bool:
        return False

    def header(self, payload: bytes) -> bytes:
        return payload[:1]

    def continues(self, header: bytes) -> bool:
        return False

    def stays_open(self, header: bytes) -> bool:
        return False

    def misfit(self, first: bytes, second: bytes) -> float:
        return 0.0

    def claimed_header(self, payload: bytes) -> bytes:
        return payload[:1]

    def header_guesses(self, claimed: bytes, neighbours: Iterable[bytes]) -> Iterable[bytes]:
        return ()

    def is_too_long(self, header: bytes, payload_bytes: int) -> bool:
        return False

    def header_penalty(self, header: bytes) -> float:
        return 0.0


PAYLOADS: PayloadFormat = TransportPayloads()
