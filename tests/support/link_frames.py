"""Ethernet frames of UDP and TCP, and captures of them."""

import struct

from tests.support.captures import SENDER, TARGET
from wire import ip
from wire.datagram import word_sum

SERVER, CLIENT = (SENDER[0], 554), (TARGET[0], 50_000)
_ETHERNET = bytes(12) + b"\x08\x00"


def udp(payload, source=SENDER, target=TARGET):
    return _ETHERNET + ip.build(payload, source, target, word_sum(payload))


def tcp(data, seq, source=SERVER, target=CLIENT, flags=0x18, ack=1):
    """Padded to Ethernet's least size."""
    segment = struct.pack("!HHIIBBHHH", source[1], target[1], seq % (1 << 32), ack, 0x50, flags, 65535, 0, 0) + data
    header = struct.pack("!BxH4xBB2x", 0x45, 20 + len(segment), 64, 6) + ip.pack_addresses(source[0], target[0])
    return (_ETHERNET + header + segment).ljust(60, b"\0")


def frame(channel, payload):
    return b"$" + bytes([channel]) + len(payload).to_bytes(2) + payload


def message(first_line, body):
    return first_line + b"\r\nContent-Type: application/sdp\r\nContent-Length: %d\r\n\r\n" % len(body) + body


def segments(stream, size):
    """(offset, bytes)."""
    return [(at, stream[at : at + size]) for at in range(0, len(stream), size)]


def tcp_records(pieces, first_seq=1000):
    return [(0.2 + at / len(pieces) / 5, tcp(data, first_seq + offset)) for at, (offset, data) in enumerate(pieces)]


def pcap(records):
    """Of (seconds, frame)."""
    parts = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 262_144, 1)]
    for seconds, data in records:
        parts += struct.pack("<IIII", *divmod(round(seconds * 1e6), 10**6), len(data), len(data)), data
    return b"".join(parts)


def write(path, records):
    path.write_bytes(pcap(records))
    return path


def gtp_u(frame, flags=0x30, more=b""):
    header = struct.pack("!BBHI", flags, 255, len(more) + len(frame) - 14, 7)
    return udp(header + more + frame[14:], ("198.51.100.1", 2152), ("198.51.100.2", 2152))


def tzsp(frame):
    return udp(b"\1\0\0\1" + b"\0\x0a\1\x05\1" + frame, ("198.51.100.1", 40_000), ("198.51.100.2", 37_008))


TUNNELS = {
    "GTP-U": gtp_u,
    "GTP-U with a sequence number": lambda frame: gtp_u(frame, 0x32, b"\0\7\0\0"),
    "GTP-U of 5G": lambda frame: gtp_u(frame, 0x34, b"\0\0\0\x85\1\0\x09\0"),
    "TZSP": tzsp,
    "GTP-U in TZSP": lambda frame: tzsp(gtp_u(frame)),
}
