"""The receiver's counts in Prometheus's terms. They are read at each scrape, so the packet path pays nothing."""

from __future__ import annotations

import itertools
import platform
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Protocol

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from receiver.frame import Frame
from receiver.outputs.group import Outputs
from receiver.stats import LATENCY_BOUNDS, Histogram, Stats


class Measured(Protocol):
    name: str
    stats: Stats
    outputs: Outputs
    latest: Frame | None
    viewers: dict[str, int]


@dataclass(frozen=True)
class _Family:
    """`read` gives a number, None for no sample, or with `labels` a mapping from their values to numbers."""

    name: str
    help: str
    read: Callable[[Measured], float | Mapping[Any, float] | None]
    labels: tuple[str, ...] = ()


def _output_frames(stream: Measured) -> dict[tuple[str, str], int]:
    return {
        (output, state): getattr(counts, state)
        for output, counts in stream.outputs.counts.items()
        for state in ("written", "overflowed", "failed")
    }


def _recovery(count: str) -> Callable[[Measured], int]:
    return lambda stream: stream.stats.recovery[count]


FAMILIES = (
    _Family("packets_total", "RTP packets by the state they ended in.", lambda s: s.stats.packets, ("state",)),
    _Family("healed_packets_total", "Packets that came after their turn, and were used.", _recovery("healed")),
    _Family("too_late_packets_total", "Packets that came when they were of no more use.", _recovery("too_late")),
    _Family("resent_packets_total", "Missing or damaged packets that the sender sent again.", _recovery("resent")),
    _Family("rebuilt_packets_total", "Packets rebuilt from repair packets.", _recovery("rebuilt")),
    _Family("repair_packets_total", "Repair (FEC) packets received.", _recovery("repair")),
    _Family("latency_seconds", "How long a gap is waited for at present.", lambda s: s.stats.latency),
    _Family("round_trip_seconds", "Time from a NACK to its answer.", lambda s: s.stats.round_trip),
    _Family("received_bytes_total", "UDP payload received.", lambda s: s.stats.received_bytes),
    _Family("jitter_seconds", "Interarrival jitter (RFC 3550, 6.4.1).", lambda s: s.stats.jitter),
    _Family("frames_total", "Frames out by state.", lambda s: s.stats.frames, ("state",)),
    _Family(
        "macroblocks_total",
        "Macroblocks out by where their pixels came from.",
        lambda s: {source.name.lower(): count for source, count in s.stats.macroblocks.items()},
        ("source",),
    ),
    _Family("frame_damage", "The last frame's estimated damage.", lambda s: s.latest.damage if s.latest else None),
    _Family(
        "frame_damage_total", "The sum of the frames' estimated damage, each from 0 to 1.", lambda s: s.stats.damage
    ),
    _Family("worker_up", "1 while the stream has a worker that has started.", lambda s: s.stats.worker_up),
    _Family("worker_restarts_total", "Decoding workers replaced.", lambda s: s.stats.worker_restarts, ("reason",)),
    _Family(
        "worker_protection",
        "1 for each protection in force on the worker.",
        lambda s: dict.fromkeys(s.stats.protections, 1),
        ("protection",),
    ),
    _Family("shed_total", "Pictures for which work was left out to keep up.", lambda s: s.stats.shed, ("work",)),
    _Family("redecoded_pictures_total", "Pictures decoded again to heal.", lambda s: s.stats.redecoded_pictures),
    _Family("backlog_pictures", "Pictures that wait for the worker.", lambda s: s.stats.backlog),
    _Family("last_frame_timestamp_seconds", "Unix time of the last frame, or 0.", lambda s: s.outputs.last_frame_time),
    _Family(
        "picture_age_seconds",
        "Time since the last frame that was not frozen.",
        lambda s: s.outputs.freeze_meter.age(time.monotonic()),
    ),
    _Family(
        "freezes_total", "Freezes that have ended (WebRTC's freezeCount).", lambda s: s.outputs.freeze_meter.freezes
    ),
    _Family(
        "freeze_seconds_total",
        "Length of the freezes that have ended (WebRTC's totalFreezesDuration).",
        lambda s: s.outputs.freeze_meter.frozen_seconds,
    ),
    _Family("frame_width_pixels", "Width of the last frame.", lambda s: s.latest.width if s.latest else None),
    _Family("frame_height_pixels", "Height of the last frame.", lambda s: s.latest.height if s.latest else None),
    _Family(
        "codec_info", "1 for the last frame's codec.", lambda s: {s.latest.codec: 1} if s.latest else None, ("codec",)
    ),
    _Family("output_frames_total", "Frames given to an output, by their fate.", _output_frames, ("output", "state")),
    _Family("settled_frames_total", "Frames for the copies, by source.", lambda s: s.stats.settled_frames, ("source",)),
    _Family(
        "output_errors_total",
        "Faults of an output, such as a full disk or a lost connection.",
        lambda s: {output: counts.errors for output, counts in s.outputs.counts.items()},
        ("output",),
    ),
    _Family(
        "output_up",
        "0 if an output did not take the last frame that it was given.",
        lambda s: {output: counts.up for output, counts in s.outputs.counts.items()},
        ("output",),
    ),
    _Family("viewers", "Viewers connected or connecting.", lambda s: s.viewers, ("transport",)),
)


