"""RTCP: reports (RFC 3550, 6), feedback (RFC 4585, 6; RFC 5104, 4.3.1), compound or reduced-size (RFC 5506)."""

from __future__ import annotations

import base64
import secrets
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from wire import rtp
from wire.errors import MalformedError

_SR = 200
_RR = 201
_SDES = 202
_BYE = 203
_TRANSPORT_FEEDBACK = 205
_PAYLOAD_FEEDBACK = 206
_NACK_FORMAT = 1
_PLI_FORMAT = 1
_FIR_FORMAT = 4
_CNAME = 1
_MAX_COUNT = 31
_NACK_MASK_BITS = 16
_NTP_EPOCH = 2_208_988_800  # seconds from 1900 to 1970

_HEADER = struct.Struct("!BBH")
_WORD = struct.Struct("!I")
_SENDER_INFO = struct.Struct("!IQIII")
_BLOCK = struct.Struct("!IB3sIIII")
_FEEDBACK = struct.Struct("!II")
_NACK_ENTRY = struct.Struct("!HH")
_FIR_ENTRY = struct.Struct("!IB3x")

SHORT_NTP_RATE = 65_536  # units a second of `last_sr` and `delay_since_sr`


class ReportBlock(NamedTuple):
    ssrc: int
    fraction_lost: int  # in 256ths, since the report before
    lost: int  # cumulative; duplicates can make it negative
    highest_seq: int  # extended
    jitter: int  # RTP ticks
    last_sr: int = 0
    delay_since_sr: int = 0


@dataclass(frozen=True)
class SenderReport:
    ssrc: int
    ntp_time: int
    rtp_timestamp: int
    packet_count: int
    octet_count: int
    blocks: tuple[ReportBlock, ...] = ()


@dataclass(frozen=True)
class ReceiverReport:
    ssrc: int
    blocks: tuple[ReportBlock, ...] = ()


@dataclass(frozen=True)
class SourceDescription:
    ssrc: int
    cname: str


@dataclass(frozen=True)
class Goodbye:
    ssrcs: tuple[int, ...]
    reason: str = ""


@dataclass(frozen=True)
class Nack:
    ssrc: int
    media_ssrc: int
    seqs: tuple[int, ...]


@dataclass(frozen=True)
class PictureLoss:
    ssrc: int
    media_ssrc: int


@dataclass(frozen=True)
class FullIntraRequest:
    ssrc: int
    media_ssrc: int
    number: int  # a repeated request has the same one


Message = SenderReport | ReceiverReport | SourceDescription | Goodbye | Nack | PictureLoss | FullIntraRequest


def ntp_time(unix_seconds: float) -> int:
    return int((unix_seconds + _NTP_EPOCH) * 2**32) % 2**64


def unix_seconds(ntp: int) -> float:
    """From 1968 to 2104: NTP's seconds wrap in 2036 (RFC 4330, 3)."""
    return (ntp if ntp >> 63 else ntp + 2**64) / 2**32 - _NTP_EPOCH


def short_ntp(ntp: int) -> int:
    """The middle 32 bits, as `ReportBlock.last_sr` holds them."""
    return ntp >> 16 & 0xFFFF_FFFF


def random_cname() -> str:
    """RFC 7022, 5: a name that gives away neither user nor host."""
    return base64.b64encode(secrets.token_bytes(12)).decode()


def parse(data: bytes) -> list[Message]:
    """The messages of one datagram. Kinds that we have no use for are skipped."""
    if not rtp.is_rtcp(data):
        raise MalformedError("not an RTCP packet")
    messages: list[Message] = []
    at = 0
    try:
        while at < len(data):
            first, kind, words = _HEADER.unpack_from(data, at)
            start = at + _HEADER.size
            at = start + 4 * words
            if first & 0xC0 != rtp.VERSION_BITS or at > len(data):
                raise MalformedError("an RTCP packet's lengths do not add up to its datagram's")
            end = at - data[at - 1] if first & rtp.PADDING_BIT else at
            if end < start:
                raise MalformedError("an RTCP packet is shorter than its padding")
            messages += _parse_body(kind, first & _MAX_COUNT, data[start:end])
    except (struct.error, IndexError) as error:
        raise MalformedError("an RTCP packet is shorter than its fields") from error
    return messages


def leading_sender_report(data: bytes) -> SenderReport:
    """Without its blocks. What follows is not read, since some cameras get the lengths of the rest wrong."""
    if len(data) < _HEADER.size + _SENDER_INFO.size or data[0] & 0xC0 != rtp.VERSION_BITS or data[1] != _SR:
        raise MalformedError("not a sender report")
    return SenderReport(*_SENDER_INFO.unpack_from(data, _HEADER.size))


