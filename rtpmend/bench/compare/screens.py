"""What each kind of receiver has on its screen at each picture's time, given what arrived and when."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from receiver.pipeline.offline import Pipeline
from receiver.settings import PipelineSettings
from rtpmend.bench import video
from rtpmend.bench.compare import baseline
from rtpmend.bench.scores import Plane
from rtpmend.bench.video import RATE, Coded, Sent
from sender.nal_units import KINDS
from wire import fec
from wire.datagram import Datagram

# A picture is due one frame interval after its packets, when the next one shows that nothing more of it will come.
WAIT = 1 / RATE
_ROUNDING = 1e-6  # seconds

Pictures = Sequence[Sequence[Sent]]


def arrival_times(pictures: Pictures, arrivals: Sequence[Datagram]) -> list[list[float]]:
    """When each packet of each picture first came; infinity if it never did."""
    packets = [sent for picture in pictures for sent in picture]
    times = [math.inf] * len(packets)
    places = {sent.packet[2:8]: place for place, sent in enumerate(packets)}  # by sequence number and timestamp
    for datagram in arrivals:
        if not fec.is_repair(datagram.payload) and (place := places.get(datagram.payload[2:8])) is not None:
            times[place] = min(times[place], datagram.arrival)
    remaining = iter(times)
    return [list(itertools.islice(remaining, len(picture))) for picture in pictures]


def _latest_ready(frames: Sequence[Plane], ready: Sequence[float], delay: float) -> list[Plane]:
    """At each picture's time, the newest frame that is ready and not ahead of it."""
    screen = []
    shown = 0
    for index in range(len(frames)):
        due = index / RATE + delay + WAIT + _ROUNDING
        shown = max((each for each in range(shown, index + 1) if ready[each] <= due), default=shown)
        screen.append(frames[shown])
    return screen


def libavcodec(coded: Sequence[Coded], pictures: Pictures, times: list[list[float]], concealment: str) -> list[Plane]:
    packets = [
        sent._replace(arrived=sent.packet if time < math.inf else None)
        for picture, picture_times in zip(pictures, times, strict=True)
        for sent, time in zip(picture, picture_times, strict=True)
    ]
    return baseline.decode(baseline.access_units(coded, packets, keep_damaged=False), len(coded), concealment)


def freezing(coded: Sequence[Coded], clean: Sequence[Plane], times: list[list[float]], delay: float) -> list[Plane]:
    """As a browser: a picture waits for all of its packets and its references'. Catching up then takes no time."""
    ready = []
    complete = 0.0
    for picture, picture_times in zip(coded, times, strict=True):
        kinds = KINDS[picture.codec]
        if any(kinds.type_of(each) in kinds.idr for each in picture.nals):
            complete = 0.0
        complete = max(complete, *picture_times)
        ready.append(complete)
    return _latest_ready(clean, ready, delay)


def rtpmend(
    arrivals: Sequence[Datagram], settings: PipelineSettings, times: list[list[float]], delay: float
) -> list[Plane]:
    """With no latency, a frame is made once its last packet or any of a later picture is here, and not before."""
    frames: list[Plane] = []
    with Pipeline(settings, lambda frame: frames.append(video.i420(frame))) as pipeline:
        for datagram in arrivals:
            pipeline.push(datagram)
        pipeline.finish()
    frames = (frames + frames[-1:] * len(times))[: len(times)]
    ready = []
    later = math.inf
    for picture_times in reversed(times):
        ready.append(min(later, max(picture_times)))
        later = min(later, *picture_times)
    return _latest_ready(frames, ready[::-1], delay)