def _collect(family: _Family, streams: list[Measured]) -> Metric:
    kind = CounterMetricFamily if family.name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"rtpmend_{family.name}", family.help, labels=("stream", *family.labels))
    for stream in streams:
        reading = family.read(stream)
        for key, value in reading.items() if isinstance(reading, Mapping) else [((), reading)]:
            if value is not None:
                metric.add_metric((stream.name, *(key if isinstance(key, tuple) else (str(key),))), value)
    return metric


def _buckets(histogram: Histogram) -> list[tuple[str, int]]:
    return list(zip([*map(str, LATENCY_BOUNDS), "+Inf"], itertools.accumulate(histogram.counts), strict=True))


def _heal_delays(streams: list[Measured]) -> Metric:
    metric = HistogramMetricFamily(
        "rtpmend_heal_delay_seconds", "Time from noticing a gap to the late packet that heals it.", labels=("stream",)
    )
    for stream in streams:
        metric.add_metric((stream.name,), _buckets(stream.stats.heal_delays), stream.stats.heal_delays.total)
    return metric


def _stage_durations(streams: list[Measured]) -> Metric:
    metric = HistogramMetricFamily(
        "rtpmend_stage_duration_seconds", "Time that a picture spent in a stage.", labels=("stream", "stage")
    )
    for stream in streams:
        for stage, histogram in stream.stats.stages.items():
            metric.add_metric((stream.name, stage), _buckets(histogram), histogram.total)
    return metric


class _ReceiverCollector(Collector):
    def __init__(self, streams: Callable[[], Iterable[Measured]], ready: Callable[[], bool]) -> None:
        self._streams = streams
        self._ready = ready
        self._build = GaugeMetricFamily("rtpmend_build_info", "Versions in use.", labels=("version", "python", "av"))
        self._build.add_metric((version("rtpmend"), platform.python_version(), version("av")), 1)

    def collect(self) -> Iterator[Metric]:
        streams = list(self._streams())
        for family in FAMILIES:
            yield _collect(family, streams)
        yield _stage_durations(streams)
        yield _heal_delays(streams)
        yield GaugeMetricFamily("rtpmend_ready", "1 when the receiver is ready to receive.", value=self._ready())
        yield self._build


def registry(streams: Callable[[], Iterable[Measured]], ready: Callable[[], bool]) -> CollectorRegistry:
    made = CollectorRegistry()
    made.register(_ReceiverCollector(streams, ready))
    ProcessCollector(registry=made)
    return made
