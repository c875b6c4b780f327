"""The ULPFEC beside one sequence of one video, in its sequence numbers or in a stream of its own."""

from __future__ import annotations

from receiver.packets.current_source import CurrentSource
from receiver.packets.packet import Packet
from receiver.packets.recovery import ulpfec
from receiver.packets.recovery.fec_slots import FecSlots
from wire import rtp

MAX_AHEAD_PACKETS = 2 * ulpfec.MAX_SPAN  # a sum may come before the packets that it covers
_MAX_LAG_PACKETS = 1024  # FEC that shares the video's sequence numbers follows what it covers, by a picture at most


def find_sum(payload: bytes, timestamp: int, current: CurrentSource) -> ulpfec.Sum | None:
    """The payload as ULPFEC, if it is well formed and covers recent packets of this video."""
    total = ulpfec.parse(payload)
    if total is None or not current.is_recent(timestamp):
        return None
    step = current.buffer.index(total.seqs[0]) - current.buffer.highest
    return total if -ulpfec.MAX_KEPT_PACKETS < step <= MAX_AHEAD_PACKETS else None


def _without_red(packet: Packet) -> bytes:
    """Sums are taken of the packets as they would be without RED (RFC 5109, 14.2)."""
    data = packet.data
    if data[1] & 0x7F == packet.payload_type:
        return data
    lead = bytes([data[0] & ~rtp.PADDING_BIT, data[1] & rtp.MARKER_BIT | packet.payload_type])
    return lead + data[2 : rtp.parse(data).payload_offset] + packet.payload


class UlpfecFlows:
    def __init__(self, current: CurrentSource) -> None:
        self.shared_type: int | None = None  # the payload type of FEC in the video's sequence numbers
        self._current = current
        self._decoder = ulpfec.UlpfecDecoder(current.ssrc)
        self._slots = FecSlots()
        self._numbers_its_own = False  # though it has the video's SSRC

    def add_media(self, packet: Packet) -> list[bytes]:
        """Returns the packets that could be rebuilt."""
        self._slots.add_media(self._current.buffer.index(packet.seq), packet)
        data = _without_red(packet)
        return self._decoder.add_media(data, ulpfec.without_tag(data, packet.data))

    def add_sum(self, total: ulpfec.Sum, packet: Packet) -> list[bytes]:
        return self._decoder.add_sum(total, (packet.ssrc, packet.payload_type))

    def shares_sequence(self, total: ulpfec.Sum, packet: Packet) -> bool:
        """Whether the packet takes up one of the video's sequence numbers."""
        if packet.ssrc != self._current.ssrc:
            return False
        lag = rtp.signed_distance(packet.seq, total.seqs[-1], rtp.SEQUENCE_MODULUS)
        if self.shared_type is None and not 0 < lag <= _MAX_LAG_PACKETS:
            self._numbers_its_own = True
        if not self._numbers_its_own:
            self.shared_type = packet.payload_type
        return not self._numbers_its_own

    def lost_fec(self, total: ulpfec.Sum, packet: Packet) -> list[tuple[int, int]]:
        """For a packet that shares the sequence: as `FecSlots.add_fec`."""
        index = self._current.buffer.index
        covered = range(index(total.seqs[0]), index(total.seqs[-1]) + 1)
        return self._slots.add_fec(index(packet.seq), packet.timestamp, covered)
