"""Takes one program's video or audio out of a transport stream, and finds its losses (H.222.0, 2.4.3).

Rules:
- The continuity counter gives the number of lost packets only modulo 16. Where the carrier has told of a loss, the
  count is the most that fits into that, even if the counter seems to go on. Lost sync is a loss too.
- A packet with the transport error bit is a lost one, of any PID.
- A packet that repeats the one before, counter and payload, is dropped. With another payload, 15 were lost.
- A jump of the counter is no loss if the discontinuity indicator announces it, at the start of a PES packet.
- Packets that come before the program's map are kept for it.
"""

from __future__ import annotations

import copy
from collections import deque
from typing import NamedTuple

from wire.mpegts.framing import PACKET_BYTES, USUAL_PACKETS, Framer
from wire.mpegts.programs import Programs, playable_video
from wire.mpegts.tables import ElementaryStream, ProgramMap

COUNTER_MODULUS = 16
MAX_EARLY_PACKETS = 4096  # half a second, the longest between two PATs (TR 101 290), at 12 Mbit/s
_NULL_PID = 0x1FFF
_TRANSPORT_ERROR = 0x80  # of the second byte
_UNIT_START = 0x40
_SCRAMBLED = 0xC0  # of the fourth
_HAS_ADAPTATION = 0x20
_HAS_PAYLOAD = 0x10
_DISCONTINUITY = 0x80  # of the adaptation field's flags
_RANDOM_ACCESS = 0x40


class Piece(NamedTuple):
    """The payload of one transport packet."""

    stream: ElementaryStream
    data: bytes
    starts: bool  # a PES packet
    lost: int = 0  # packets of this stream just before it
    is_bounded: bool = False  # no more than `lost` were; otherwise, any multiple of 16 more
    is_counted: bool = False  # the continuity counter itself shows the loss
    is_stuffed: bool = False  # which muxers do at the end of a PES packet
    is_discontinuous: bool = False
    is_random_access: bool = False


class _Continuity(NamedTuple):
    counter: int
    payload: bytes
    missing: int  # `Demultiplexer._missing` as it was then


def _is_stuffed(packet: bytes) -> bool:
    """Whether the adaptation field is longer than what its flags announce."""
    length, flags = packet[4], packet[5]
    if length == 0 or not flags:
        return True
    at = 6 + 6 * (flags >> 3 & 3).bit_count() + (flags >> 2 & 1)
    for flag in (2, 1):  # private data and the extension, which state their lengths
        if flags & flag and at < PACKET_BYTES:
            at += 1 + packet[at]
    return at < 5 + length


