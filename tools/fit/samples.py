"""Runs damaged streams through the receiver's own stages, and notes what each network is asked and the right answer.

After each picture the truth is painted back, so that one mistake does not colour the samples that follow.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from receiver.pipeline.intake import Intake
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Job
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.stats import Stats
from receiver.worker.conceal import onset
from receiver.worker.conceal.arrays import Floats, Ints, Picture
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.candidates import AVAILABLE, add_candidate, propose
from receiver.worker.conceal.canvas import BELL
from receiver.worker.conceal.clues import describe
from receiver.worker.conceal.fusion import try_edges
from receiver.worker.conceal.history import History
from receiver.worker.conceal.lanes import LANES, load, store
from receiver.worker.conceal.sampling import ALL_ROWS, SHARP, add_luma, clear
from receiver.worker.conceal.scene import FEATURES, KNOWN, MARGIN, Scene, Work, work_space
from receiver.worker.conceal.stretch import Stretch
from receiver.worker.h264.stream_decoder import StreamDecoder
from receiver.worker.libavcodec import copy_planes
from tools.fit.corpus import TICKS, Stream
from wire.jit import kernel

BLOCKS_A_PICTURE = 20
VISIBLE_ERROR = 16.0  # mean squared error of a macroblock
_ORDINARY_ERROR = 15.0  # of a pixel, from compression and earlier damage; PSNR weighs a picture's new error against it


@kernel
def _predictions(scene: Scene, work: Work, truth: Picture, blocks: Ints, features: Floats, errors: Floats) -> None:
    try_edges(scene, work)
    for index in range(len(blocks)):
        row, column = blocks[index, 0], blocks[index, 1]
        propose(scene, work, row, column)
        describe(scene, work, row, column)
        for at in range(0, FEATURES, LANES):
            store(features, index, at, load(work.features, 0, at))
        for candidate in range(LANES):
            if work.candidates[AVAILABLE, candidate]:
                clear(work.window, 16)
                add_candidate(scene, work, row, column, candidate, 1.0, False)
                add_luma(
                    truth,
                    4 * (8 * row - MARGIN),
                    4 * (8 * column - MARGIN),
                    SHARP,
                    -1.0,
                    work.scratch,
                    work.window,
                    ALL_ROWS,
                )
                for y in range(16):
                    store(errors, index * LANES + candidate, 16 * y, load(work.window, y, 0) * load(BELL, y, 0))


@dataclass
class Samples:
    onset_features: list[Floats] = field(default_factory=list)
    onset_errors: list[Floats] = field(default_factory=list)  # of each macroblock
    fusion_features: list[Floats] = field(default_factory=list)
    # The weighted squared error of a mean with weights w is w @ products @ w.
    fusion_products: list[Floats] = field(default_factory=list)


class Teacher(Auto):
    def __init__(self, history: History, lesson: Lesson) -> None:
        super().__init__(history)
        self._lesson = lesson

    def conceal(self, flawed: ConcealmentInput) -> None:
        self._truth = self._lesson.truth_of(flawed)
        super().conceal(flawed._replace(is_guessed=flawed.is_guessed and self._lesson.random.random() < 0.6))
        copy_planes(flawed.picture[:3], self._truth[:3])

    def trust(self, scene: Scene, stretch: Stretch) -> Floats:
        rows, columns = scene.holds.shape
        errors = np.zeros((rows, columns), np.float32)
        for plane, true, share in zip(scene.picture[:3], self._truth[:3], (1, 0.25, 0.25), strict=True):
            squares = np.square(plane[:, : true.shape[1]] - true.astype(np.float32))
            errors += share * squares.reshape(rows, len(true) // rows, columns, -1).mean(axis=(1, 3))
        self._lesson.samples.onset_features.append(onset.features(scene, stretch))
        self._lesson.samples.onset_errors.append(errors.ravel()[stretch.addresses])
        return super().trust(scene, stretch)

    def fill(self, scene: Scene) -> Floats:
        hole = np.argwhere((scene.holds != KNOWN).repeat(2, 0).repeat(2, 1)).astype(np.int32)
        count = min(len(hole), BLOCKS_A_PICTURE + len(hole) // 50)
        blocks = self._lesson.random.permutation(hole)[:count].copy()
        features, errors = np.zeros((count, FEATURES), np.float32), np.zeros((count * LANES, 256), np.float32)
        work, _ = work_space(scene.picture.height, scene.picture.width)
        _predictions(scene, work, self._truth, blocks, features, errors)
        errors = errors.reshape(count, LANES, 256)
        products = errors @ errors.transpose(0, 2, 1) * (64 / np.square(BELL[:16]).sum() * len(hole) / count)
        own = np.diagonal(products, axis1=1, axis2=2)
        likely = np.sort(np.where(own > 0, own, own.max(axis=1, keepdims=True)), axis=1)[:, 1].sum()
        self._lesson.samples.fusion_features.append(features)
        self._lesson.samples.fusion_products.append(
            products / np.float32(likely + _ORDINARY_ERROR * 256 * scene.holds.size)
        )
        return super().fill(scene)


class Lesson:
    def __init__(self, samples: Samples, seed: int) -> None:
        self.samples, self.random = samples, np.random.default_rng(seed)
        self._memory = FrameMemory.create(1 << 20)

    def truth_of(self, flawed: ConcealmentInput) -> Picture:
        is_stand_in = not flawed.is_guessed and self._shown + 1 < self._index and not flawed.is_reordered
        self._shown = self._shown + 1 if is_stand_in else self._index
        return self._stream.truth[self._shown]

    def give(self, stream: Stream) -> None:
        decoder = StreamDecoder(self._memory, lambda history: Teacher(history, self))
        self._stream, self._shown = stream, -1
        for job in jobs(stream, Conceal.AUTO, self.random):
            self._index = job.picture.timestamp // TICKS
            decoder.run(job)
            self._shown = self._index


def jobs(stream: Stream, mode: Conceal, random: np.random.Generator) -> Iterator[Job]:
    """As the daemon would send them, with the next picture in hand half the time."""
    intake = Intake(PipelineSettings(conceal=mode, repair=Repair.OFF), Stats(), live=False)
    pictures = [picture for datagram in stream.datagrams for picture in intake.push(datagram)]
    pictures += intake.advance(math.inf)
    for picture, following in itertools.zip_longest(pictures, pictures[1:]):
        in_hand = following and following.loss.is_brief and random.random() < 0.5
        if picture.coded.timestamp // TICKS < len(stream.truth):  # a restored timestamp can be wrong
            yield Job(
                number=0,
                picture=picture.coded,
                codec=picture.format.codec,
                sps_id=picture.format.sps_id,
                slots=(0,),
                conceal=mode,
                repair=Repair.OFF,
                loss=picture.loss,
                following=following.coded if in_hand else None,
            )
