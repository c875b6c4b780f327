"""AAC in LATM (ISO/IEC 14496-3, 1.7): as `MP4A-LATM` in RTP (RFC 6416), and as LOAS in MPEG-TS."""

from __future__ import annotations

from typing import NamedTuple

from wire.bits import BitReader, TruncatedError
from wire.errors import MalformedError, UnsupportedError
from wire.rtp import SEQUENCE_MODULUS, RtpPacket
from wire.sound import aac
from wire.sound.format import MAX_FRAME_BYTES, CodedSound, SoundFormat

MAX_FRAMES = 64  # in a packet
_LOAS_SYNC = 0x2B7


class MuxConfig(NamedTuple):
    format: SoundFormat
    frames: int = 1  # in each AudioMuxElement


def _value(bits: BitReader) -> int:
    """LatmGetValue."""
    return bits.u(8 * (bits.u(2) + 1))


def read_config(bits: BitReader, may_be_cut: bool = False) -> MuxConfig:
    """StreamMuxConfig. In an SDP it `may_be_cut` after the AudioSpecificConfig, as GStreamer writes it."""
    version = bits.u(1)
    if version:
        if bits.flag():
            raise UnsupportedError("this version of LATM is not supported")
        _value(bits)  # taraBufferFullness
    bits.u(1)  # allStreamsSameTimeFraming
    frames = bits.u(6) + 1
    if bits.u(7):
        raise UnsupportedError("LATM with several programs or layers is not supported")
    length = _value(bits) if version else 0
    end = bits.position + length
    config = MuxConfig(aac.read_config(bits), frames)
    if may_be_cut:
        return config
    bits.u(max(end - bits.position, 0))
    if bits.u(3):
        raise UnsupportedError("LATM with frames of a fixed length is not supported")
    bits.u(8)  # latmBufferFullness
    if bits.flag():
        raise UnsupportedError("LATM with other data is not supported")
    if bits.flag():
        bits.u(8)  # crcCheckSum
    return config


class Depacketizer:
    def __init__(self, config: MuxConfig | None, has_config_in_band: bool) -> None:
        self._config = config
        self._has_config_in_band = has_config_in_band
        self._fragments = b""
        self._next = (0, 0)  # the sequence number and timestamp of the fragment that would continue them

    def frames(self, packet: RtpPacket) -> list[CodedSound]:
        is_continued = (packet.seq, packet.timestamp) == self._next
        data = self._fragments + packet.payload if is_continued else packet.payload
        self._fragments = b""
        if len(data) > MAX_FRAME_BYTES:
            raise MalformedError("a LATM packet is too long")
        bits = BitReader(data)
        found: list[CodedSound] = []
        try:
            while bits.position < 8 * len(data):
                self._read_element(bits, found)
        except TruncatedError:
            if not found and not packet.marker:
                self._fragments = data
                self._next = (packet.seq + 1) % SEQUENCE_MODULUS, packet.timestamp
        return found

    def loas_frames(self, data: bytes) -> list[CodedSound]:
        """Of a PES packet, in which each element has a sync word and a length."""
        found: list[CodedSound] = []
        at = 0
        while (header := int.from_bytes(data[at : at + 3])) >> 13 == _LOAS_SYNC:
            start = at + 3
            at = start + (header & 0x1FFF)
            if at > len(data):
                break
            frames: list[CodedSound] = []
            self._read_element(BitReader(data[start:at]), frames)
            found += [each._replace(offset=each.offset + len(found) * each.samples) for each in frames]
        return found

    def _read_element(self, bits: BitReader, found: list[CodedSound]) -> None:
        """AudioMuxElement."""
        if self._has_config_in_band and not bits.flag():  # useSameStreamMux
            self._config = read_config(bits)
        if self._config is None:
            raise MalformedError("LATM's configuration has not come yet")
        for _ in range(self._config.frames):
            size = last = bits.u(8)
            while last == 0xFF:
                last = bits.u(8)
                size += last
            if len(found) >= MAX_FRAMES:
                raise MalformedError(f"a LATM packet has more than {MAX_FRAMES} frames")
            found.append(aac.frame(self._config.format, bits.u(8 * size).to_bytes(size), len(found)))
        bits.u(-bits.position % 8)