class Demultiplexer:
    def __init__(self, program: int | None = None, *, takes_audio: bool = False) -> None:
        self.programs = Programs(program)
        self.is_scrambled = False
        self.other_gaps = 0  # in the counters of the PIDs that are not taken
        self._takes_audio = takes_audio
        self._framer = Framer()
        self._followed: ProgramMap | None = None
        self._taken: dict[int, ElementaryStream] = {}
        self._continuity: dict[int, _Continuity] = {}  # by PID, of which there are 8,192
        self._missing = 0  # the most packets that are known to have been lost so far, of all PIDs
        self._broken: frozenset[int] = frozenset()  # the PIDs that have had no packet since sync was lost
        self._most_packets = USUAL_PACKETS  # in a datagram
        self._early: deque[tuple[bytes, int]] = deque(maxlen=MAX_EARLY_PACKETS)

    def copy(self) -> Demultiplexer:
        twin = copy.copy(self)
        twin.programs = self.programs.copy()
        twin._framer = copy.copy(self._framer)
        twin._continuity = dict(self._continuity)
        twin._early = self._early.copy()
        return twin

    def push(self, data: bytes, lost_datagrams: int = 0) -> list[Piece]:
        if lost_datagrams:
            self._framer.interrupt()
            self._missing += lost_datagrams * self._most_packets
        breaks = self._framer.breaks
        packets = self._framer.push(data)
        if self._framer.breaks != breaks:
            self._broken = frozenset(self._taken)
        self._most_packets = max(self._most_packets, len(packets))
        pieces: list[Piece] = []
        for packet in packets:
            self._add(packet, self._missing, pieces)
        return pieces

    def _add(self, packet: bytes, missing: int, pieces: list[Piece]) -> None:
        if packet[1] & _TRANSPORT_ERROR:
            self._missing += 1
            return
        pid = (packet[1] & 0x1F) << 8 | packet[2]
        start = 5 + packet[4] if packet[3] & _HAS_ADAPTATION else 4
        if pid == _NULL_PID or not packet[3] & _HAS_PAYLOAD or start >= PACKET_BYTES:
            return
        if stream := self._taken.get(pid):
            if piece := self._piece(stream, packet, start, missing):
                pieces.append(piece)
        elif pid in self.programs.table_pids:
            if self._follow_other(pid, packet, start):
                self.programs.push(pid, packet[start:], bool(packet[1] & _UNIT_START))
                self._follow_program(pieces)
        elif self._followed:
            self._follow_other(pid, packet, start)
        else:
            self._early.append((packet, missing))

    def _follow_other(self, pid: int, packet: bytes, start: int) -> bool:
        """False for a repeated packet."""
        last = self._continuity.get(pid)
        new = self._continuity[pid] = _Continuity(packet[3] & 0x0F, packet[start:], self._missing)
        if last and (new.counter - last.counter) % COUNTER_MODULUS > 1:
            self.other_gaps += 1
        return not (last and last[:2] == new[:2] and not packet[1] & _UNIT_START)

    def _follow_program(self, pieces: list[Piece]) -> None:
        program = self.programs.chosen
        if program == self._followed:
            return
        self._followed = program
        if program is None:
            self._taken = {}
            return
        audio = [each for each in program.streams if each.may_be_audio]
        streams = audio if self._takes_audio else [playable_video(program)]
        self._taken = {each.pid: each for each in streams if each and each.pid not in self.programs.table_pids}
        early = self._early
        self._early = deque(maxlen=MAX_EARLY_PACKETS)
        for packet, missing in early:
            if ((packet[1] & 0x1F) << 8 | packet[2]) in self._taken:
                self._add(packet, missing, pieces)

    def _piece(self, stream: ElementaryStream, packet: bytes, start: int, missing: int) -> Piece | None:
        if packet[3] & _SCRAMBLED:
            self.is_scrambled = True
            self._missing += 1
            return None
        counter, payload = packet[3] & 0x0F, packet[start:]
        last = self._continuity.get(stream.pid)
        if last and last.counter == counter and last.payload == payload:
            return None
        self._continuity[stream.pid] = _Continuity(counter, payload, missing)
        starts = bool(packet[1] & _UNIT_START)
        skipped = (counter - last.counter - 1) % COUNTER_MODULUS if last else 0
        room = missing - last.missing if last else 0
        if start == 4 and not skipped and not room and not self._broken:
            return Piece(stream, payload, starts)

        flags = packet[5] if start > 5 else 0
        is_announced = starts and bool(flags & _DISCONTINUITY)
        is_bounded = is_announced or room >= skipped
        lost = 0 if is_announced else skipped
        if is_bounded:
            lost = room if is_announced else room - (room - skipped) % COUNTER_MODULUS
        if stream.pid in self._broken:
            self._broken -= {stream.pid}
            lost = lost or COUNTER_MODULUS
            is_bounded = False
        return Piece(
            stream=stream,
            data=payload,
            starts=starts,
            lost=lost,
            is_bounded=is_bounded,
            is_counted=bool(skipped) and not is_announced,
            is_stuffed=start > 4 and _is_stuffed(packet),
            is_discontinuous=bool(flags & _DISCONTINUITY),
            is_random_access=bool(flags & _RANDOM_ACCESS),
        )
