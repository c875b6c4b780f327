"""Annex B straight in UDP becomes NAL units. Nothing numbers the datagrams, so every picture `needs_proof`.

Most senders cut each picture or unit into datagrams of one size, and a shorter last one. Once that has proved so, a
short datagram ends its unit at once, and one after it that begins no unit shows a loss.
"""

from __future__ import annotations

import copy
from typing import Self

from receiver.codecs.coded import Carriage, Unit
from receiver.codecs.wrapped.splitter import EndSign, Splitter, begins_unit
from receiver.packets.packet import Packet

_LEAST_FULL_BYTES = 500  # no sender cuts into smaller datagrams than this
_MAX_SURPRISES = 4  # in a row, beyond which it is not loss: short datagrams end nothing


class ByteStream:
    refusal = None

    def __init__(self) -> None:
        self._splitter = Splitter()
        self._shortness = EndSign()
        self._full_bytes = _LEAST_FULL_BYTES  # the longest datagram so far
        self._was_short = False
        self._surprises = 0
        self._lost = 0
        self._lost_in_all = 0
        self._restarts = True

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin._splitter = self._splitter.copy()
        twin._shortness = copy.copy(self._shortness)
        return twin

    @property
    def has_open_unit(self) -> bool:
        return bool(self._splitter)

    @property
    def has_ended_unit(self) -> bool:
        return self._was_short

    def why_no_picture(self) -> None:
        return None

    def push(self, packet: Packet) -> list[Unit]:
        if packet.damage:
            return self._cut()
        data = packet.payload
        begins = begins_unit(data)
        units = self._cut() if self._was_short and self._shows_loss(begins) else []
        if begins:
            units += self.flush()
        self._splitter.add(data, packet.seq, packet.arrival)
        self._was_short = len(data) < self._full_bytes
        self._full_bytes = max(self._full_bytes, len(data))
        if self._splitter.is_full:
            return units + self._cut()
        if self._was_short and self._shortness.is_proven:
            return units + self.flush()
        return units + self._stamped(self._splitter.take_ended())

    def _shows_loss(self, begins: bool) -> bool:
        """For the datagram after a short one."""
        self._surprises = 0 if begins else self._surprises + 1
        if not begins and self._shortness.is_proven and self._surprises < _MAX_SURPRISES:
            return True
        self._shortness.note(was_right=begins)
        return False

    def flush(self) -> list[Unit]:
        units = self._splitter.take_all(is_complete=True)
        if units:
            units[-1].marker = True
        return self._stamped(units)

    def _cut(self) -> list[Unit]:
        units = self._stamped(self._splitter.take_all(is_complete=self._was_short and self._shortness.holds))
        self._was_short = False
        self._lost += 1
        self._lost_in_all += 1
        return units

    def _stamped(self, units: list[Unit]) -> list[Unit]:
        carriage = Carriage(needs_proof=True, lost_in_all=self._lost_in_all)
        for unit in units:
            unit.carriage = carriage
            unit.lost_before = self._lost
            unit.restarts = self._restarts
            self._lost = 0
            self._restarts = False
        return units
