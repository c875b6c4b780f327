"""The short path. Most packets only go on with the picture of the packet before them, and are taken together.

A run is made of such packets, intact and in sequence. Each stage takes what it can of a run at once, and must be left
just as if the packets had come singly. Whatever is unusual ends the run, and takes the long path.
"""

from __future__ import annotations

import struct

from receiver.packets.packet import Packet
from wire import rtp
from wire.datagram import Datagram

_FIRST_WORD = struct.Struct("!HH")  # the flags and the payload type; the sequence number
_PLAIN_FIRST_BYTES = (rtp.VERSION_BITS, rtp.VERSION_BITS | rtp.EXTENSION_BIT)


def run_after(last: Packet, datagrams: list[Datagram], clock_offset: float, since: float, until: float) -> list[Packet]:
    """As many as have the headers of a run after `last`, and arrive within that time. Their bytes are not checked."""
    lead = last.data
    payload_type = last.payload_type
    if last.marker or last.damage or not last.payload or lead[0] not in _PLAIN_FIRST_BYTES:
        return []
    if lead[1] != payload_type or payload_type | rtp.MARKER_BIT in rtp.RTCP_TYPES:
        return []
    offset = last.payload_offset
    unmarked = lead[0] << 8 | payload_type
    shared = lead[4 : min(offset, rtp.HEADER.size + 4)]  # the timestamp, the SSRC and the extension's length
    kind = last.payload[0]
    seq, timestamp, ssrc = last.seq, last.timestamp, last.ssrc
    run = []
    for data, arrival, _, _, bad_fcs in datagrams:
        arrival += clock_offset
        if len(data) <= offset or data[offset] != kind or not data.startswith(shared, 4):
            break
        flags, number = _FIRST_WORD.unpack_from(data)
        seq = seq + 1 & 0xFFFF
        if number != seq or flags & ~rtp.MARKER_BIT != unmarked or bad_fcs or not since <= arrival < until:
            break
        since = arrival
        run.append(Packet(data, arrival, flags != unmarked, payload_type, seq, timestamp, ssrc, data[offset:], offset))
        if flags != unmarked:
            break
    return run


def plain_run(packets: list[Packet]) -> list[Packet]:
    """Of packets that are in order: as many as are of one picture, with nothing to tell of them. A marker ends it."""
    timestamp = packets[0].timestamp
    for at, each in enumerate(packets):
        if each.lost_before or each.damage or each.restarts or each.is_late or each.repaired:
            return packets[:at]
        if each.timestamp != timestamp:
            return packets[:at]
        if each.marker:
            return packets[: at + 1]
    return packets
