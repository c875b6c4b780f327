"""What the picture stage asks of a wrapping."""

from __future__ import annotations

from typing import Protocol, Self

from receiver.codecs.coded import Unit
from receiver.packets.packet import Packet
from wire.errors import UnsupportedError


class Unwrapper(Protocol):
    """Ordered packets become NAL units, of either codec."""

    def push(self, packet: Packet) -> list[Unit]: ...

    def flush(self) -> list[Unit]:
        """No more is to be expected for now."""

    @property
    def has_open_unit(self) -> bool: ...

    @property
    def has_ended_unit(self) -> bool:
        """Whether the open one seems whole. A sender may hold its end back until a datagram is full."""

    @property
    def refusal(self) -> UnsupportedError | None: ...

    def why_no_picture(self) -> str | None: ...

    def copy(self) -> Self: ...
