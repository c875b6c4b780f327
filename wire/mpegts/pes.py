"""The header of a PES packet (H.222.0, 2.4.3.6)."""

from __future__ import annotations

from typing import NamedTuple

from wire.errors import MalformedError

TIME_MODULUS = 1 << 33
_PREFIX = b"\0\0\1"
_FIXED_BYTES = 9
_TIME_BYTES = 5


class PesHeader(NamedTuple):
    size: int
    payload_bytes: int | None  # video may leave it unstated
    pts: int | None  # at 90 kHz
    dts: int | None  # the PTS, where it is left out
    is_scrambled: bool


def _time(data: bytes) -> int:
    bits = int.from_bytes(data)
    return (bits >> 33 & 7) << 30 | (bits >> 17 & 0x7FFF) << 15 | bits >> 1 & 0x7FFF


def read_header(data: bytes) -> PesHeader | None:
    """None if it goes on in the next transport packet."""
    if len(data) < _FIXED_BYTES:
        return None
    if not data.startswith(_PREFIX) or data[6] & 0xC0 != 0x80:
        raise MalformedError("not the start of a PES packet")
    size = _FIXED_BYTES + data[8]
    if len(data) < size:
        return None
    count = min({2: 1, 3: 2}.get(data[7] >> 6, 0), data[8] // _TIME_BYTES)
    times = [_time(data[_FIXED_BYTES + _TIME_BYTES * index :][:_TIME_BYTES]) for index in range(count)]
    stated = 6 + int.from_bytes(data[4:6]) - size
    return PesHeader(
        size=size,
        payload_bytes=stated if stated > 0 else None,
        pts=times[0] if times else None,
        dts=times[-1] if times else None,
        is_scrambled=bool(data[6] & 0x30),
    )
