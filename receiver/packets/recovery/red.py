"""RED (RFC 2198): a payload wrapped with its true payload type, and perhaps with further blocks before it."""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.payload_kind import sequence_started
from wire import rtp

MAX_FLOWS = 64
_MORE_FOLLOW = 0x80
_BLOCK_HEADER_BYTES = 4
_LENGTH_MASK = 0x3FF


class Block(NamedTuple):
    payload_type: int
    payload: bytes


def parse(payload: bytes) -> list[Block]:
    """The primary block is the last. Empty if the payload is malformed."""
    headers = []
    at = 0
    while at < len(payload) and payload[at] & _MORE_FOLLOW:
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
    if payloads is None or payloads.classify(inner) != payloads.name:
        return False
    # From a sender that never sets the start bit, a fragment's header can read as a parameter set's.
    header = payloads.header(payload)
    return not (payloads.continues(header) and header == payloads.claimed_header(payload))


class RedRecogniser:
    """Without an SDP, a flow shows whether it is RED at the start of a video sequence.

    Nothing less will do, since RED's one byte may well be a valid payload header; and nothing before it can be decoded.
    """

    def __init__(self, red_types: frozenset[int], video_types: frozenset[int]) -> None:
        self._red_types = red_types
        self._video_types = video_types
        self._is_red: dict[tuple[int, int], bool] = {}  # by SSRC and payload type

    def is_plain(self, ssrc: int, payload_type: int) -> bool:
        """Whether the flow is known not to be RED."""
        return payload_type in self._video_types or self._is_red.get((ssrc, payload_type)) is False

    def is_red(self, ssrc: int, payload_type: int) -> bool:
        return payload_type in self._red_types or self._is_red.get((ssrc, payload_type), False)

    def observe(self, ssrc: int, payload_type: int, payload: bytes) -> bool:
        """`is_red`, after a look at one more payload."""
        if payload_type not in self._red_types and not self.is_plain(ssrc, payload_type):
            if _wraps_a_sequence_start(payload, payload_type):
                self._is_red[ssrc, payload_type] = True
            elif not self.is_red(ssrc, payload_type) and sequence_started(payload):
                self._is_red[ssrc, payload_type] = False
            if len(self._is_red) > MAX_FLOWS:
                del self._is_red[next(iter(self._is_red))]
        return self.is_red(ssrc, payload_type)
