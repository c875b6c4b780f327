"""Plays damaged runs through the real pipeline, and compares each frame with that of the undamaged stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from receiver.frame import Frame, FrameState
from receiver.pipeline.offline import Pipeline
from receiver.settings import Conceal, PipelineSettings
from receiver.timing import damage_model, presenter
from receiver.timing.damage_clues import Clues
from tools.fit import damage_corpus
from tools.fit.corpus import TICKS
from tools.fit.damage_corpus import Coded, Run
from wire.datagram import Datagram
from wire.errors import InputError

Truth = dict[int, np.ndarray]  # luma, by place in display order


class Scored(NamedTuple):
    """A frame that is not trusted."""

    damage: float
    error: float  # the true one
    state: FrameState


class Graph(NamedTuple):
    """Every call of the model in one run. They are numbered from 1, and 0 stands for a reference with no error."""

    inputs: np.ndarray  # (call, input)
    scales: np.ndarray  # (call, 2)
    parents: np.ndarray  # (call, 2): the calls that gave its references' errors
    errors: np.ndarray  # (call): the true one, or NaN if no frame was shown of it


def _place(frame: Frame) -> int:
    return -1 if frame.rtp_timestamp is None else round(frame.rtp_timestamp / TICKS)


def _truth(coded: Coded) -> Truth:
    truth: Truth = {}
    with Pipeline(PipelineSettings(), lambda frame: truth.update({_place(frame): frame.planes[0].copy()})) as pipeline:
        _play(pipeline, damage_corpus.sent(coded))
    return truth


def _play(pipeline: Pipeline, datagrams: list[Datagram]) -> None:
    for datagram in datagrams:
        pipeline.push(datagram)
    pipeline.finish()


def runs(excerpts: Iterable[Coded], count: int) -> Iterator[tuple[Coded, Run, Truth]]:
    for number, coded in enumerate(excerpts):
        truth = _truth(coded)
        random = np.random.default_rng([number, *coded.clip.encode()])
        for _ in range(count):
            yield coded, damage_corpus.damaged(coded, random), truth


def score(datagrams: list[Datagram], conceal: Conceal, truth: Truth) -> list[Scored]:
    scored = []

    def compare(frame: Frame) -> None:
        sent = truth.get(_place(frame))
        if frame.damage and sent is not None and sent.shape == frame.planes[0].shape:
            error = np.square(frame.planes[0].astype(np.float32) - sent).mean()
            scored.append(Scored(damage=frame.damage, error=float(error), state=frame.state))

    with Pipeline(PipelineSettings(conceal=conceal), compare) as pipeline:
        try:
            _play(pipeline, datagrams)
        except InputError:  # the link took all that could be decoded
            return []
    return scored


def graph(run: Run, truth: Truth) -> Graph | None:
    """The model is replaced by one that answers with the number of its call, which then shows in the frame."""
    calls = []

    def record(clues: Clues, first: float, second: float) -> float:
        calls.append((clues.inputs(), damage_model.scales(clues), (int(first), int(second))))
        return len(calls)

    with mock.patch.object(damage_model, "predict", record), mock.patch.object(presenter, "damage_of", float):
        scored = score(run.datagrams, run.conceal, truth)
    errors = np.full(len(calls), np.nan)
    for frame in scored:
        if frame.state != FrameState.FROZEN:
            errors[int(frame.damage) - 1] = frame.error
    if np.isnan(errors).all():
        return None
    inputs, scales, parents = map(np.array, zip(*calls, strict=True))
    return Graph(inputs=inputs.astype(np.float32), scales=scales, parents=parents, errors=errors)


def graphs(clip: Path, excerpts: int, count: int, cache: Path) -> list[Graph]:
    played = runs(damage_corpus.excerpts(clip, excerpts, cache), count)
    return [found for _, run, truth in played if (found := graph(run, truth))]
