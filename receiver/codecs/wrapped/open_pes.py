"""What is known of the PES packet of video that is coming, and whether it has ended."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.codecs.coded import Carriage
from receiver.codecs.wrapped.splitter import EndSign


@dataclass(slots=True)
class OpenPes:
    timestamp: int | None = None
    stated_bytes: int | None = None
    carriage: Carriage = Carriage()  # noqa: RUF009 (a tuple)
    received_bytes: int = 0
    packets: int = 0
    is_stuffed: bool = False  # its latest packet
    is_cut: bool = False  # what comes now, until the next header, may be another's
    is_closed: bool = False  # its units have gone on
    is_stale: bool = False  # it came out of order, and is left out

    def seems_ended(self, stuffing: EndSign) -> bool:
        """By its stated length or, without a usable one, by a stuffed packet."""
        if self.stated_bytes and not self.is_cut and self.received_bytes <= self.stated_bytes:
            return self.received_bytes == self.stated_bytes
        return self.is_stuffed and stuffing.holds
