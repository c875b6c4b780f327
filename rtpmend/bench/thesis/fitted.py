"""The two detectors that are fitted to the outcomes: Ye's thresholds, and Farrugia and Debono's classifier.

Their labels are computed: a macroblock is damaged if it is `visible` by PSNR. Farrugia and Debono asked viewers.
"""

from __future__ import annotations

import importlib.util
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtpmend.bench.pool import Pool
from rtpmend.bench.scores import Array
from rtpmend.bench.thesis.outcome import Outcome

log = logging.getLogger(__name__)

YE, SVM = "ye", "svm"
MAX_FOLDS = 12  # up to so many clips, each is left out alone
SAMPLES_A_CLASS = 2000  # the time to score grows with them
LEAST_SAMPLES_A_CLASS = 10
_PENALTY = 10.0  # C


class _Fold(NamedTuple):
    damaged: Array  # (samples, features), from the other clips
    sound: Array
    scored: list[Array]  # (rows, columns, features) of each picture


def _ye_scores(outcomes: Sequence[Outcome]) -> list[Array]:
    """Any of the four measures condemns a macroblock, and each has its threshold at the same quantile of sound ones.

    So a macroblock's score is the highest quantile at which one of them still would.
    """
    sound = np.sort(np.concatenate([each.ye_measures[~each.syntax.reached] for each in outcomes]), axis=0).T.copy()
    return [
        np.max([np.searchsorted(known, each.ye_measures[..., at]) for at, known in enumerate(sound)], axis=0)
        / sound.shape[1]
        for each in outcomes
    ]


def _fit_and_score(fold: _Fold) -> list[Array]:
    """Each macroblock's signed distance from the boundary; above 0, the machine calls it damaged."""
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer, StandardScaler
    from sklearn.svm import SVC

    classifier = SVC(kernel="rbf", C=_PENALTY, gamma="auto", class_weight="balanced")
    machine = make_pipeline(FunctionTransformer(np.log1p), StandardScaler(), classifier)
    machine.fit(np.concatenate([fold.damaged, fold.sound]), [1] * len(fold.damaged) + [0] * len(fold.sound))
    distances = machine.decision_function(np.concatenate([each.reshape(-1, each.shape[2]) for each in fold.scored]))
    ends = np.cumsum([each[..., 0].size for each in fold.scored])
    return [
        part.reshape(each.shape[:2]) for part, each in zip(np.split(distances, ends[:-1]), fold.scored, strict=True)
    ]


def _fold(fitting: Sequence[Outcome], scored: Sequence[Outcome], random: np.random.Generator) -> _Fold:
    damaged = np.concatenate([each.svm_features[each.visible] for each in fitting])
    sound = np.concatenate([each.svm_features[~each.syntax.reached] for each in fitting])
    return _Fold(
        damaged=random.permutation(damaged)[:SAMPLES_A_CLASS],
        sound=random.permutation(sound)[:SAMPLES_A_CLASS],
        scored=[each.svm_features for each in scored],
    )


def _svm_scores(outcomes: Sequence[Outcome], pool: Pool) -> list[Array] | str:
    """Each clip is scored by a machine that was fitted without it. Or why there is none."""
    clips = sorted({each.case.excerpt.clip for each in outcomes})
    if len(clips) < 2:
        return "it is fitted on other clips than it is scored on, and there is only one"
    if not importlib.util.find_spec("sklearn"):
        return "it needs the `bench` extra, or `pip install scikit-learn`"
    numbers = [clips.index(each.case.excerpt.clip) % MAX_FOLDS for each in outcomes]
    random = np.random.default_rng(abs(outcomes[0].case.seed))
    folds = []
    for left_out in range(max(numbers) + 1):
        fitting = [each for each, number in zip(outcomes, numbers, strict=True) if number != left_out]
        scored = [each for each, number in zip(outcomes, numbers, strict=True) if number == left_out]
        folds.append(_fold(fitting, scored, random))
    if any(min(len(fold.damaged), len(fold.sound)) < LEAST_SAMPLES_A_CLASS for fold in folds):
        return "too few macroblocks show damage to fit it on"
    by_fold = [iter(scores) for scores in pool.map("fitting the support vector machine", _fit_and_score, folds)]
    return [next(by_fold[number]) for number in numbers]


def with_fitted_detectors(outcomes: Sequence[Outcome], pool: Pool) -> list[Outcome]:
    scores = {YE: _ye_scores(outcomes)}
    if isinstance(found := _svm_scores(outcomes, pool), str):
        log.warning("the support vector machine has no row: %s", found)
    else:
        scores[SVM] = found
    return [
        replace(each, detectors=each.detectors | {name: values[at] for name, values in scores.items()})
        for at, each in enumerate(outcomes)
    ]
