"""What the daemon asks of a source of video.

Every input hands its datagrams to one callback. They differ in who sets the pace: a live input calls it from the event
loop as packets arrive, and a file calls it only while it is being read, which blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Protocol

from receiver.packets.feedback import Outgoing
from wire.datagram import Address, Datagram
from wire.sdp import VideoDescription

Deliver = Callable[[list[Datagram], bool], None]  # those that were read together, and whether at the RTCP port


class Input(Protocol):
    def __str__(self) -> str:
        """Its name for the log, without any password."""

    def start(self, deliver: Deliver) -> None:
        """From now on its datagrams go to `deliver`. It does not block."""


class LiveInput(Input, Protocol):
    """Sockets, or an RTSP session. The order is `open`, `start`, `close`; `close` may come at any point, and twice."""

    feedback_target: Address | None  # once open: where the user wants RTCP sent, if not back to the sender
    state: str  # what it is doing, or why it cannot, for the page; without any password

    async def open(self) -> None:
        """Claims its ports, where packets then wait for `start`. Raises InputError."""

    def send(self, outgoing: Outgoing) -> None:
        """RTCP for the sender, at best effort."""

    async def close(self) -> None: ...


class FileInput(Input, Protocol):
    """A file or a pipe, which is open from the time that it is made."""

    size: int | None  # in bytes; None for a pipe

    @property
    def position(self) -> int: ...

    def on_description(self, describe: Callable[[VideoDescription], None]) -> None:
        """`describe` gets what a capture's own signalling says of the video, as it is read."""

    def read(self, deliver_nal: Callable[[bytes], None]) -> Iterator[None]:
        """Each step delivers datagrams of one picture or, from a byte stream, which has none, one NAL unit."""

    def warnings(self) -> list[str]:
        """What was wrong with the part that has been read."""

    def close(self) -> None: ...
