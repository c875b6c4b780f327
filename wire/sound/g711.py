"""G.711 (RFC 3551, 4.5.14)."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from wire.errors import UnsupportedError
from wire.sound.format import A_LAW, MAX_FRAME_BYTES, MU_LAW, CodedSound, SoundFormat

STATIC_TYPES = {0: MU_LAW, 8: A_LAW}
RATE = 8000
RATES = (RATE, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)  # cameras use the others too
_SILENT = {A_LAW: b"\xd5", MU_LAW: b"\xff"}


def sound_format(codec: str, rate: int = RATE, channels: int = 1) -> SoundFormat:
    if rate not in RATES or channels not in (1, 2):
        raise UnsupportedError(f"G.711 at {rate} Hz in {channels} channels is not supported")
    return SoundFormat(codec, rate, channels)


def frames(format: SoundFormat, payload: bytes) -> list[CodedSound]:
    whole = payload[: len(payload) - len(payload) % format.channels]
    parts = {at: whole[at : at + MAX_FRAME_BYTES] for at in range(0, len(whole), MAX_FRAME_BYTES)}
    return [CodedSound(format, part, len(part) // format.channels, at // format.channels) for at, part in parts.items()]


def silence(format: SoundFormat, samples: int) -> bytes:
    return _SILENT[format.codec] * (samples * format.channels)


def expand(codec: str, data: bytes) -> NDArray[np.int16]:
    """To linear samples."""
    return _table(codec)[np.frombuffer(data, np.uint8)]


@functools.cache
def _table(codec: str) -> NDArray[np.int16]:
    """G.711, tables 1 and 2: a sign, a segment of three bits, and a step of four."""
    code = np.arange(256) ^ (0x55 if codec == A_LAW else 0xFF)
    segment, step = code >> 4 & 7, code & 15
    if codec == A_LAW:
        size = np.where(segment, (2 * step + 33) << segment << 2, (2 * step + 1) << 3)
        return np.array(np.where(code & 0x80, size, -size), np.int16)
    size = ((2 * step + 33) << segment << 2) - 132
    return np.array(np.where(code & 0x80, -size, size), np.int16)
