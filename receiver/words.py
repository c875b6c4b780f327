"""Numbers in words, for the report, the summary of a run, the page and the window."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def counted(count: int, noun: str, *, separator: str = ",") -> str:
    """`separator` stands between thousands: a comma, or nothing."""
    return f"1 {noun}" if count == 1 else f"{count:{separator}} {noun}s"


def by_state(counts: Mapping[Any, int]) -> str:
    """Such as "28 intact, 2 lost"."""
    return ", ".join(f"{count} {state}" for state, count in counts.items() if count) or "none"


def length_of(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.0f} ms"
    if seconds < 120:
        return f"{round(seconds, 1):g} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{round(seconds / 3600, 1):g} h"


def percent(share: float) -> str:
    """To two significant digits, however small it is: 0.0042%."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def short_percent(share: float) -> str:
    """With at most one decimal, for a figure that keeps changing: 0.0%, 4.2% or 42%."""
    return f"{share:.0%}" if share >= 0.0995 else f"{share:.1%}"


def bitrate(bits: float) -> str:
    return f"{bits / 1e6:.1f} Mbit/s" if bits >= 999_500 else f"{bits / 1e3:.0f} kbit/s"
