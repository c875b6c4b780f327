"""Tells which lost packets were FEC, where FEC takes up the video's sequence numbers. Their loss harms no picture.

WebRTC and GStreamer send it after a picture's marked packet, under that picture's timestamp. Each rule is used only
with a sender that has always been seen to keep to it.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from receiver.packets.packet import Packet
from wire import rtp

MAX_SEEN = 1024
MAX_RUN = 64  # FEC packets after one picture
_PICTURES_TO_LEARN = 3
_PICTURES_TO_RELY_ON = 8
_SAME_STEP = 1.5  # a longer step between two pictures may hide a third


class _Seen(NamedTuple):
    timestamp: int
    is_fec: bool
    marker: bool


class FecSlots:
    """Indices are unwrapped sequence numbers."""

    def __init__(self) -> None:
        self._seen: dict[int, _Seen] = {}
        self._order: deque[int] = deque()
        self._picture_end: tuple[int, int] | None = None  # the latest marked packet's index and timestamp
        self._pictures = 0  # that FEC was seen to follow at once
        self._markers_hold = True
        self._covers_every_picture = True  # and each from its first packet
        self._least_step = math.inf

    def add_media(self, index: int, packet: Packet) -> None:
        self._note(index, _Seen(packet.timestamp, is_fec=False, marker=packet.marker))
        if (before := self._seen.get(index - 1)) and (before.is_fec or before.marker):
            step = rtp.ticks_between(before.timestamp, packet.timestamp)
            self._least_step = min(self._least_step, step)
            if not step:
                self._markers_hold = False
            if not before.is_fec:
                self._covers_every_picture = False
        if packet.marker and (self._picture_end is None or index > self._picture_end[0]):
            self._picture_end = index, packet.timestamp

    def add_fec(self, index: int, timestamp: int, covered: range) -> list[tuple[int, int]]:
        """The index and timestamp of each missing packet that this shows to have been FEC."""
        self._note(index, _Seen(timestamp, is_fec=True, marker=False))
        if not self._picture_end or not self._markers_hold:
            return []
        end, end_timestamp = self._picture_end
        if timestamp != end_timestamp or not covered[-1] <= end < index <= end + MAX_RUN:
            return []
        found = []
        if index == end + 1:
            self._pictures += 1
            found += self._last_of_the_picture_before(covered.start, timestamp)
        if self._pictures >= _PICTURES_TO_LEARN:
            found += [(slot, timestamp) for slot in range(end + 1, index) if slot not in self._seen]
        for slot, slot_timestamp in found:
            self._note(slot, _Seen(slot_timestamp, is_fec=True, marker=False))
        return found

    def _last_of_the_picture_before(self, first: int, timestamp: int) -> list[tuple[int, int]]:
        """One packet missing between two pictures is not the second's, since its FEC starts after it at `first`."""
        if before := self._seen.get(first - 1):
            if not before.is_fec:
                self._covers_every_picture = False
            return []
        earlier = self._seen.get(first - 2)
        if not earlier or not (earlier.is_fec or earlier.marker):
            return []
        is_next_picture = 0 < rtp.ticks_between(earlier.timestamp, timestamp) < _SAME_STEP * self._least_step
        is_habit = self._covers_every_picture and self._pictures > _PICTURES_TO_RELY_ON
        return [(first - 1, earlier.timestamp)] if is_next_picture and is_habit else []

    def _note(self, index: int, seen: _Seen) -> None:
        if index not in self._seen:
            self._order.append(index)
        self._seen[index] = seen
        if len(self._order) > MAX_SEEN:
            del self._seen[self._order.popleft()]
