"""From a picture's last packet to its frame, timed for each picture in the daemon's own live pipeline."""

from __future__ import annotations

import asyncio
import itertools
import time
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import uvloop

from receiver.frame import Frame, FrameState
from receiver.pipeline.live import LiveStream
from receiver.settings import PipelineSettings, Repair
from rtpmend.bench.speed.files import BITRATE
from rtpmend.bench.speed.material import HD, Material, Row
from rtpmend.bench.video import RATE, TICKS, Sent
from sender.link.settings import LinkSettings
from sender.sender import BURST_INTERVAL, burst_size

_BAD = LinkSettings(ber=1e-5, loss=0.01)


class _Case(NamedTuple):
    label: str
    target: int | None  # milliseconds
    link: LinkSettings | None = None  # without damage, the intact pictures are timed
    tagged: bool = True
    paced: bool = True  # as our sender does it; otherwise all of a picture's packets come at one instant


_CASES = {
    "intact": _Case("intact", 10),
    "damaged": _Case("damaged, tagged", 33, _BAD),
    "search": _Case("damaged, `--repair search`", 33, _BAD, tagged=False),
    "unpaced": _Case("intact, each picture at once", None, paced=False),
}
# Not timed: the receiver waits for the next picture until it believes the markers, and first touches its memory.
_STARTING_PICTURES = 10


async def _delays(packets: list[Sent], case: _Case) -> list[tuple[FrameState, float]]:
    """To leave waits out, the jitter buffer has none, and a picture counts only if its last packet is intact."""
    last_in: dict[int | None, float] = {}
    delays = []

    def on_frame(frame: Frame) -> None:
        if (arrival := last_in.pop(frame.rtp_timestamp, None)) is not None:
            delays.append((frame.state, time.monotonic() - arrival))

    pictures = [list(group) for _, group in itertools.groupby(packets, lambda sent: sent.picture)]
    arrivals = [[sent.datagram if sent.arrived else None for sent in picture] for picture in pictures]
    stream = LiveStream(PipelineSettings(repair=Repair.CRC if case.tagged else Repair.SEARCH, latency=0), on_frame)
    try:
        await stream.start()
        started = time.monotonic()
        for index, (picture, datagrams) in enumerate(zip(pictures, arrivals, strict=True)):
            await asyncio.sleep(started + index / RATE - time.monotonic())
            counts = picture[-1].arrived == picture[-1].packet and index >= _STARTING_PICTURES
            burst = burst_size(len(picture), Fraction(RATE)) if case.paced else len(picture)
            for at, datagram in enumerate(datagrams):
                if at and at % burst == 0:
                    await asyncio.sleep(BURST_INTERVAL)
                now = time.monotonic()
                if counts and datagram is datagrams[-1]:
                    last_in[index * TICKS] = now
                if datagram:
                    stream.push(datagram._replace(arrival=now))
    finally:
        await stream.close()
    return delays


def latency(material: Material) -> Iterator[Row]:
    coded = material.coded(HD, BITRATE, material.frames)
    for name, case in _CASES.items():
        delays = uvloop.run(_delays(material.packets(coded, case.link or LinkSettings(), case.tagged), case))
        timed = [1000 * delay for state, delay in delays if (state == FrameState.INTACT) == (case.link is None)]
        key = f"latency_{name}"
        what = f"last packet in to frame out, 720p, {case.label}"
        target = f"{case.target} ms at the 99th percentile" if case.target else ""
        if not timed:
            yield Row(key, what, target, "no such picture", None, {"pictures": 0})
            continue
        median, high = np.percentile(timed, [50, 99], method="higher").tolist()
        measured = f"{high:.1f} ms; median {median:.1f}, of {len(timed)} pictures"
        figures = {"pictures": len(timed), "median_ms": median, "p99_ms": high, "max_ms": max(timed)}
        yield Row(key, what, target, measured, high <= case.target if case.target else None, figures)
