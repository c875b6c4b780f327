"""What senders add to a stream so that its losses can be made good, built from the RFCs."""

import functools
import itertools
import operator
import struct

from tests.support import rtp
from wire import fec
from wire.sdp import RecoveryTypes

RTX, RED, ULPFEC, OTHER_SSRC = 97, 116, 117, 0xFEC
DESCRIBED = {
    "payload_types": frozenset({96}),
    "recovery_types": RecoveryTypes(frozenset({(RTX, 96), (98, RED)}), frozenset({RED}), frozenset({ULPFEC})),
}


def resent(packets, delay=6, first_seq=5, payload_type=RTX, ssrc=OTHER_SSRC):
    """RFC 4588, `delay` pictures later."""
    return [
        packet.but(
            picture=packet.picture + delay,
            payload=(packet.seq % 65_536).to_bytes(2) + packet.payload,
            seq=first_seq + at,
            ssrc=ssrc,
            payload_type=payload_type,
        )
        for at, packet in enumerate(packets)
    ]


def in_red(packets, payload_type=RED):
    return [each.but(payload=bytes([each.payload_type]) + each.payload, payload_type=payload_type) for each in packets]


def sum_of(group):
    """RFC 5109, 7.3 and 7.4, with one level."""
    sent = [packet.to_bytes() for packet in group]
    longest = max(map(len, sent)) - 12
    strings = [each[:2] + each[4:8] + (len(each) - 12).to_bytes(2) + each[12:].ljust(longest, b"\0") for each in sent]
    total = functools.reduce(operator.xor, map(int.from_bytes, strings)).to_bytes(8 + longest)
    bits = 16 if group[-1].seq - group[0].seq < 16 else 48
    mask = sum(1 << bits - 1 - (packet.seq - group[0].seq) for packet in group)
    header = struct.pack("!BBH", total[0] & 0x3F | (0x40 if bits > 16 else 0), total[1], group[0].seq % 65_536)
    return header + total[2:8] + longest.to_bytes(2) + mask.to_bytes(bits // 8) + total[8:]


def with_ulpfec(packets, groups=lambda picture: [picture], own_ssrc=None):
    """After each picture, a sum for each of its `groups`; in the video's sequence unless `own_ssrc` is given."""
    result, own_seqs = [], itertools.count(300)
    for _, run in itertools.groupby(packets, lambda packet: packet.picture):
        picture = list(run)
        if not own_ssrc:
            picture = rtp.renumbered(picture, packets[0].seq + len(result))
        result += picture
        for group in groups(picture):
            seq = next(own_seqs) if own_ssrc else result[-1].seq + 1
            changes = {"payload_type": ULPFEC, "marker": False, "ssrc": own_ssrc or picture[0].ssrc, "seq": seq}
            result.append(picture[-1].but(payload=sum_of(group), **changes))
    return result


def with_repair_packets(packets, share=0.5):
    """Our own, as `rtpmend protect` adds them."""
    encoder, result = fec.Encoder(packets[0].ssrc, share), []
    for packet in packets:
        packet = packet.but(tagged=True)
        repairs = encoder.add(packet.to_bytes(), packet.picture / 30, tagged=True)
        result += [packet, *(rtp.Sent(packet.picture, each, payload_type=0, raw=True) for each in repairs)]
    return result
