"""Gives the decoder the references that a picture needs but that never came, and paints them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from receiver.codecs.coded import CodedPicture
from receiver.frame import MacroblockSource
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Effort, Job, Seed
from receiver.settings import Conceal
from receiver.worker.conceal import published
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.history import History, MotionField
from receiver.worker.h264 import stand_ins
from receiver.worker.h264.continuity import Continuity, Loss
from receiver.worker.h264.inheritance import Inheritance
from receiver.worker.h264.libavcodec import Decoded, copy_planes
from receiver.worker.h264.repair.findings import MISSING
from receiver.worker.h264.sequence import Sequence
from receiver.worker.h264.timeline import Timeline
from wire.h264 import nal
from wire.h264.slice_header import SliceHeader


def extents(picture: CodedPicture, macroblocks: int) -> Iterator[tuple[int, int, bytes]]:
    """Each sound slice reaches at most to the start of the next. Nothing is done until somebody asks."""
    starts = sorted((each.first_mb, each.data) for each in picture.slices if not each.spans and each.complete)
    for (first, data), (following, _) in itertools.pairwise([*starts, (macroblocks, b"")]):
        yield first, following - first, data


def onward_motion(following: CodedPicture | None, sequence: Sequence, timeline: Timeline) -> MotionField | None:
    """Only a P picture that comes straight after says how the content moves on."""
    if not following or timeline.is_reordered or nal.nal_type(following.slices[0].data) != nal.SLICE:
        return None
    return MotionField(sequence.parser, sequence.sets, extents(following, sequence.parser.mb_count))


@dataclass
class MissingReferences:
    memory: FrameMemory
    auto: Callable[[History], Auto]
    timeline: Timeline
    continuity: Continuity
    inheritance: Inheritance
    seed: Seed | None = None

    def fill_missing_references(
        self, job: Job, sequence: Sequence, header: SliceHeader, last: SliceHeader | None, loss: Loss
    ) -> int:
        """From the `last` picture to that of `header`. Returns how many stand-ins were also made into frames."""
        if not last:
            self._start(sequence, header)
            return 0
        in_step = header.idr or header.frame_num == self.continuity.next_frame_num % header.sps.max_frame_num
        if loss.frame_nums or (job.picture.restarts and not in_step):
            self.inheritance.taint()
        moves = job.conceal in (Conceal.AUTO, Conceal.MOTION_COPY) and job.effort < Effort.CHEAP_CONCEALMENT
        if not moves or not sequence.is_mendable:
            return 0  # libavcodec repeats the last reference by itself
        made = 0
        for index, stand_in in enumerate(stand_ins.for_a_loss(sequence, self.timeline, loss, header, last), 1):
            when = self.timeline.count(stand_in, after_loss=True)
            if not (decoded := stand_ins.decode_empty(sequence, stand_in)):
                continue
            self.continuity.next_frame_num = stand_in.frame_num + 1
            following = onward_motion(job.picture, sequence, self.timeline) if index == len(loss.frame_nums) else None
            sources = self._paint(job.conceal, sequence, decoded, when, following)
            if made + 1 < len(job.slots):
                made += 1
                slot = self.memory.slot(job.slots[made], sequence.layout)
                copy_planes(slot.planes, decoded.planes)
                slot.macroblocks[:] = sources
        return made

    def _paint(
        self, mode: Conceal, sequence: Sequence, decoded: Decoded, when: int, following: MotionField | None
    ) -> Bytes:
        picture, field = sequence.picture(decoded.planes), MotionField(sequence.parser, sequence.sets)
        sources = np.full((sequence.layout.rows, sequence.layout.columns), MISSING, np.uint8)
        if mode == Conceal.MOTION_COPY and (past := sequence.history.past(when)):
            everywhere = sources == MISSING
            published.motion_copy(picture, past.picture, everywhere, past.field.read(everywhere), field.motion)
            sources[:] = MacroblockSource.MOTION_COPY
        else:
            reordered = self.timeline.is_reordered
            flawed = ConcealmentInput(
                picture, when, sources, field, following, is_guessed=False, is_reordered=reordered
            )
            self.auto(sequence.history).conceal(flawed)
        sequence.history.add(picture, when, field)
        return sources

    def _start(self, sequence: Sequence, header: SliceHeader) -> None:
        """Decoding begins on the last frame of the worker before, or else on grey."""
        seed, self.seed = self.seed if self.seed and self.seed.layout == sequence.layout else None, None
        if header.idr and not seed:
            return
        self.inheritance.taint()
        for stand_in in stand_ins.for_a_start(sequence, header):
            when = self.timeline.count(stand_in)
            self.continuity.next_frame_num = stand_in.frame_num + 1
            if (decoded := stand_ins.decode_empty(sequence, stand_in)) and seed:
                copy_planes(decoded.planes, self.memory.slot(seed.slot, seed.layout).planes)
                if sequence.is_mendable:
                    sequence.history.add(
                        sequence.picture(decoded.planes), when, MotionField(sequence.parser, sequence.sets)
                    )
