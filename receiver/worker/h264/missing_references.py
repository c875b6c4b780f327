"""Gives the decoder the references that a picture needs but that never came, and paints them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from receiver.codecs.coded import Loss
from receiver.frame import MacroblockSource
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import Effort, Job, Seed
from receiver.settings import Conceal
from receiver.worker.conceal import published
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.history import History
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h264 import stand_ins
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.motion_field import MotionField, onward_motion
from receiver.worker.h264.sequence import Sequence
from receiver.worker.libavcodec import copy_planes
from wire.h264.slice_header import SliceHeader, SliceKind


class Filled(NamedTuple):
    frames: int = 0  # stand-ins that were also made into frames, in the job's further slots
    has_keyframe: bool = False  # the first stand-in took the place of an IDR picture, so no earlier reference is left


_NONE_MISSING = Filled()


@dataclass
class MissingReferences:
    memory: FrameMemory
    auto: Callable[[History], Auto]
    seed: Seed | None = None

    def fill(self, job: Job, loss: Loss, sequence: Sequence, header: SliceHeader) -> Filled:
        """From the last picture decoded up to that of `header`."""
        if not sequence.last:
            return self._start(sequence, header)
        if not loss.at_most:
            return _NONE_MISSING
        plan = stand_ins.plan(loss, header, sequence.next_frame_num)
        moves = job.conceal in (Conceal.AUTO, Conceal.MOTION_COPY) and job.effort < Effort.CHEAP_CONCEALMENT
        if not moves or not sequence.is_mendable:
            return Filled(has_keyframe=plan.has_keyframe)  # libavcodec repeats the last reference by itself
        frames = 0
        following = onward_motion(job.picture, sequence)
        for stand_in in stand_ins.for_a_loss(sequence, plan, header, sequence.last):
            # What a B picture lacks may be another B picture, whose order count goes back by right.
            may_restart = loss.may_hide_keyframe or header.kind is not SliceKind.B
            time = sequence.timeline.count(stand_in, after_loss=may_restart)
            if not (decoded := stand_ins.decode_empty(sequence, stand_in)):
                continue
            sequence.note_decoded(stand_in, time, decoded.planes)
            sources = self._paint(job.conceal, sequence, decoded, time, following)
            if frames + 1 < len(job.slots):
                frames += 1
                slot = self.memory.slot(job.slots[frames], sequence.layout)
                copy_planes(slot.planes, decoded.planes)
                slot.macroblocks[:] = sources
        return Filled(frames, plan.has_keyframe)

    def _paint(
        self, mode: Conceal, sequence: Sequence, decoded: Decoded, time: int, following: MotionField | None
    ) -> Bytes:
        picture = sequence.picture(decoded.planes)
        field = MotionField(sequence.parser, sequence.sets)
        sources = np.full((sequence.layout.rows, sequence.layout.columns), MISSING, np.uint8)
        if mode == Conceal.MOTION_COPY and (past := sequence.history.past(time)):
            everywhere = sources == MISSING
            published.motion_copy(picture, past.picture, everywhere, past.field.read(everywhere), field.motion)
            sources[:] = MacroblockSource.MOTION_COPY
        else:
            flawed = ConcealmentInput(
                picture=picture,
                time=time,
                sources=sources,
                field=field,
                following=following,
                is_guessed=False,
                is_reordered=sequence.timeline.is_reordered,
            )
            self.auto(sequence.history).conceal(flawed)
        sequence.history.add(picture, time, field)
        return sources

    def _start(self, sequence: Sequence, header: SliceHeader) -> Filled:
        """Decoding begins on the last frame of the worker before, or else on grey."""
        seed = self.seed if self.seed and self.seed.layout == sequence.layout else None
        self.seed = None
        if header.idr and not seed:
            return Filled()
        for stand_in in stand_ins.for_a_start(sequence, header):
            time = sequence.timeline.count(stand_in)
            if not (decoded := stand_ins.decode_empty(sequence, stand_in)):
                continue
            sequence.note_decoded(stand_in, time, decoded.planes)
            if seed:
                copy_planes(decoded.planes, self.memory.slot(seed.slot, seed.layout).planes)
                if sequence.is_mendable:
                    field = MotionField(sequence.parser, sequence.sets)
                    sequence.history.add(sequence.picture(decoded.planes), time, field)
        return Filled(has_keyframe=True)
