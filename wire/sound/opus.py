"""Opus (RFC 6716), in RTP (RFC 7587) and in MPEG-TS (ETSI's draft "Opus in MPEG-2 Transport Stream")."""

from __future__ import annotations

import struct

from wire.errors import MalformedError
from wire.sound.format import MAX_FRAME_BYTES, OPUS, CodedSound, SoundFormat

RATE = 48_000
MAX_PACKET_SAMPLES = 5760  # 120 ms
# By the first byte's top five bits: SILK, hybrid, then CELT (RFC 6716, 3.1).
_FRAME_SAMPLES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
_SILENT_FIRST_BYTES = {960: 0xF8, 480: 0xF0, 240: 0xE8, 120: 0xE0}
_CELT_SILENCE = b"\xff\xfe"  # the silence flag, range coded (4.3)
_CONTROL_PREFIX = 0x3FF

# Any packet may be mono or stereo, so the track is stereo. It is joined midway, with no pre-skip (RFC 7845, 5.1).
FORMAT = SoundFormat(
    codec=OPUS,
    rate=RATE,
    channels=2,
    config=struct.pack("<8sBBHIhB", b"OpusHead", 1, 2, 0, RATE, 0, 0),
    frame_samples=120,
)


def samples(packet: bytes) -> int:
    if not packet or len(packet) > MAX_FRAME_BYTES or (packet[0] & 3 == 3 and len(packet) < 2):
        raise MalformedError("an Opus packet has an impossible length")
    count = packet[1] & 0x3F if packet[0] & 3 == 3 else min(packet[0] & 3, 1) + 1
    total = count * _FRAME_SAMPLES[packet[0] >> 3]
    if not 0 < total <= MAX_PACKET_SAMPLES:
        raise MalformedError("an Opus packet has an impossible duration")
    return total


def frames(payload: bytes) -> list[CodedSound]:
    return [CodedSound(FORMAT, payload, samples(payload))]


def transport_stream_frames(payload: bytes) -> list[CodedSound]:
    """Of a PES packet, in which each has a control header. What follows a damaged one is left out."""
    found: list[CodedSound] = []
    at = offset = 0
    while int.from_bytes(payload[at : at + 2]) >> 5 == _CONTROL_PREFIX:
        flags = payload[at + 1]
        at += 2
        size = 0
        while at < len(payload):
            size += payload[at]
            at += 1
            if payload[at - 1] != 0xFF:
                break
        at += 2 * (flags & 0x18).bit_count()  # samples to trim, at the start and at the end
        if flags & 0x04:
            at += 1 + int.from_bytes(payload[at : at + 1])
        packet = payload[at : at + size]
        if len(packet) < size or not size:
            break
        found.append(CodedSound(FORMAT, packet, samples(packet), offset))
        offset += found[-1].samples
        at += size
    return found


def silence(most_samples: int) -> CodedSound:
    """The longest silent packet that fits."""
    length = next(each for each in _SILENT_FIRST_BYTES if each <= most_samples)
    return CodedSound(FORMAT, bytes([_SILENT_FIRST_BYTES[length]]) + _CELT_SILENCE, length)
