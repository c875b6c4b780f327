"""Runs every case, and sums the outcomes up as the JSON file holds them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from random import Random
from statistics import fmean
from typing import Any

import numpy as np

from receiver.worker.conceal.sdmcb import THRESHOLD
from rtpmend.bench.pool import Pool
from rtpmend.bench.report.files import Results
from rtpmend.bench.report.table import share
from rtpmend.bench.scores import Array
from rtpmend.bench.thesis.excerpts import Excerpt
from rtpmend.bench.thesis.fitted import SVM, with_fitted_detectors
from rtpmend.bench.thesis.outcome import WORKED_THRESHOLD, Outcome, run_and_score
from rtpmend.bench.thesis.trial import Case

BATCH = 24  # cases in one stream; fixed, so that the number of cores has no say in the figures
FALSE_ALARMS = (0.01, 0.05)
OWN_THRESHOLDS = {"smcb": THRESHOLD, "sdmcb": THRESHOLD, f"sdmcb-{WORKED_THRESHOLD}": WORKED_THRESHOLD, SVM: 0}
# Trudeau (2011), on 17 sequences and the JM decoder.
PUBLISHED_ROWS = ("no-errors", "ceiling", "ceiling-frame", "sdmcb", "sdmcb-frame", "slice-copy", "keep")
PUBLISHED: Results = {
    "psnr": {
        "dispersed": dict(zip(PUBLISHED_ROWS, (41.22, 37.69, 37.12, 37.03, 36.90, 36.18, 35.07), strict=True)),
        "interleaved": dict(zip(PUBLISHED_ROWS, (41.20, 38.53, 38.08, 37.95, 37.91, 37.26, 36.08), strict=True)),
    },
    "right_choices": {
        "dispersed": {"sdmcb": 0.88, "sdmcb-frame": 0.81},
        "interleaved": {"sdmcb": 0.91, "sdmcb-frame": 0.86},
    },
}


def run(excerpts: Sequence[Excerpt], error_rates: Sequence[float], seed: int, pool: Pool) -> list[Outcome]:
    cases = [Case(excerpt, ber, seed) for excerpt, ber in itertools.product(excerpts, error_rates)]
    Random(seed).shuffle(cases)  # so that a worker has not just seen the same excerpt
    batches = [cases[at : at + BATCH] for at in range(0, len(cases), BATCH)]
    outcomes = itertools.chain.from_iterable(pool.map(f"{len(cases)} damaged pictures", run_and_score, batches))
    return with_fitted_detectors(sorted(outcomes, key=lambda each: (str(each.case.excerpt), each.case.ber)), pool)


def grouped(outcomes: Iterable[Outcome], key: Callable[[Outcome], Any]) -> dict[Any, list[Outcome]]:
    return {value: list(group) for value, group in itertools.groupby(sorted(outcomes, key=key), key)}


def _means(rows: Sequence[dict[str, float]]) -> dict[str, float]:
    return {name: fmean(row[name] for row in rows) for name in rows[0]}


def _right_choices(outcomes: Sequence[Outcome]) -> dict[str, float | None]:
    frames = [each.right_frame for each in outcomes if each.right_frame is not None]
    choices = sum(each.choices for each in outcomes)
    right = sum(each.right_choices for each in outcomes)
    return {
        "sdmcb": share(right, choices),
        "sdmcb-all-macroblocks": 1 - (choices - right) / sum(each.visible.size for each in outcomes),
        "sdmcb-frame": share(sum(frames), len(frames)),
    }


def _figures(outcomes: Sequence[Outcome]) -> Results:
    maps = grouped(outcomes, lambda each: each.case.excerpt.map).items()
    return {
        "psnr": {name: _means([each.psnr for each in group]) for name, group in maps},
        "right_choices": {name: _right_choices(group) for name, group in maps},
        "slices": {
            name: {
                "damaged": len(group),
                "give_a_picture": fmean(each.gives_picture for each in group),
                "parse_to_the_end": fmean(each.syntax.valid for each in group),
                "pass_the_checksum": fmean(each.passes_checksum for each in group),
            }
            for name, group in maps
        },
    }


class Detection:
    """All macroblocks of all damaged pictures. Those that the damage reached without showing count for neither side."""

    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        def joined(part: Callable[[Outcome], Array]) -> Array:
            return np.concatenate([part(each).ravel() for each in outcomes])

        self._visible = joined(lambda each: each.visible)
        self._sound = joined(lambda each: ~each.syntax.reached)
        self._rejected = joined(lambda each: each.syntax.rejected)
        self.scores = {
            name: np.concatenate([each.detectors[name].ravel() for each in outcomes]) for name in outcomes[0].detectors
        }

    def _rates(self, flagged: Array) -> dict[str, float | None]:
        kinds = {
            "detected": self._visible,
            "detected_unrejected": self._visible & ~self._rejected,
            "false_alarms": self._sound,
        }
        return {name: share((flagged & among).sum(), among.sum()) for name, among in kinds.items()}

    def syntax(self) -> Results:
        return {"detector": "syntax", "threshold": None, **self._rates(self._rejected)}

    def at_threshold(self, name: str, threshold: float) -> Results:
        return {"detector": name, "threshold": threshold, **self._rates(self.scores[name] > threshold)}

    def at_false_alarms(self, name: str, rate: float) -> Results:
        return self.at_threshold(name, float(np.quantile(self.scores[name][self._sound], 1 - rate, method="higher")))

    def rows(self) -> list[Results]:
        rows = [self.syntax()]
        for name in self.scores:
            if name in OWN_THRESHOLDS:
                rows.append(self.at_threshold(name, OWN_THRESHOLDS[name]))
            rows += (self.at_false_alarms(name, rate) for rate in FALSE_ALARMS)
        return rows


def _variants(outcomes: Sequence[Outcome]) -> Results:
    """Gains over slice copy."""

    def gains(group: Sequence[Outcome], variant: str) -> dict[str, float]:
        return _means([{m: dB - each.psnr["slice-copy"] for m, dB in each.variants[variant].items()} for each in group])

    variants = {variant: gains(outcomes, variant) for variant in outcomes[0].variants}
    if survivors := [each for each in outcomes if each.syntax.valid]:
        variants["survivors"] = gains(survivors, "same")
    clips = list(grouped(outcomes, lambda each: each.case.excerpt.clip).values())
    clips.sort(key=lambda group: fmean(each.psnr["no-errors"] - each.psnr["slice-copy"] for each in group))
    variants["calm clips"] = gains([each for group in clips[: (len(clips) + 1) // 2] for each in group], "same")
    return variants


def summarise(outcomes: Sequence[Outcome]) -> Results:
    keys: dict[str, Callable[[Outcome], Any]] = {
        "by_clip": lambda each: each.case.excerpt.clip,
        "by_qp": lambda each: each.case.excerpt.qp,
        "by_ber": lambda each: each.case.ber,
    }
    maps = grouped(outcomes, lambda each: each.case.excerpt.map)
    return {
        "seed": outcomes[0].case.seed,
        **_figures(outcomes),
        "published": PUBLISHED,
        **{
            name: {str(value): _figures(group) for value, group in grouped(outcomes, key).items()}
            for name, key in keys.items()
        },
        "variants": {name: _variants(group) for name, group in maps.items()},
        "miscounted": [[str(each.case.excerpt), each.case.ber] for each in outcomes if each.miscounted],
        "detection": Detection(outcomes).rows(),
        "cases": [
            {
                "stream": str(each.case.excerpt),
                "ber": each.case.ber,
                "psnr": {m: round(dB, 3) for m, dB in each.psnr.items()},
            }
            for each in outcomes
        ],
    }
