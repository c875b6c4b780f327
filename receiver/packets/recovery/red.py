"""RED (RFC 2198): a payload wrapped with its true payload type, and perhaps with further blocks before it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from receiver.codecs.formats import FORMATS
from receiver.codecs.payload_kind import classify, sequence_started
from receiver.codecs.payloads import PayloadFormat
from receiver.packets.packet import Packet
from receiver.packets.recovery import ulpfec
from wire import rtp

MAX_FLOWS = 64
MAX_BLOCKS = 32  # senders use two or three
_PACKETS_TO_TELL = 12
_PICTURES_TO_TELL = 4
_MORE_FOLLOW = 0x80
_BLOCK_HEADER_BYTES = 4
_LENGTH_MASK = 0x3FF


class Block(NamedTuple):
    payload_type: int
    payload: bytes


def parse(payload: bytes) -> list[Block]:
    """The primary block is the last. Empty if the payload is malformed."""
    headers: list[tuple[int, int]] = []
    at = 0
    while at < len(payload) and payload[at] & _MORE_FOLLOW:
        if len(headers) == MAX_BLOCKS:
            return []
        headers.append((payload[at] & 0x7F, int.from_bytes(payload[at + 2 : at + 4]) & _LENGTH_MASK))
        at += _BLOCK_HEADER_BYTES
    if at + sum(length for _, length in headers) >= len(payload):
        return []
    primary_type = payload[at]
    at += 1
    blocks = []
    for payload_type, length in headers:
        blocks.append(Block(payload_type, payload[at : at + length]))
        at += length
    return [*blocks, Block(primary_type, payload[at:])]


def _wraps_a_sequence_start(payload: bytes, outer_type: int) -> bool:
    if not (blocks := parse(payload)):
        return False
    inner_type, inner = blocks[-1]
    # A zero is more likely part of a start code, or of an aggregate's length.
    if inner_type < rtp.FIRST_DYNAMIC_TYPE or inner_type == outer_type or not inner or not inner[0]:
        return False
    payloads = sequence_started(inner)
    return (
        payloads is not None and payloads.classify(inner) == payloads.name and not _is_plain_fragment(payload, payloads)
    )


def _is_plain_fragment(payload: bytes, payloads: PayloadFormat) -> bool:
    """A later fragment's own header can read as a payload header behind RED's."""
    header = payloads.header(payload)
    return payloads.continues(header) and header == payloads.claimed_header(payload)


def _speaks_for_red(payload: bytes) -> bool | None:
    """None if the payload says nothing either way."""
    blocks = parse(payload)
    if not blocks or blocks[-1].payload_type < rtp.FIRST_DYNAMIC_TYPE:
        return False
    inner = blocks[-1].payload
    if not (payloads := FORMATS.get(classify(inner) or "")):
        return None if not inner or ulpfec.parse(inner) else False
    if classify(payload) not in (None, payloads.name, *payloads.variants):  # an HEVC fragment reads as RED of H.264
        return False
    if _is_plain_fragment(payload, payloads) or not inner[0] or not payloads.carries_video(inner):
        return None
    return True


@dataclass(slots=True)
class _Flow:
    is_red: bool | None = None
    is_settled: bool = False  # by a parameter set
    pictures: int = 0  # in a row, whose packets all speak for RED
    packets: int = 0
    timestamp: int | None = None

    def observe(self, payload_type: int, timestamp: int, payload: bytes) -> None:
        if _wraps_a_sequence_start(payload, payload_type):
            self.is_red = True
            self.is_settled = True
        elif sequence_started(payload):
            self.is_red = False
            self.is_settled = True
        elif (vote := _speaks_for_red(payload)) is False:
            self.pictures = self.packets = 0
        elif vote:
            self.packets += 1
            if timestamp != self.timestamp:
                self.pictures += 1
            self.timestamp = timestamp
            if self.packets >= _PACKETS_TO_TELL and self.pictures >= _PICTURES_TO_TELL:
                self.is_red = True


class RedRecogniser:
    """RED's one byte may well be a valid payload header. So without an SDP, a flow shows whether it is RED by a
    sequence's first parameter set, or else by several pictures."""

    def __init__(self, red_types: frozenset[int], video_types: frozenset[int]) -> None:
        self._red_types = red_types
        self._video_types = video_types
        self._flows: dict[tuple[int, int], _Flow] = {}  # by SSRC and payload type

    def is_plain(self, ssrc: int, payload_type: int) -> bool:
        """Whether the flow is known not to be RED."""
        return payload_type in self._video_types or self._verdict(ssrc, payload_type) is False

    def is_red(self, ssrc: int, payload_type: int) -> bool:
        return payload_type in self._red_types or self._verdict(ssrc, payload_type) is True

    def _verdict(self, ssrc: int, payload_type: int) -> bool | None:
        flow = self._flows.get((ssrc, payload_type))
        return flow.is_red if flow else None

    def observe(self, packet: Packet | rtp.RtpPacket) -> bool:
        """`is_red`, after a look at one more packet."""
        key = packet.ssrc, packet.payload_type
        if packet.payload_type in self._red_types or packet.payload_type in self._video_types:
            return packet.payload_type in self._red_types
        flow = self._flows[key] = self._flows.pop(key, _Flow())  # the last heard is last
        if len(self._flows) > MAX_FLOWS:
            del self._flows[next(iter(self._flows))]
        if not flow.is_settled and packet.payload:
            flow.observe(packet.payload_type, packet.timestamp, packet.payload)
        return flow.is_red is True
