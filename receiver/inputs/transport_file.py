"""A transport stream in a file, as the datagrams that would carry it in UDP."""

from __future__ import annotations

import io
from collections.abc import Iterator

from wire.datagram import Datagram
from wire.mpegts.demultiplexer import Demultiplexer
from wire.mpegts.framing import USUAL_PACKETS, Framer

_READ_BYTES = 256 << 10
_SECONDS_APART = 1e-5  # a file has no arrival times, and its pictures go by their DTS


def transport_datagrams(file: io.BufferedIOBase) -> Iterator[Datagram]:
    framer = Framer()
    packets: list[bytes] = []
    count = 0
    while chunk := file.read1(_READ_BYTES):
        packets += framer.push(chunk)
        if not count and len(packets) < USUAL_PACKETS:
            continue  # too few to show what they are
        for at in range(0, len(packets), USUAL_PACKETS):
            count += 1
            yield Datagram(b"".join(packets[at : at + USUAL_PACKETS]), count * _SECONDS_APART)
        packets = []
    if packets:
        yield Datagram(b"".join(packets), 0.0)


def list_programs(datagrams: Iterator[Datagram]) -> list[str]:
    """A line for each, by the first tables."""
    demultiplexer = Demultiplexer()
    for datagram in datagrams:
        demultiplexer.push(datagram.payload)
        if demultiplexer.programs.is_complete:
            break
    return [f"program {each.number}: {', '.join(map(str, each.streams))}" for each in demultiplexer.programs.maps]