def _parse_body(kind: int, count: int, body: bytes) -> Iterator[Message]:
    if kind == _SR:
        ssrc, ntp, timestamp, packets, octets = _SENDER_INFO.unpack_from(body)
        yield SenderReport(ssrc, ntp, timestamp, packets, octets, _parse_blocks(body[_SENDER_INFO.size :], count))
    elif kind == _RR:
        yield ReceiverReport(_WORD.unpack_from(body)[0], _parse_blocks(body[_WORD.size :], count))
    elif kind == _SDES:
        yield from _parse_chunks(body, count)
    elif kind == _BYE:
        reason = _parse_text(body, 4 * count) if len(body) > 4 * count else ""
        yield Goodbye(struct.unpack_from(f"!{count}I", body), reason)
    elif (kind, count) == (_TRANSPORT_FEEDBACK, _NACK_FORMAT):
        ssrc, media_ssrc = _FEEDBACK.unpack_from(body)
        seqs = (
            (first + offset) % rtp.SEQUENCE_MODULUS
            for first, mask in _NACK_ENTRY.iter_unpack(body[_FEEDBACK.size :])
            for offset in range(mask.bit_length() + 1)
            if (mask << 1 | 1) >> offset & 1
        )
        yield Nack(ssrc, media_ssrc, tuple(seqs))
    elif (kind, count) == (_PAYLOAD_FEEDBACK, _PLI_FORMAT):
        yield PictureLoss(*_FEEDBACK.unpack_from(body))
    elif (kind, count) == (_PAYLOAD_FEEDBACK, _FIR_FORMAT):
        ssrc, _ = _FEEDBACK.unpack_from(body)
        yield from (FullIntraRequest(ssrc, *entry) for entry in _FIR_ENTRY.iter_unpack(body[_FEEDBACK.size :]))


def _parse_blocks(data: bytes, count: int) -> tuple[ReportBlock, ...]:
    rows = (_BLOCK.unpack_from(data, index * _BLOCK.size) for index in range(count))
    return tuple(ReportBlock(row[0], row[1], int.from_bytes(row[2], signed=True), *row[3:]) for row in rows)


def _parse_text(body: bytes, at: int) -> str:
    (text,) = struct.unpack_from(f"{body[at]}s", body, at + 1)
    return str(text, "utf-8", "replace")


def _parse_chunks(body: bytes, count: int) -> Iterator[SourceDescription]:
    at = 0
    for _ in range(count):
        (ssrc,) = _WORD.unpack_from(body, at)
        at += _WORD.size
        # Some senders leave out the last chunk's terminating zero when the items end on a word boundary.
        while at < len(body) and body[at]:
            if body[at] == _CNAME:
                yield SourceDescription(ssrc, _parse_text(body, at + 1))
            at += 2 + body[at + 1]
        at += 4 - at % 4


def build(*messages: Message) -> bytes:
    """One datagram. A compound one starts with a report and a `SourceDescription`; any other is reduced-size."""
    return b"".join(map(_build_message, messages))


def _build_message(message: Message) -> bytes:
    match message:
        case SenderReport(ssrc, ntp, timestamp, packets, octets, blocks):
            info = _SENDER_INFO.pack(ssrc, ntp, timestamp % 2**32, packets % 2**32, octets % 2**32)
            return _packet(_SR, len(blocks), info + b"".join(map(_build_block, blocks)))
        case ReceiverReport(ssrc, blocks):
            return _packet(_RR, len(blocks), _WORD.pack(ssrc) + b"".join(map(_build_block, blocks)))
        case SourceDescription(ssrc, cname):
            return _packet(_SDES, 1, _WORD.pack(ssrc) + bytes((_CNAME,)) + _build_text(cname) + b"\0")
        case Goodbye(ssrcs, reason):
            text = _build_text(reason) if reason else b""
            return _packet(_BYE, len(ssrcs), b"".join(map(_WORD.pack, ssrcs)) + text)
        case Nack(ssrc, media_ssrc, seqs):
            return _packet(_TRANSPORT_FEEDBACK, _NACK_FORMAT, _FEEDBACK.pack(ssrc, media_ssrc) + _build_nack(seqs))
        case PictureLoss(ssrc, media_ssrc):
            return _packet(_PAYLOAD_FEEDBACK, _PLI_FORMAT, _FEEDBACK.pack(ssrc, media_ssrc))
        case FullIntraRequest(ssrc, media_ssrc, number):
            entry = _FIR_ENTRY.pack(media_ssrc, number % 256)
            return _packet(_PAYLOAD_FEEDBACK, _FIR_FORMAT, _FEEDBACK.pack(ssrc, 0) + entry)


def _packet(kind: int, count: int, body: bytes) -> bytes:
    if count > _MAX_COUNT:
        raise ValueError(f"an RTCP packet holds at most {_MAX_COUNT} entries")
    body += bytes(-len(body) % 4)
    return _HEADER.pack(rtp.VERSION_BITS | count, kind, len(body) // 4) + body


def _build_block(block: ReportBlock) -> bytes:
    lost = max(-(2**23), min(block.lost, 2**23 - 1)).to_bytes(3, signed=True)  # clamped, not wrapped (A.3)
    return _BLOCK.pack(block.ssrc, block.fraction_lost, lost, *(field % 2**32 for field in block[3:]))


def _build_text(text: str) -> bytes:
    data = text.encode()[:255].decode(errors="ignore").encode()
    return bytes((len(data),)) + data


def _build_nack(seqs: tuple[int, ...]) -> bytes:
    entries: list[list[int]] = []
    for seq in seqs:
        offset = (seq - entries[-1][0]) % rtp.SEQUENCE_MODULUS if entries else 0
        if 0 < offset <= _NACK_MASK_BITS:
            entries[-1][1] |= 1 << offset - 1
        else:
            entries.append([seq, 0])
    return b"".join(_NACK_ENTRY.pack(*entry) for entry in entries)
