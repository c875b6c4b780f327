"""AAC's AudioSpecificConfig (ISO/IEC 14496-3, 1.6.2.1), ADTS (1.A.2.2), and a frame of silence."""

from __future__ import annotations

import functools
import re

from wire.bits import BitReader, BitWriter
from wire.errors import MalformedError, UnsupportedError
from wire.sound.format import AAC, MAX_FRAME_BYTES, CodedSound, SoundFormat

RATES = (96_000, 88_200, 64_000, 48_000, 44_100, 32_000, 24_000, 22_050, 16_000, 12_000, 11_025, 8000, 7350)
LOW_COMPLEXITY = 2
_CORE_TYPES = (1, LOW_COMPLEXITY, 4)  # Main and LTP too
_SBR_TYPES = (5, 29)  # HE-AAC, and its second version
_EXPLICIT_RATE = 15
_ADTS_BYTES = 7
_ADTS_SYNC = re.compile(b"\xff[\xf0\xf1\xf8\xf9]")
# id_syn_ele: ID_SCE, ID_CPE, ID_LFE and ID_END.
_SINGLE = 0
_PAIR = 1
_LOW_FREQUENCY = 3
_END = 7
# The elements of each channelConfiguration (table 1.19).
_ELEMENTS = {
    1: (_SINGLE,),
    2: (_PAIR,),
    3: (_SINGLE, _PAIR),
    4: (_SINGLE, _PAIR, _SINGLE),
    5: (_SINGLE, _PAIR, _PAIR),
    6: (_SINGLE, _PAIR, _PAIR, _LOW_FREQUENCY),
    7: (_SINGLE, _PAIR, _PAIR, _PAIR, _LOW_FREQUENCY),
}


@functools.lru_cache(maxsize=16)
def sound_format(
    rate: int,
    configuration: int,
    object_type: int = LOW_COMPLEXITY,
    has_short_frames: bool = False,
    sbr: tuple[int, int] | None = None,
) -> SoundFormat:
    """`sbr` is HE-AAC's object type and output rate."""
    if object_type not in _CORE_TYPES:
        raise UnsupportedError(f"MPEG-4 audio object type {object_type} is not supported")
    if rate not in RATES or (sbr and sbr[1] not in RATES) or configuration not in _ELEMENTS:
        raise UnsupportedError(f"AAC at {rate} Hz in channel configuration {configuration} is not supported")
    config = BitWriter()
    config.u(5, sbr[0] if sbr else object_type)
    config.u(4, RATES.index(rate))
    config.u(4, configuration)
    if sbr:
        config.u(4, RATES.index(sbr[1]))
        config.u(5, object_type)
    config.flag(has_short_frames)
    config.u(2, 0)  # dependsOnCoreCoder, extensionFlag
    return SoundFormat(
        codec=AAC,
        rate=rate,
        channels=8 if configuration == 7 else configuration,
        config=config.to_bytes(),
        frame_samples=960 if has_short_frames else 1024,
    )


def _rate(index: int) -> int:
    if index >= len(RATES):
        raise MalformedError(f"AAC has no sampling frequency of index {index}")
    return RATES[index]


def _read_rate(bits: BitReader) -> int:
    return bits.u(24) if (index := bits.u(4)) == _EXPLICIT_RATE else _rate(index)


def read_config(bits: BitReader) -> SoundFormat:
    object_type = bits.u(5)
    if object_type == 31:
        object_type = 32 + bits.u(6)
    rate = _read_rate(bits)
    configuration = bits.u(4)
    sbr = None
    if object_type in _SBR_TYPES:
        sbr = object_type, _read_rate(bits)
        object_type = bits.u(5)
    has_short_frames = bits.flag()
    format = sound_format(rate, configuration, object_type, has_short_frames, sbr)
    if bits.flag():
        bits.u(14)  # coreCoderDelay
    if bits.flag():
        bits.u(1)  # extensionFlag3
    return format


def is_adts(data: bytes) -> bool:
    return len(data) > _ADTS_BYTES and data[0] == 0xFF and data[1] & 0xF6 == 0xF0


def find_adts(data: bytes) -> int:
    """Where the first frame begins, or else the length."""
    found = _ADTS_SYNC.search(data)
    return found.start() if found else len(data)


def frame(format: SoundFormat, data: bytes, index: int = 0) -> CodedSound:
    """The frame at this place in its packet."""
    # No frame opens with the element that ends it, and libavformat would take one that did for ADTS.
    if not 0 < len(data) <= MAX_FRAME_BYTES or data[0] >> 5 == _END:
        raise MalformedError("an AAC frame is empty or too long")
    return CodedSound(format, data, format.frame_samples, index * format.frame_samples)


def adts_frames(data: bytes) -> tuple[list[CodedSound], bytes]:
    """The whole frames at the start, and the rest if that is the beginning of another."""
    found: list[CodedSound] = []
    at = 0
    while is_adts(head := data[at : at + _ADTS_BYTES + 1]):
        bits = BitReader(head[2:])
        object_type = bits.u(2) + 1
        rate = _rate(bits.u(4))
        bits.u(1)
        format = sound_format(rate, bits.u(3), object_type)
        bits.u(4)
        end = at + bits.u(13)
        bits.u(11)
        if bits.u(2):
            raise UnsupportedError("ADTS with several blocks in a frame is not supported")
        if end > len(data):
            return found, data[at:]
        crc_bytes = 0 if head[1] & 1 else 2
        found.append(frame(format, data[at + _ADTS_BYTES + crc_bytes : end], len(found)))
        at = end
    return found, head if len(head) <= _ADTS_BYTES and head.startswith(b"\xff") else b""


@functools.lru_cache(maxsize=16)
def silence(format: SoundFormat) -> CodedSound:
    """A raw_data_block whose channels have no bands (4.4.2.1)."""
    bits = BitWriter()
    elements = _ELEMENTS[min(format.channels, 7)]
    for at, element in enumerate(elements):
        bits.u(3, element)
        bits.u(4, elements[:at].count(element))  # element_instance_tag
        if element == _PAIR:
            bits.flag(False)  # common_window
        for _ in range(2 if element == _PAIR else 1):
            bits.u(8, 100)  # global_gain
            bits.u(11, 0)  # ics_info: a long window, max_sfb 0, no prediction
            bits.u(3, 0)  # no pulses, noise shaping or gain control
    bits.u(3, _END)
    return frame(format, bits.to_bytes())
