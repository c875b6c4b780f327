"""The line that a window shows below the picture: the page's account of the stream, in a few words."""

from __future__ import annotations

import time
from collections.abc import Callable

from receiver.frame import Frame
from receiver.outputs.group import Outputs
from receiver.outputs.window.messages import LinkLine
from receiver.recent import WINDOW_SECONDS, Recent
from receiver.stats import InputStatus, Stats
from receiver.web.health import Health, no_input
from receiver.words import short_percent

MAX_CHARACTERS = 300
_SEPARATOR = "  |  "


class LinkLines:
    def __init__(self, stats: Stats, outputs: Outputs, input_status: Callable[[], InputStatus] = no_input) -> None:
        self._outputs = outputs
        self._health = Health(stats, outputs, input_status, time.monotonic())

    def __call__(self, latest: Frame | None) -> LinkLine:
        now = time.monotonic()
        health = self._health.describe(latest, now)
        state = health["state"]
        if latest is None or state == "waiting":
            parts = ["Waiting for video", *health["reasons"]]
        elif state == "stalled":
            parts = [f"No new picture for {self._outputs.freeze_meter.age(now):.0f} s", *health["reasons"]]
        else:
            recent = self._health.sample(now)
            # The figures say the same as the reasons that begin with a share.
            others = [reason for reason in health["reasons"] if not reason[0].isdigit()]
            parts = [state.capitalize(), _figures(recent), *others, f"{latest.width}x{latest.height}"]
        return LinkLine(state, _SEPARATOR.join(parts)[:MAX_CHARACTERS])


def _figures(recent: Recent) -> str:
    figures = []
    if recent.loss is not None:
        figures.append(f"{short_percent(recent.loss)} loss")
    if recent.damaged:
        figures.append(f"{short_percent(recent.damaged)} damaged")
    if recent.concealed is not None:
        figures.append(f"{short_percent(recent.concealed)} of frames concealed")
    figures.append(f"{recent.frame_rate:.0f} fps")
    if recent.received_bytes:
        figures.append(f"{recent.bitrate / 1e6:.2f} Mbit/s")
    return f"last {WINDOW_SECONDS:g} s: {', '.join(figures)}"
