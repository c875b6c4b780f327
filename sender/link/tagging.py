"""Adding the tag on behalf of a sender that has none."""

from __future__ import annotations

import logging

from wire import fec, tag
from wire.errors import InputError
from wire.packetizer import MAX_PACKET_BYTES

log = logging.getLogger(__name__)


class Tagger:
    def __init__(self) -> None:
        self._warned = False

    def __call__(self, packet: bytes) -> bytes:
        """The packet with a tag; as it is if it has one, or can take none."""
        if fec.is_repair(packet) or tag.find(packet) is not None:
            return packet
        if len(packet) + tag.OVERHEAD_BYTES > MAX_PACKET_BYTES:
            return packet
        try:
            return tag.add(packet)
        except InputError as error:
            if not self._warned:
                self._warned = True
                log.warning("passing packets on without the tag: %s", error)
            return packet
