"""Everything that is measured of one clip."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtpmend.bench import video
from rtpmend.bench.compare import recovery, repairs, sweeps
from rtpmend.bench.compare.recovery import RecoveryPlan
from rtpmend.bench.compare.sweeps import Clip, Method, Point, Stills
from rtpmend.bench.pool import Pool
from rtpmend.bench.report.files import Results
from sender.encoder import EncoderSettings
from sender.source import Source
from wire.errors import InputError

LEAST_FRAMES = 3  # the first and the last are never damaged


@dataclass(frozen=True)
class Plan:
    encoder: EncoderSettings
    b_pictures: int
    points: Sequence[Point]
    seeds: Sequence[int]
    repair_trials: int
    recovery: RecoveryPlan
    methods: Sequence[Method] = ()

    def as_results(self) -> Results:
        encoder = {name: getattr(self.encoder, name) for name in ("profile", "preset", "qp", "slice_size", "keyint")}
        return {
            "encoder": encoder | {"b_pictures": self.b_pictures, "codec": self.encoder.codec},
            "seeds": list(self.seeds),
            "methods": [method.name for method in self.methods],
        }


class Compared(NamedTuple):
    results: Results
    stills: dict[Point, Stills]


def _traffic(coded: Sequence[video.Coded]) -> Results:
    untagged, tagged = (list(itertools.chain.from_iterable(video.packetize(coded, each))) for each in (False, True))
    plain, with_tags = (sum(len(sent.packet) for sent in packets) for packets in (untagged, tagged))
    return {
        "packets": len(untagged),
        "bytes": plain,
        "bitrate": 8 * plain * video.RATE / len(coded),
        "tag_bytes": with_tags - plain,
    }


def compare(source: Source, plan: Plan, pool: Pool) -> Compared:
    frames = video.read_clip(source)
    if len(frames) < LEAST_FRAMES:
        raise InputError(f"{source}: the comparison needs at least {LEAST_FRAMES} frames, and it has {len(frames)}")
    name = Path(source.name).name if Path(source.name).parent.name and "://" not in source.name else str(source)
    facts = {"name": name, "width": frames[0].shape[1], "height": len(frames[0]) * 2 // 3, "frames": len(frames)}
    with tempfile.TemporaryDirectory(prefix="rtpmend-bench-") as folder:
        clip = Clip(Path(folder, "frames.npy"), video.encode(frames, plan.encoder, plan.b_pictures))
        np.save(clip.path, frames)
        del frames
        figures, stills = sweeps.measure(name, clip, plan.points, plan.methods, plan.seeds, pool)
        figures["repairs"] = repairs.measure(name, clip, plan.encoder, plan.repair_trials, plan.seeds[0], pool)
        figures["recovery"] = recovery.measure(name, clip, plan.encoder.profile, plan.recovery, plan.seeds, pool)
    return Compared(facts | _traffic(clip.coded) | figures, stills)
