"""RTX (RFC 4588): a packet sent again in a stream of its own, behind its original sequence number."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.codecs.payloads import PayloadFormat
from receiver.packets.packet import Packet
from receiver.packets.recovery import red, ulpfec
from wire import rtp

MAX_FLOWS = 32
MAX_AGE_PACKETS = 8192
MAX_AGE_SECONDS = 15  # beyond the longest time to heal
MAX_AHEAD_PACKETS = 16  # a packet may be resent before its loss has been noticed
_SEQ_BYTES = 2
_PLAUSIBLE_FOR_EACH_OTHER = 4
_MAX_CREDIT = 64


def original_data(data: bytes, payload: bytes, ssrc: int, payload_type: int) -> bytes:
    """The packet as it was first sent (section 4), but for any padding. `payload` is that of `data`."""
    second = data[1] & rtp.MARKER_BIT | payload_type
    header = bytes([data[0] & ~rtp.PADDING_BIT, second]) + payload[:_SEQ_BYTES] + data[4:8] + ssrc.to_bytes(4)
    return header + data[rtp.HEADER.size : rtp.parse(data).payload_offset] + payload[_SEQ_BYTES:]


def is_plausible(packet: Packet | rtp.RtpPacket, seq: int, timestamp: int, payloads: PayloadFormat) -> bool:
    """Whether it may be a resent packet of the video whose latest has this `seq` and `timestamp`."""
    original = packet.payload[_SEQ_BYTES:]
    ahead = rtp.signed_distance(int.from_bytes(packet.payload[:_SEQ_BYTES]), seq, rtp.SEQUENCE_MODULUS)
    if not original or not -MAX_AGE_PACKETS < ahead <= MAX_AHEAD_PACKETS:
        return False
    if abs(rtp.ticks_between(timestamp, packet.timestamp)) > MAX_AGE_SECONDS * rtp.CLOCK_RATE:
        return False
    forms = [original, *(block.payload for block in red.parse(original)[-1:])]
    return any(payloads.classify(each) == payloads.name or ulpfec.parse(each) for each in forms)


@dataclass(slots=True)
class Record:
    """A flow counts as RTX from its first plausible packet, and for as long as nearly all are.

    Another video with the same clock has plausible packets now and then, but never most.
    """

    credit: int = 0

    def add(self, is_plausible: bool) -> None:
        self.credit += 1 if is_plausible else -_PLAUSIBLE_FOR_EACH_OTHER
        self.credit = max(-_MAX_CREDIT, min(self.credit, _MAX_CREDIT))

    @property
    def is_rtx(self) -> bool:
        return self.credit > 0


class RtxRecogniser:
    """For the flows beside one sequence of one video, where no SDP says which is RTX."""

    def __init__(self) -> None:
        self._records: dict[tuple[int, int], Record] = {}  # by SSRC and payload type; the last heard is last

    def observe(self, packet: Packet, seq: int, timestamp: int, payloads: PayloadFormat) -> bool:
        """Whether it is RTX. The arguments are as for `is_plausible`."""
        key = packet.ssrc, packet.payload_type
        record = self._records[key] = self._records.pop(key, Record())
        if len(self._records) > MAX_FLOWS:
            del self._records[next(iter(self._records))]
        if packet.payload:  # WebRTC probes the bandwidth with padding alone
            record.add(is_plausible(packet, seq, timestamp, payloads))
        return record.is_rtx
