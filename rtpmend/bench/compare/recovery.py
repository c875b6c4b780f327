"""Ways to get over lost packets, at equal delay and equal bytes, on video as a camera sends it.

Each way's video is encoded so that it and the way's overhead together fill the same bitrate.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from rtpmend.bench import scores, video
from rtpmend.bench.compare import baseline, screens, srt, transport
from rtpmend.bench.compare.sweeps import Clip
from rtpmend.bench.compare.transport import Crossing, LossyLink, Protection
from rtpmend.bench.pool import Pool
from rtpmend.bench.report.files import Results
from rtpmend.bench.scores import Plane
from rtpmend.bench.video import RATE, Coded
from sender.encoder import DEFAULT_CRF, EncoderSettings
from wire.codecs import H264

KEYFRAME_INTERVAL = 3 * RATE
SRT_DEFAULT_LATENCY = 0.12
SRT_ADVISED_ROUND_TRIPS = 4
_UNSCORED_PICTURES = RATE  # at the end, so that the last losses can be noticed and made good
_FIT_TRIES = 6
_FIT_TOLERANCE = 0.004
_CRF_PER_DOUBLING = 6


@dataclass(frozen=True)
class RecoveryPlan:
    links: Sequence[LossyLink]
    seconds: int
    bitrate: int  # on the link; 0 is that of the sweeps' video
    fec_share: float
    with_srt: bool


class Way(NamedTuple):
    name: str
    protection: Protection = Protection()
    srt_latency: float = 0.0


class _Trial(NamedTuple):
    clip: Clip  # with this way's video, once round
    way: Way
    link: LossyLink
    pictures: int  # that are scored
    seed: int


def _ways(plan: RecoveryPlan, link: LossyLink) -> list[Way]:
    ways = [
        Way("libavcodec"),
        Way("freeze-nack", Protection(nack=True)),
        Way("conceal"),
        Way("heal-nack", Protection(tag=True, nack=True)),
        Way("heal-fec", Protection(tag=True, fec_share=plan.fec_share)),
    ]
    if plan.with_srt:
        ways.append(Way("srt-default", srt_latency=SRT_DEFAULT_LATENCY))
        ways.append(Way("srt-advised", srt_latency=SRT_ADVISED_ROUND_TRIPS * link.round_trip))
    return ways


def _stream(trial: _Trial) -> tuple[list[Coded], list[list[video.Sent]]]:
    coded = video.repeated(trial.clip.coded, trial.pictures + _UNSCORED_PICTURES)
    return coded, video.packetize(coded, tagged=False)


def _cross(trial: _Trial) -> Crossing:
    _, pictures = _stream(trial)
    if trial.way.srt_latency:
        return srt.cross(pictures, trial.link, trial.way.srt_latency, trial.seed)
    return transport.cross(pictures, trial.link, trial.way.protection, trial.seed)


def _overhead(trial: _Trial, crossing: Crossing) -> float:
    return crossing.sent_bytes / transport.wire_bytes(_stream(trial)[1]) - 1


def _fitted(clip: Clip, profile: str, pictures: int, bitrate: float) -> Clip:
    """Encoded at the constant quality whose packets take that bitrate. x264's own rate control is far less exact."""
    codec = clip.coded[0].codec
    one_slice = EncoderSettings(profile=profile, slice_size=0) if codec == H264 else EncoderSettings(codec=codec)
    crf = float(DEFAULT_CRF)
    tries = []
    for _ in range(_FIT_TRIES):
        settings = replace(one_slice, crf=crf, keyint=KEYFRAME_INTERVAL)
        coded = video.encode(clip.frames, settings)
        sent = video.packetize(video.repeated(coded, pictures), tagged=False)
        excess = math.log2(8 * transport.wire_bytes(sent) * RATE / pictures / bitrate)
        tries.append((abs(excess), coded))
        next_crf = min(max(crf + _CRF_PER_DOUBLING * excess, 1), 51)
        if abs(excess) < _FIT_TOLERANCE or next_crf == crf:
            break
        crf = next_crf
    return Clip(clip.path, min(tries, key=lambda each: each[0])[1])


