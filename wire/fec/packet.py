"""The repair packet on the wire, and the symbol that stands for a media packet in it.

A repair packet is an RTCP APP packet (RFC 3550, 6.7) on the media's port. Players skip those, whereas an RTP packet of
another source or payload type upsets their reordering.
"""

from __future__ import annotations

import hashlib
import struct
from typing import NamedTuple

import google_crc32c
import numpy as np

from wire import rtp
from wire.errors import MalformedError
from wire.fec.gf256 import Bytes

NAME = b"RLC1"
MAX_SPAN = 512  # sequence numbers in a window; the work for each repair packet grows with it
MAX_MEDIA_BYTES = 4096  # a longer packet is not protected
MAX_WINDOW_BYTES = 768 << 10  # the span, times the longest packet: a full span at Ethernet's MTU

_APP = 204
_ALL_TAGGED = 1  # a bit of the subtype, as is the next
_HAS_MASK = 2
_SHORTEST_PERIOD = 17
_PERIODS = 16
_HEADER = struct.Struct("!BBHI4sHHH")
_CRC_BYTES = 4
_DIGEST_BYTES = 4
_WORD_BYTES = 4
_ZERO_TO_ONE = bytes([1, *range(1, 256)])

OVERHEAD_BYTES = _HEADER.size + _CRC_BYTES  # beside the symbol, the mask and the padding to a word


class Repair(NamedTuple):
    ssrc: int
    first_seq: int
    offsets: list[int]  # of the packets covered, from `first_seq`; rising
    key: int
    all_tagged: bool
    symbol: bytes


def is_repair(data: bytes) -> bool:
    return data[8:12] == NAME and data[1] == _APP


def coefficients(first_seq: int, key: int) -> Bytes:
    """Those of the window's first packets; they then repeat.

    RFC 8681 draws one for every packet. Repeating them turns most of the work into plain XOR, and since each repair
    packet has another period, two lost packets that share a coefficient in one are told apart by the next.
    """
    period = _SHORTEST_PERIOD + key % _PERIODS
    drawn = hashlib.shake_128(struct.pack("!HH", first_seq, key)).digest(period)
    return np.frombuffer(drawn.translate(_ZERO_TO_ONE), np.uint8)


def _digest(media: bytes) -> bytes:
    """Not a CRC: that is linear, as the code is, so a sum of wrong packets could pass it."""
    return hashlib.shake_128(media).digest(_DIGEST_BYTES)


def to_symbol(media: bytes) -> bytes:
    """As long as the packet: its length and digest take the room of its sequence number and SSRC."""
    return len(media).to_bytes(2) + _digest(media) + media[:2] + media[4:8] + media[12:]


def from_symbol(symbol: bytes, ssrc: int, seq: int) -> bytes:
    length = int.from_bytes(symbol[:2])
    media = symbol[6:8] + seq.to_bytes(2) + symbol[8:12] + ssrc.to_bytes(4) + symbol[12:length]
    if len(media) != length or _digest(media) != symbol[2:6]:
        raise MalformedError(f"rebuilt packet {seq} of source {ssrc:#010x} fails its check")
    return media


def _mask(offsets: list[int]) -> bytes:
    """Empty if the window has no hole."""
    span = offsets[-1] + 1
    if span == len(offsets):
        return b""
    covered = np.zeros(span, np.uint8)
    covered[offsets] = 1
    return np.packbits(covered).tobytes()


def build(repair: Repair) -> bytes:
    mask = _mask(repair.offsets)
    first_byte = rtp.VERSION_BITS
    if repair.all_tagged:
        first_byte |= _ALL_TAGGED
    if mask:
        first_byte |= _HAS_MASK
    body = mask + repair.symbol
    body += bytes(-(OVERHEAD_BYTES + len(body)) % _WORD_BYTES)
    words = (OVERHEAD_BYTES + len(body)) // _WORD_BYTES
    span = repair.offsets[-1] + 1
    data = _HEADER.pack(first_byte, _APP, words - 1, repair.ssrc, NAME, repair.first_seq, span, repair.key) + body
    return data + int(google_crc32c.value(data)).to_bytes(_CRC_BYTES)


def parse(data: bytes) -> Repair:
    if len(data) < OVERHEAD_BYTES or not is_repair(data):
        raise MalformedError("not a repair packet")
    if google_crc32c.value(data[:-_CRC_BYTES]) != int.from_bytes(data[-_CRC_BYTES:]):
        raise MalformedError("a repair packet is damaged")
    first_byte, _, _, ssrc, _, first_seq, span, key = _HEADER.unpack_from(data)
    if first_byte & ~(_ALL_TAGGED | _HAS_MASK) != rtp.VERSION_BITS or span > MAX_SPAN:
        raise MalformedError("a repair packet has an unknown subtype or too long a window")
    symbol = data[_HEADER.size : -_CRC_BYTES]
    if first_byte & _HAS_MASK:
        mask_bytes = (span + 7) // 8
        offsets = np.unpackbits(np.frombuffer(symbol[:mask_bytes], np.uint8))[:span].nonzero()[0].tolist()
        symbol = symbol[mask_bytes:]
    else:
        offsets = list(range(span))
    longest = len(symbol) - (_WORD_BYTES - 1)  # the least that it can be, since the symbol may end in padding
    if not offsets or len(symbol) < rtp.HEADER.size:
        raise MalformedError("a repair packet covers nothing")
    if longest > MAX_MEDIA_BYTES or longest * span > MAX_WINDOW_BYTES:
        raise MalformedError("a repair packet covers too much")
    return Repair(
        ssrc=ssrc,
        first_seq=first_seq,
        offsets=offsets,
        key=key,
        all_tagged=bool(first_byte & _ALL_TAGGED),
        symbol=symbol,
    )
