"""What a track of sound is coded as."""

from __future__ import annotations

from typing import NamedTuple

# FFmpeg's names.
A_LAW = "pcm_alaw"
MU_LAW = "pcm_mulaw"
AAC = "aac"
OPUS = "opus"
_TITLES = {A_LAW: "G.711 A-law", MU_LAW: "G.711 mu-law", AAC: "AAC", OPUS: "Opus"}

MAX_FRAME_BYTES = 8192  # AAC has at most 768 for each channel; Opus, 7,650 in 120 ms


class SoundFormat(NamedTuple):
    codec: str
    rate: int  # samples a second; for HE-AAC, those of its core
    channels: int
    config: bytes = b""  # AudioSpecificConfig or OpusHead, written by us from checked fields
    frame_samples: int = 1  # the shortest frame that there can be

    @property
    def is_g711(self) -> bool:
        """It has a byte for each sample, and can be cut anywhere."""
        return self.codec in (A_LAW, MU_LAW)

    def __str__(self) -> str:
        return f"{_TITLES[self.codec]} at {self.rate / 1000:g} kHz"


class CodedSound(NamedTuple):
    """One frame of a packet."""

    format: SoundFormat
    data: bytes
    samples: int
    offset: int = 0  # samples after the packet's timestamp
