"""Scaling lists (7.3.2.1.1.1), kept as coded: nothing here needs their values."""

from __future__ import annotations

from wire.bits import BitReader, BitWriter

# The delta_scale values of each list, or None for a list that is absent.
ScalingLists = tuple[tuple[int, ...] | None, ...]


def read_scaling_lists(reader: BitReader, count: int) -> ScalingLists:
    return tuple(_read_list(reader, 16 if index < 6 else 64) if reader.flag() else None for index in range(count))


def _read_list(reader: BitReader, size: int) -> tuple[int, ...]:
    deltas: list[int] = []
    scale = 8
    while scale and len(deltas) < size:
        deltas.append(reader.se("delta_scale", -128, 127))
        scale = (scale + deltas[-1]) % 256
    return tuple(deltas)


def write_scaling_lists(writer: BitWriter, lists: ScalingLists) -> None:
    for deltas in lists:
        writer.flag(deltas is not None)
        for delta in deltas or ():
            writer.se(delta)
