"""Decodes one stream's pictures, in order, and keeps the decoder's references in step with the sender's."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from typing import NamedTuple

from receiver.codecs.coded import CodedPicture, Loss
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import EarlySlices, Job, Reply, Status, Trait
from receiver.settings import Conceal
from receiver.worker.conceal.auto import Auto
from receiver.worker.conceal.history import History
from receiver.worker.h264.early_keyframe import EarlyKeyframeDecoder
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.missing_references import Filled, MissingReferences
from receiver.worker.h264.picture_decoder import PictureDecoder, SenderHabits
from receiver.worker.h264.rebuilding import rebuild
from receiver.worker.h264.sequence import Sequence, shape_of
from receiver.worker.h264.timeline import Timeline
from receiver.worker.libavcodec import copy_wanted
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.slice_header import SliceHeader, SliceKind

_NO_B_SLICES = (5, 7, 8, 9)  # values of slice_type that hold for the whole picture (Table 7-6)


class _Checkpoint(NamedTuple):
    sets: ParameterSets
    nals: tuple[bytes, ...]
    sequence: Sequence | None
    habits: SenderHabits
    before_unusable: Loss | None


class StreamDecoder:
    def __init__(self, memory: FrameMemory, auto: Callable[[History], Auto] = Auto) -> None:
        self._memory = memory
        self._auto = auto
        self._missing_references = MissingReferences(memory, auto)
        self._nals: tuple[bytes, ...] = ()
        self._sets = ParameterSets()
        self._sequence: Sequence | None = None
        self._habits = SenderHabits()
        self._early_keyframe: EarlyKeyframeDecoder | None = None
        self._before_unusable: Loss | None = None  # all that is missing up to the last picture, if it was unusable

    def look_ahead(self, jobs: list[Job]) -> None:
        """The sets keep the headers that they have read."""
        for job in jobs:
            if job.picture.parameter_sets == self._nals:
                self._sets.first_header(job.picture.lead_slices())

    def start_early(self, early: EarlySlices) -> None:
        if not early.first and self._sequence and EarlyKeyframeDecoder.suits(self._sequence):
            self._early_keyframe = EarlyKeyframeDecoder(self._sequence)
        if self._early_keyframe and early.first == len(self._early_keyframe.slices):
            self._early_keyframe.feed(early.slices)

    def run(self, job: Job) -> Reply:
        started = time.perf_counter()
        begun, self._early_keyframe = self._early_keyframe, None
        sequence = self._enter(job)
        loss = self._loss_before(job)
        decoder = PictureDecoder(job, loss, sequence, self._habits)

        header = decoder.read_header()
        if not header or header.sps is not self._sets.sps[job.sps_id]:
            return self._give_up(job, loss)

        filled = self._missing_references.fill(job, loss, sequence, header)
        order, resets_order = self._count_order(job.picture, loss, sequence, header)

        sequence.announce(job.picture.sei)  # libavcodec reads x264's version there, to mimic the bugs of old ones
        slot = self._memory.slot(job.slots[0], sequence.layout)
        decoded = decoder.decode(header, order, self._auto(sequence.history), begun, slot.macroblocks)
        if not decoded:
            return self._give_up(job, loss)

        copy_wanted(slot, decoded.planes, job.wanted)
        self._remember(sequence, header, decoded, order, decoder)
        seconds = time.perf_counter() - started
        return Reply(
            number=job.number,
            status=Status.DECODED,
            traits=self._traits(job.picture, header, filled, resets_order),
            stand_ins=filled.frames,
            order=order,
            repaired_packets=decoder.repaired_packets,
            decode_seconds=max(seconds - decoder.repair_seconds - decoder.conceal_seconds, 0.0),
            repair_seconds=decoder.repair_seconds,
            conceal_seconds=decoder.conceal_seconds,
        )

    def checkpoint(self) -> _Checkpoint | None:
        if self._sequence and not self._sequence.references.is_known:
            return None
        return _Checkpoint(
            sets=self._sets,
            nals=self._nals,
            sequence=self._sequence and self._sequence.copy(),
            habits=self._habits.copy(),
            before_unusable=self._before_unusable,
        )

    def restore(self, checkpoint: object, job: Job) -> bool:
        assert isinstance(checkpoint, _Checkpoint)
        self._sets = checkpoint.sets
        self._nals = checkpoint.nals
        self._sequence = checkpoint.sequence and checkpoint.sequence.copy()
        self._habits = checkpoint.habits.copy()
        self._before_unusable = checkpoint.before_unusable
        if not self._sequence:
            return True
        header = self._sets.first_header(job.picture.lead_slices())
        # After a P picture, B pictures take their vectors from it and not from any before it.
        is_anchor = header is not None and header.nal_ref_idc > 0 and header.kind is not SliceKind.B
        may_have_b_pictures = self._sequence.timeline.is_reordered or job.picture.bidirectional
        return rebuild(self._sequence, with_vectors=may_have_b_pictures and not is_anchor)

    def can_decode_exactly(self, job: Job) -> bool:
        sequence = self._sequence
        if not sequence or not sequence.references.without_vectors:
            return True
        for each in job.picture.slices:
            header = self._sets.first_header([each.data])
            if header and sequence.references.lacks_vectors_for(header, sequence.timeline.peek(header)):
                return False
            if header and header.slice_type in _NO_B_SLICES:
                break
        return True

    def _enter(self, job: Job) -> Sequence:
        """Takes up the picture's parameter sets, with a new decoder if its size or format is new."""
        if job.picture.parameter_sets != self._nals:
            self._nals = job.picture.parameter_sets
            self._sets = ParameterSets(self._nals)
        sps = self._sets.sps[job.sps_id]
        if not self._sequence or job.starts_afresh or self._sequence.shape != shape_of(sps):
            timeline = self._sequence.timeline if self._sequence else Timeline()
            self._sequence = Sequence(sps, conceals_itself=job.conceal == Conceal.AUTO)
            self._sequence.timeline = timeline
            self._habits = SenderHabits(shows_damage=self._habits.shows_damage)
        if job.loss.restarts:
            self._habits = SenderHabits()
            self._sequence.forget_sender()
        self._sequence.update(self._sets, sps)
        if job.seed:
            self._missing_references.seed = job.seed
        return self._sequence

    def _loss_before(self, job: Job) -> Loss:
        before, self._before_unusable = self._before_unusable, None
        return before.and_then(job.loss) if before else job.loss

    def _give_up(self, job: Job, loss: Loss) -> Reply:
        self._before_unusable = loss
        return Reply(job.number, Status.UNUSABLE)

    def _count_order(
        self, picture: CodedPicture, loss: Loss, sequence: Sequence, header: SliceHeader
    ) -> tuple[int, bool]:
        """The picture's place in display order, and whether the count has started again."""
        timeline = sequence.timeline
        order = timeline.count(header, after_loss=loss.at_most > 0 or loss.restarts)
        started_again = timeline.started_again
        if picture.second_field:
            with contextlib.suppress(InputError):
                timeline.count(self._sets.header(picture.slices[picture.second_field].data))
        return order, started_again

    def _remember(
        self, sequence: Sequence, header: SliceHeader, decoded: Decoded, order: int, decoder: PictureDecoder
    ) -> None:
        if sequence.is_mendable:
            sequence.history.add(sequence.picture(decoded.planes), order, decoder.motion)
        else:
            sequence.last_planes = decoded.planes
        sequence.note_decoded(header, order, decoded.planes)
        self._habits.restorer.remember(header)

    def _traits(self, picture: CodedPicture, header: SliceHeader, filled: Filled, resets_order: bool) -> int:
        traits = 0
        if header.idr:
            traits |= Trait.KEYFRAME
        if resets_order or filled.has_keyframe:
            traits |= Trait.RESETS_ORDER
        if header.kind is SliceKind.B:
            traits |= Trait.BIDIRECTIONAL
        if filled.has_keyframe:
            traits |= Trait.MADE_UP_REFERENCES
        if not picture.is_identified and self._sets.first_header(picture.lead_slices()) == header:
            traits |= Trait.HEADER_AS_CLAIMED
        return traits