def _score(screen: Sequence[Plane], clean: Sequence[Plane], trial: _Trial) -> Results:
    """A frame is frozen if it repeats the one before it, and the sender's does not."""
    source = trial.clip.frames
    scored = range(trial.pictures)
    return {
        "psnr": fmean(scores.psnr(scores.luma(screen[i]), scores.luma(source[i % len(source)])) for i in scored),
        "exact": fmean(np.array_equal(screen[i], clean[i]) for i in scored),
        "frozen": fmean(
            i > 0 and np.array_equal(screen[i], screen[i - 1]) and not np.array_equal(clean[i], clean[i - 1])
            for i in scored
        ),
    }


def _watch(task: tuple[_Trial, Crossing]) -> Results:
    trial, crossing = task
    coded, pictures = _stream(trial)
    clean = baseline.decode(coded, len(coded))
    times = screens.arrival_times(pictures, crossing.arrivals)
    one_way = trial.link.round_trip / 2
    delay = one_way + screens.WAIT
    if trial.way.name == "freeze-nack":
        figures = _score(screens.freezing(coded, clean, times, one_way), clean, trial)
    elif trial.way.name == "libavcodec" or trial.way.srt_latency:
        each_setting = (screens.libavcodec(coded, pictures, times, each) for each in baseline.CONCEALMENTS)
        figures = max((_score(screen, clean, trial) for screen in each_setting), key=lambda each: each["psnr"])
    else:
        screen = screens.rtpmend(crossing.arrivals, trial.way.protection.receiver_settings, times, one_way)
        figures = _score(screen, clean, trial)
    if trial.way.srt_latency:
        delay = median(time - index / RATE for index, each in enumerate(times) for time in each if time < math.inf)
    return figures | {
        "undamaged_psnr": _score(clean, clean, trial)["psnr"],
        "delay": delay,
        "overhead": _overhead(trial, crossing),
        "bitrate": 8 * crossing.sent_bytes * RATE / len(coded),
    }


def measure(name: str, clip: Clip, profile: str, plan: RecoveryPlan, seeds: Sequence[int], pool: Pool) -> list[Results]:
    scored = plan.seconds * RATE
    own_bitrate = 8 * transport.wire_bytes(video.packetize(clip.coded, tagged=False)) * RATE / len(clip.coded)

    @functools.cache
    def leaving_room_for(overhead: float) -> Clip:
        return _fitted(clip, profile, scored + _UNSCORED_PICTURES, (plan.bitrate or own_bitrate) / (1 + overhead))

    def run(task: tuple[Way, LossyLink]) -> list[tuple[_Trial, Crossing]]:
        """A first crossing shows the overhead."""
        way, link = task
        first = _Trial(clip=leaving_room_for(0.0), way=way, link=link, pictures=scored, seed=seeds[0])
        fitted = leaving_room_for(round(_overhead(first, _cross(first)), 2))
        trials = [first._replace(clip=fitted, seed=seed) for seed in seeds]
        return [(trial, _cross(trial)) for trial in trials]

    results = []
    for link in plan.links:
        ways = _ways(plan, link)
        # In this process and one at a time, since SRT runs in real time.
        crossed = pool.map_here(f"{name}: crossing the link", run, [(way, link) for way in ways])
        watched = iter(pool.map(f"{name}: recovery", _watch, [each for trials in crossed for each in trials]))
        by_way = {}
        for way in ways:
            runs = [next(watched) for _ in seeds]
            by_way[way.name] = {measure: fmean(each[measure] for each in runs) for measure in runs[0]}
        results.append(link._asdict() | {"seconds": plan.seconds, "fec_share": plan.fec_share, "ways": by_way})
    return results
