"""The run as rows over one time axis. The marks stretch with the page, and the labels stay text of one size."""

from __future__ import annotations

from collections.abc import Callable
from html import escape
from typing import Any, NamedTuple

from receiver import words
from receiver.diagnosis.incident import Kind

_WIDTH = 1000
_HEIGHT = 100
_MOST_TICKS = 6
_TICK_SECONDS = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200, 86_400)


class _Row(NamedTuple):
    title: str
    colour: str  # a class
    value: Callable[[dict[str, Any]], float]
    said: Callable[[float], str]
    least_top: float  # so that next to nothing does not fill the row


def _harmed(step: dict[str, Any]) -> float:
    return float((step["lost_packets"] + step["damaged_packets"]) / max(step["packets"], 1))


_PACKET_ROWS = (
    _Row("Bitrate", "bitrate", lambda step: step["bitrate"], words.bitrate, 1000),
    _Row("Packets lost or damaged", "loss", _harmed, words.percent, 0.05),
    _Row("Jitter", "stall", lambda step: step["jitter"], words.length_of, 0.01),
)
_DAMAGE_ROW = _Row("Damage in the picture, from 0 to 1", "damage", lambda step: step["damage"], "{:.2f}".format, 1.0)


def clock(seconds: float, decimals: int = 0) -> str:
    """Such as 1:05.2, or 2:01:05."""
    whole, part = divmod(round(seconds * 10**decimals), 10**decimals)
    minutes, rest = divmod(whole, 60)
    text = f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    return f"{text}.{part:0{decimals}}" if decimals else text


def _ticks(duration: float) -> list[float]:
    step = next((each for each in _TICK_SECONDS if duration / each <= _MOST_TICKS), duration / _MOST_TICKS)
    return [index * step for index in range(int(duration / step) + 1)]


def _share(seconds: float, duration: float) -> str:
    return f"{100 * min(max(seconds / duration, 0), 1):.2f}%"


def _lane(kind: Kind, incidents: list[dict[str, Any]], duration: float) -> str:
    marks: list[str] = []
    for number, incident in enumerate(incidents):
        if incident["kind"] != kind:
            continue
        left = _share(incident["time"], duration)
        if incident["worst_damage"]:
            lasting = (incident["healed_time"] or duration) - incident["time"]
            marks.insert(0, f'<i style="left:{left};width:{_share(lasting, duration)}"></i>')
        title = escape(f"{clock(incident['time'], 2)}: {incident['description']}")
        style = f"left:{left};width:{_share(incident['duration'], duration)}"
        marks.append(f'<a href="#incident-{number + 1}" title="{title}" style="{style}"></a>')
    return f'<div class="lane {kind}"><span>{kind.title()}</span><div>{"".join(marks)}</div></div>' if marks else ""


def _chart(row: _Row, report: dict[str, Any], duration: float) -> str:
    values = [row.value(step) for step in report["series"]]
    highest = max(values, default=0.0)
    top = max(highest, row.least_top)
    width = _WIDTH * report["series_step"] / duration
    path = "".join(
        f"V{_HEIGHT * (1 - value / top):.1f}H{min((at + 1) * width, _WIDTH):.1f}" for at, value in enumerate(values)
    )
    note = escape(f"up to {row.said(highest)}" if highest else "none")
    return (
        f'<div class="chart {row.colour}"><span>{row.title} <small>{note}</small></span>'
        f'<svg role="img" aria-label="{row.title}: {note}" viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none">'
        f'<path d="M0 {_HEIGHT}{path}V{_HEIGHT}z"/></svg></div>'
    )


def timeline(report: dict[str, Any]) -> str:
    duration = max(report["duration"], 0.1)
    rows = (*_PACKET_ROWS, _DAMAGE_ROW) if report["totals"]["received_bytes"] else (_DAMAGE_ROW,)
    ticks = _ticks(duration)
    decimals = 1 if ticks[1] < 1 else 0
    labels = ""
    for tick in ticks:
        at_end = ' class="end"' if tick > 0.95 * duration else ""
        labels += f'<span{at_end} style="left:{_share(tick, duration)}">{clock(tick, decimals)}</span>'
    return "".join(
        [
            f'<div class="timeline" style="--tick:{_share(ticks[1], duration)}">',
            *(_lane(kind, report["incidents"], duration) for kind in Kind),
            *(_chart(row, report, duration) for row in rows),
            f'<div class="axis">{labels}</div></div>',
        ]
    )
