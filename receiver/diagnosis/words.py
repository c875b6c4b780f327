"""Numbers as a report says them."""

from __future__ import annotations


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def length_of(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.0f} ms"
    if seconds < 120:
        return f"{round(seconds, 1):g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{round(seconds / 3600, 1):g} h"


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def bitrate(bits: float) -> str:
    return f"{bits / 1e6:.1f} Mbit/s" if bits >= 999_500 else f"{bits / 1e3:.0f} kbit/s"
