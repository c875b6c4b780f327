"""Finds transport packets in a run of bytes, which may start or break off anywhere."""

from __future__ import annotations

from typing import NamedTuple

PACKET_BYTES = 188
SYNC = 0x47
NULL_PACKET_START = b"\x47\x1f\xff"
# Plain; with the arrival time of Blu-ray and AVCHD before each; with DVB's Reed-Solomon parity after each.
STRIDES = (188, 192, 204)
USUAL_PACKETS = 7  # in a datagram

_SYNC_BYTE = bytes([SYNC])
_TIME_BYTES = 4
_LEAST_SYNCS = 3
_ENOUGH_SYNCS = 8


class Framing(NamedTuple):
    offset: int  # of the first sync byte
    stride: int


def _are_all_sync(data: bytes, offset: int, stride: int, most: int) -> bool:
    return not data[offset : offset + most * stride : stride].strip(_SYNC_BYTE)


def whole_packets(data: bytes) -> Framing | None:
    """If the data are one or more packets and nothing else."""
    for stride in STRIDES:
        offset = _TIME_BYTES if stride == PACKET_BYTES + _TIME_BYTES else 0
        if data and not len(data) % stride and _are_all_sync(data, offset, stride, len(data)):
            return Framing(offset, stride)
    return None


def find_framing(data: bytes, start: int = 0, least: int = _LEAST_SYNCS) -> Framing | None:
    """The first place from which at least `least` sync bytes follow at one stride."""
    at = data.find(SYNC, start)
    while 0 <= at < len(data) - (least - 1) * PACKET_BYTES:
        for stride in STRIDES:
            if at + (least - 1) * stride < len(data) and _are_all_sync(data, at, stride, max(least, _ENOUGH_SYNCS)):
                return _past_lookalikes(data, Framing(at, stride))
        at = data.find(SYNC, at + 1)
    return None


def _past_lookalikes(data: bytes, found: Framing) -> Framing:
    """The high bytes of an arrival time stay the same for many packets, and may equal the sync byte."""
    if found.stride == PACKET_BYTES + _TIME_BYTES:
        for offset in (found.offset + _TIME_BYTES, found.offset + _TIME_BYTES - 1):
            if _are_all_sync(data, offset, found.stride, _ENOUGH_SYNCS):
                return Framing(offset, found.stride)
    return found


class Framer:
    """Datagrams need not hold whole packets: FFmpeg's have 1,472 bytes unless it is told otherwise."""

    def __init__(self) -> None:
        self.breaks = 0  # times that sync was lost, so that bytes must be missing
        self._rest = b""  # less than `_LEAST_SYNCS` packets
        self._stride = 0  # 0 while sync is lost; otherwise the next sync byte is at `_offset` in `_rest` and beyond
        self._offset = 0

    def interrupt(self) -> None:
        self._rest = b""
        self._stride = 0

    def push(self, data: bytes) -> list[bytes]:
        if (framing := whole_packets(data)) and not (self._rest and self._goes_on(data)):
            self.interrupt()
            return [data[at : at + PACKET_BYTES] for at in range(framing.offset, len(data), framing.stride)]
        if self._stride and not self._goes_on(data):
            self.breaks += 1
            self.interrupt()  # bytes are missing, so the packet that was begun has another's end
        return self._split(self._rest + data)

    def _goes_on(self, data: bytes) -> bool:
        if not self._stride:
            return False
        return _are_all_sync(self._rest + data, self._offset, self._stride, _LEAST_SYNCS)

    def _split(self, data: bytes) -> list[bytes]:
        packets: list[bytes] = []
        at = self._offset if self._stride else 0
        while True:
            if not self._stride:
                if not (framing := find_framing(data, at)):
                    self._rest = data[at:][-(_LEAST_SYNCS - 1) * max(STRIDES) :]
                    return packets
                at, self._stride = framing
            if at + PACKET_BYTES > len(data):
                break
            following = at + self._stride
            if data[at] == SYNC and (following >= len(data) or data[following] == SYNC):
                packets.append(data[at : at + PACKET_BYTES])
                at = following
            else:
                self.breaks += 1
                self._stride = 0
                at += 1
        self._rest = data[at:]
        self._offset = max(at - len(data), 0)
        return packets
