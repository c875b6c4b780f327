"""The frames in a pcap or pcapng file (draft-ietf-opsawg-pcap, draft-ietf-opsawg-pcapng)."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from typing import NamedTuple

from wire.errors import MalformedError

# Link type, seconds, the bytes captured, the length on the wire, and whether the file says that the FCS was bad.
Record = tuple[int, float, bytes, int, bool]

MAX_RECORD_BYTES = 16 << 20  # Wireshark's own limit for a block; tcpdump's snap length is 256 KiB
MAX_INTERFACES = 4096

PCAPNG_MAGIC = b"\n\r\r\n"
# magic: (byte order, seconds in a tick, extra bytes in each record's header)
PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e-6, 0),
    b"\xa1\xb2\xc3\xd4": (">", 1e-6, 0),
    b"\x4d\x3c\xb2\xa1": ("<", 1e-9, 0),
    b"\xa1\xb2\x3c\x4d": (">", 1e-9, 0),
    b"\x34\xcd\xb2\xa1": ("<", 1e-6, 8),  # Kuznetzov's patched libpcap, which some routers still use
    b"\xa1\xb2\xcd\x34": (">", 1e-6, 8),
}
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE_BLOCK, _SIMPLE_PACKET_BLOCK, _ENHANCED_PACKET_BLOCK = 1, 3, 6
_IF_TSRESOL, _IF_TSOFFSET, _EPB_FLAGS = 9, 14, 2
_CRC_ERROR_FLAG = 1 << 24


class _Interface(NamedTuple):
    link_type: int
    tick: float
    offset: int


def records(file: io.BufferedIOBase) -> Iterator[Record]:
    """Raises EOFError where the file is cut short, and MalformedError where it stops making sense."""
    magic = file.read(4)
    if magic == PCAPNG_MAGIC:
        return _pcapng(file)
    if magic in PCAP_MAGICS:
        return _pcap(file, *PCAP_MAGICS[magic])
    raise MalformedError("it is neither pcap nor pcapng")


def _exactly(file: io.BufferedIOBase, count: int) -> bytes:
    if not 0 <= count <= MAX_RECORD_BYTES:
        raise MalformedError(f"a record claims {count} bytes")
    data = file.read(count)
    if len(data) < count:
        raise EOFError
    return data


def _pcap(file: io.BufferedIOBase, order: str, tick: float, extra: int) -> Iterator[Record]:
    link_type = struct.unpack(order + "16xI", _exactly(file, 20))[0] & 0xFFFF
    header = struct.Struct(f"{order}IIII{extra}x")
    read, unpack, size = file.read, header.unpack, header.size
    while head := read(size):
        if len(head) < size:
            raise EOFError
        seconds, ticks, captured, length = unpack(head)
        if captured > MAX_RECORD_BYTES:  # as `_exactly`, without a call for each packet
            raise MalformedError(f"a record claims {captured} bytes")
        if len(frame := read(captured)) < captured:
            raise EOFError
        yield link_type, seconds + ticks * tick, frame, length, False


def _options(body: bytes, at: int, order: str) -> dict[int, bytes]:
    found = {}
    while at + 4 <= len(body) - 4:
        code, length = struct.unpack_from(order + "HH", body, at)
        found[code] = body[at + 4 : at + 4 + length]
        at += 4 + (length + 3 & ~3)
    return found


def _interface(body: bytes, order: str) -> _Interface:
    options = _options(body, 8, order)
    resolution = (options.get(_IF_TSRESOL) or b"\6")[0]
    tick = 2.0 ** -(resolution & 0x7F) if resolution & 0x80 else 10.0**-resolution
    offset = struct.unpack(order + "q", options.get(_IF_TSOFFSET, bytes(8)))[0]
    return _Interface(struct.unpack_from(order + "H", body)[0], tick, offset)


def _pcapng(file: io.BufferedIOBase) -> Iterator[Record]:
    head, time, order = PCAPNG_MAGIC + _exactly(file, 4), 0.0, "<"
    interfaces: list[_Interface] = []
    try:
        while head:
            if len(head) < 8:
                raise EOFError
            if head.startswith(PCAPNG_MAGIC):
                order, interfaces = _BYTE_ORDERS[_exactly(file, 4)], []
                block_header, packet_header = struct.Struct(order + "II"), struct.Struct(order + "IIIII")
                _exactly(file, block_header.unpack(head)[1] - 12)
                head = file.read(8)
                continue
            kind, size = block_header.unpack(head)
            body = _exactly(file, size - 8)
            if kind == _ENHANCED_PACKET_BLOCK:
                index, high, low, captured, length = packet_header.unpack_from(body)
                link_type, tick, offset = interfaces[index]
                time, end, bad_fcs = offset + (high << 32 | low) * tick, 20 + captured, False
                if end + 8 < len(body) and (flags := _options(body, end + 3 & ~3, order).get(_EPB_FLAGS)):
                    bad_fcs = bool(struct.unpack(order + "I", flags)[0] & _CRC_ERROR_FLAG)
                yield link_type, time, body[20:end], length, bad_fcs
            elif kind == _SIMPLE_PACKET_BLOCK:
                length = struct.unpack_from(order + "I", body)[0]
                yield interfaces[0].link_type, time, body[4:-4][:length], length, False
            elif kind == _INTERFACE_BLOCK and len(interfaces) < MAX_INTERFACES:
                interfaces.append(_interface(body, order))
            head = file.read(8)
    except (struct.error, LookupError) as error:
        raise MalformedError("a pcapng block is broken") from error
