"""Scores a trial against the source. E is the picture as decoded (`keep`), and C its slice copy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from receiver.frame import MacroblockSource
from receiver.worker.conceal import sdmcb
from rtpmend.bench import scores
from rtpmend.bench.scores import Array, Plane
from rtpmend.bench.thesis import measures
from rtpmend.bench.thesis.detectors import Syntax, check_syntax, frame_difference
from rtpmend.bench.thesis.trial import Case, Trial, run_trials
from wire.datagram import word_sum
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets

VISIBLE_ERROR = 65.0  # mean squared, against the undamaged picture: a macroblock below 30 dB
WORKED_THRESHOLD = 900  # the Tb of the thesis's worked example
OTHER_RANGES = (0, 4, 32)
_LEAST_CLEAN_PSNR = 20.0  # even QP 51 does better, if the stream is of that clip


@dataclass(frozen=True)
class Outcome:
    case: Case
    psnr: dict[str, float]
    variants: dict[str, dict[str, float]]  # the PSNR of `keep`, `sdmcb` and `sdmcb-frame`, under other assumptions
    choices: int  # macroblocks of the slice in which E and C differ in error
    right_choices: int
    right_frame: bool | None  # None if it makes no difference
    syntax: Syntax
    gives_picture: bool  # the receiver decoded at least one macroblock from the damaged slice
    passes_checksum: bool  # the flips cancel in the UDP checksum, so the receiver was not warned
    miscounted: bool
    visible: Array  # of each macroblock of E: the damage shows
    detectors: dict[str, Array]  # of each macroblock of E: the higher, the more suspect
    ye_measures: Array  # of each macroblock of E; `fitted.py` turns these two into further detectors
    svm_features: Array


def _choose(of_e: Array, of_c: Array, errors_e: Array, errors_c: Array) -> dict[str, float]:
    return {
        "keep": scores.decibels(errors_e.mean()),
        "sdmcb": scores.decibels(np.where(of_e < of_c, errors_e, errors_c).mean()),
        "sdmcb-frame": scores.decibels((errors_e if of_e.sum() < of_c.sum() else errors_c).mean()),
    }


def _variants(e: Plane, c: Plane, previous: Plane, source: Plane, syntax: Syntax) -> dict[str, dict[str, float]]:
    """The choice made again outside the pipeline, changing one thing that the thesis left open or did otherwise."""
    errors = scores.block_errors(e, source), scores.block_errors(c, source)
    sides_e = sdmcb.mcb(e, previous)
    sides_c = sdmcb.mcb(c, previous)
    of_e = sdmcb.distribute(sides_e)
    of_c = sdmcb.distribute(sides_c)
    variants = {"same": _choose(of_e, of_c, *errors)}
    for reach in OTHER_RANGES:
        variants[f"range {reach}"] = _choose(sdmcb.sdmcb(e, previous, reach), sdmcb.sdmcb(c, previous, reach), *errors)
    low_e, low_c = (sdmcb.distribute(sides, WORKED_THRESHOLD) for sides in (sides_e, sides_c))
    variants[f"Tb {WORKED_THRESHOLD}"] = _choose(low_e, low_c, *errors)
    variants["no Tb"] = _choose(sides_e.sum(axis=2), sides_c.sum(axis=2), *errors)
    copied = np.where(syntax.rejected.repeat(16, 0).repeat(16, 1), c, e)
    variants["copy after failure"] = _choose(
        sdmcb.sdmcb(copied, previous), of_c, scores.block_errors(copied, source), errors[1]
    )
    variants["give up on failure"] = variants["same"] if syntax.valid else _choose(of_c, of_c, errors[1], errors[1])
    return variants


def score(trial: Trial) -> Outcome:
    excerpt = trial.case.excerpt
    frames = trial.frames
    source = scores.luma(excerpt.source)
    previous = trial.previous.planes[0]
    undamaged = trial.undamaged.planes[0]
    e = frames["keep"].planes[0]
    c = frames["slice-copy"].planes[0]
    errors_e = scores.block_errors(e, source)
    errors_c = scores.block_errors(c, source)
    psnr = {name: scores.psnr(frame.planes[0], source) for name, frame in frames.items()}
    psnr["no-errors"] = scores.psnr(undamaged, source)
    psnr["ceiling"] = scores.decibels(np.minimum(errors_e, errors_c).mean())
    psnr["ceiling-frame"] = max(psnr["keep"], psnr["slice-copy"])
    if psnr["no-errors"] < _LEAST_CLEAN_PSNR and excerpt.qp <= 36:
        raise InputError(f"{excerpt} is not of that clip and frame: undamaged, it scores {psnr['no-errors']:.1f} dB")

    sent, arrived = trial.case.damaged_slice()
    syntax = check_syntax(ParameterSets(excerpt.pictures[0]), sent, arrived)
    kept = frames["sdmcb"].macroblocks == MacroblockSource.DAMAGED
    kept_frame = bool((frames["sdmcb-frame"].macroblocks == MacroblockSource.DAMAGED).any())
    matters = syntax.in_slice & (errors_e != errors_c)
    sides = sdmcb.mcb(e, previous)
    return Outcome(
        trial.case,
        psnr,
        _variants(e, c, previous, source, syntax),
        choices=int(matters.sum()),
        right_choices=int((matters & (kept == (errors_e < errors_c))).sum()),
        right_frame=kept_frame == (psnr["keep"] > psnr["slice-copy"]) if psnr["keep"] != psnr["slice-copy"] else None,
        syntax=syntax,
        gives_picture=bool((frames["keep"].macroblocks == MacroblockSource.DAMAGED).any()),
        passes_checksum=word_sum(sent) == word_sum(arrived),
        miscounted=trial.miscounted,
        visible=syntax.reached & (scores.block_errors(e, undamaged) > VISIBLE_ERROR),
        detectors={
            "frame-difference": frame_difference(e, previous),
            "smcb": sides.sum(axis=2),
            "sdmcb": sdmcb.distribute(sides),
            f"sdmcb-{WORKED_THRESHOLD}": sdmcb.distribute(sides, WORKED_THRESHOLD),
        },
        ye_measures=measures.ye(e),
        svm_features=measures.farrugia_debono(e, previous),
    )


def run_and_score(cases: Sequence[Case]) -> list[Outcome]:
    return [score(trial) for trial in run_trials(cases)]
