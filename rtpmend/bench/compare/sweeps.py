"""Plays one encoded clip over a range of links, to libavcodec and to our receiver."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from receiver.settings import Conceal, PipelineSettings, Plugin, Repair
from rtpmend.bench import scores, video
from rtpmend.bench.compare import baseline
from rtpmend.bench.pool import Pool
from rtpmend.bench.report.files import Results
from rtpmend.bench.scores import Plane
from rtpmend.bench.video import Coded
from sender.link.settings import LinkSettings

BASELINES = ("libavcodec-drop", "libavcodec-keep")
# name: whether the sender tags its packets, and the receiver's repair
OURS = {
    "untagged-off": (False, Repair.OFF),
    "untagged-search": (False, Repair.SEARCH),
    "tagged-crc": (True, Repair.CRC),
}
RECEIVERS = (*BASELINES, *OURS)


class Method(NamedTuple):
    """A way to conceal. It gets the untagged sender's packets and repairs nothing, so that only concealment differs."""

    conceal: Conceal = Conceal.AUTO
    plugin: Plugin | None = None

    @property
    def name(self) -> str:
        return self.plugin.name if self.plugin else self.conceal.value


Receiver = str | Method  # one of RECEIVERS, or a method that was asked for


def name_of(receiver: Receiver) -> str:
    return receiver if isinstance(receiver, str) else receiver.name


@dataclass(frozen=True)
class Clip:
    path: Path  # of its frames, which every process maps rather than copies
    coded: list[Coded]

    @property
    def frames(self) -> Plane:
        return np.asarray(np.load(self.path, mmap_mode="r"))


class Point(NamedTuple):
    sweep: str  # the field of `link` that varies
    link: LinkSettings


class Run(NamedTuple):
    clip: Clip
    link: LinkSettings
    seed: int


class Score(NamedTuple):
    psnr: list[float]  # of each frame
    ssim: float
    frames_out: int


class Stills(NamedTuple):
    frame: int
    pictures: dict[str, Plane]  # by receiver, and `source`
    psnr: dict[str, float]


def points(ber: Sequence[float], burstiness: Sequence[float], burst_ber: float, loss: Sequence[float]) -> list[Point]:
    return [
        *(Point("ber", LinkSettings(ber=each)) for each in ber),
        *(Point("burstiness", LinkSettings(ber=burst_ber, burstiness=each)) for each in burstiness),
        *(Point("loss", LinkSettings(loss=each)) for each in loss),
    ]


def _receive(run: Run, receiver: Receiver, concealment: str) -> tuple[list[Plane], int]:
    """A frame for each one sent, and how many the receiver gave. Ours are taken as they come, not put in place."""
    coded = run.clip.coded
    method = receiver if isinstance(receiver, Method) else Method()
    (tagged, repair) = OURS.get(receiver, (False, None)) if isinstance(receiver, str) else (False, Repair.OFF)
    packets = video.damage(video.packetize(coded, tagged), run.link, run.seed)
    if repair is None:
        units = baseline.access_units(coded, packets, keep_damaged=receiver == "libavcodec-keep")
        return baseline.decode(units, len(coded), concealment), len(coded)
    frames: list[Plane] = []
    settings = PipelineSettings(conceal=method.conceal, plugin=method.plugin, repair=repair)
    video.play(packets, settings, lambda frame: frames.append(video.i420(frame)))
    return (frames + frames[-1:] * len(coded))[: len(coded)], len(frames)


def _score(task: tuple[Run, Receiver, str]) -> Score:
    frames, count = _receive(*task)
    pictures = list(map(scores.luma, frames))
    originals = list(map(scores.luma, task[0].clip.frames))
    return Score(list(map(scores.psnr, pictures, originals)), fmean(scores.ssims(pictures, originals)), count)


def _stills(task: tuple[Run, dict[Receiver, str], int]) -> Stills:
    run, concealments, index = task
    source = np.array(run.clip.frames[index])
    pictures = {name_of(receiver): _receive(run, receiver, each)[0][index] for receiver, each in concealments.items()}
    psnr = {name: scores.psnr(scores.luma(each), scores.luma(source)) for name, each in pictures.items()}
    return Stills(index, {"source": source} | pictures, psnr)


def _mean_psnr(runs: Sequence[Score]) -> float:
    return fmean(fmean(each.psnr) for each in runs)


def _typical_frame(best_baseline: Sequence[float], clean: Sequence[float]) -> int:
    """That with the median loss among those that libavcodec does not get right. Our own result has no say."""
    losses = np.subtract(clean, best_baseline)
    order = [index for index in np.argsort(losses, kind="stable").tolist() if losses[index] > 0.1] or [len(clean) // 2]
    return int(order[len(order) // 2])


def measure(
    name: str, clip: Clip, grid: Sequence[Point], methods: Sequence[Method], seeds: Sequence[int], pool: Pool
) -> tuple[Results, dict[Point, Stills]]:
    """The figures, and stills from the middle of each sweep."""
    receivers: list[Receiver] = [*RECEIVERS, *methods]
    settings = {receiver: baseline.CONCEALMENTS if receiver in BASELINES else ("",) for receiver in receivers}
    keys = [(point, receiver, each) for point in grid for receiver in receivers for each in settings[receiver]]
    tasks = [(Run(clip, point.link, seed), receiver, each) for point, receiver, each in keys for seed in seeds]
    undamaged = Run(clip, LinkSettings(), 0), BASELINES[0], baseline.CONCEALMENTS[0]
    clean, *flat = pool.map(f"{name}: sweeps", _score, [undamaged, *tasks])
    runs = {key: flat[at * len(seeds) : (at + 1) * len(seeds)] for at, key in enumerate(keys)}

    def best_settings(point: Point) -> dict[Receiver, str]:
        return {r: max(settings[r], key=lambda each: _mean_psnr(runs[point, r, each])) for r in receivers}

    def figures(point: Point) -> Results:
        chosen = best_settings(point)
        best = {name_of(receiver): runs[point, receiver, each] for receiver, each in chosen.items()}
        return {
            **{field: getattr(point.link, field) for field in ("ber", "burstiness", "loss")},
            "psnr": {receiver: _mean_psnr(each) for receiver, each in best.items()},
            "ssim": {receiver: fmean(run.ssim for run in each) for receiver, each in best.items()},
            "libavcodec_ec": {receiver: chosen[receiver] for receiver in BASELINES},
            "miscounted_runs": {
                r: sum(run.frames_out != len(clip.coded) for run in each)
                for r, each in best.items()
                if r not in BASELINES
            },
        }

    def still_task(point: Point) -> tuple[Run, dict[Receiver, str], int]:
        chosen = best_settings(point)
        better = np.max([runs[point, receiver, chosen[receiver]][0].psnr for receiver in BASELINES], axis=0)
        return Run(clip, point.link, seeds[0]), chosen, _typical_frame(better, clean.psnr)

    sweeps = {sweep: list(group) for sweep, group in itertools.groupby(grid, lambda point: point.sweep)}
    middles = [group[len(group) // 2] for group in sweeps.values()]
    stills = pool.map(f"{name}: stills", _stills, [still_task(point) for point in middles])
    results = {
        "undamaged": {"psnr": fmean(clean.psnr), "ssim": clean.ssim},
        "sweeps": {sweep: [figures(point) for point in group] for sweep, group in sweeps.items()},
    }
    return results, dict(zip(middles, stills, strict=True))
