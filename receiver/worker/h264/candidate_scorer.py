"""Chooses among the valid versions of a damaged slice: each is decoded on trial, and the least blocky one wins."""

from __future__ import annotations

import numpy as np

from receiver.worker.conceal import blockiness, sdmcb
from receiver.worker.conceal.arrays import Motion, Picture, no_motion
from receiver.worker.conceal.regions import grown
from receiver.worker.conceal.scene import EMPTY, KNOWN
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h264.repair.examiner import Damaged, pieces
from receiver.worker.h264.repair.findings import Findings
from receiver.worker.h264.trial import Trial

_TRIAL_COST = 200  # in macroblocks, besides those decoded
_SKIPPED_COST = 0.1
_CLEARLY_BETTER = 150.0  # in SDMCB, than a slice that is valid as it came
_MISMATCH_WEIGHT = 16  # a macroblock's mean difference from its match counts like a border's mean step


class CandidateScorer:
    def __init__(self, trial: Trial, past: Picture | None, budget: int) -> None:
        self._trial = trial
        self._past = past
        self._budget = budget

    def __call__(self, findings: Findings, damaged: Damaged, options: list[bytes]) -> int:
        trial, parser, header = self._trial, self._trial.sequence.parser, damaged.header
        count = damaged.terms.parse(parser, options[0], header).count
        own = np.zeros((header.sps.height_mbs, header.sps.width_mbs), np.bool_)
        own.ravel()[parser.parsed(count)] = True
        near = np.flatnonzero(grown(own))
        grouped = header.pps.num_slice_groups_minus1
        around = [
            each for each in findings.sound if count and (grouped or near[0] - each.size < each.first_mb <= near[-1])
        ]
        cost = _TRIAL_COST + count + sum(each.size or 1 for each in around) + _SKIPPED_COST * parser.mb_count
        affordable = min(len(options), int(self._budget // cost))
        if affordable < 2 or not count or not self._past:
            return 0
        self._budget -= int(affordable * cost)
        holds = np.where(own | (findings.sources != MISSING).reshape(own.shape), KNOWN, EMPTY).astype(np.uint8)
        around, scores, motion = trial.prepare(around), [], no_motion(self._past.height, self._past.width)
        for data in options[:affordable]:
            verdict = damaged.terms.parse(parser, data, header)
            version = trial.prepare(pieces(parser, data, verdict.count, damaged.terms.complete))
            picture = trial.decode(around, version, [] if grouped else trial.padding(header, around + version))
            scores.append(self._score(picture, self._past, holds, own, motion) if picture else np.inf)
        if options[0] is damaged.data:
            scores[0] -= _CLEARLY_BETTER
        return int(np.argmin(scores))

    @staticmethod
    def _score(picture: Picture, past: Picture, holds: np.ndarray, own: np.ndarray, motion: Motion) -> float:
        addresses = np.flatnonzero(own).astype(np.int32)
        table = np.zeros((len(addresses), blockiness.MEASURES), np.float32)
        sides = np.zeros((*own.shape, 4), np.int32)
        blockiness.measure(picture, past, holds, motion, motion, addresses, table, sides)
        mismatch = table[:, blockiness.MISMATCH].sum() + table[:, blockiness.CHROMA_MISMATCH].sum() / 2
        return float(sdmcb.distribute(sides).sum() + _MISMATCH_WEIGHT * mismatch)
