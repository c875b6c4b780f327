"""Decodes one stream's pictures, in order, and keeps the decoder's references in step with the sender's."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

from receiver.codecs.coded import CodedPicture, Loss
from receiver.codecs.h265.refreshes import refresh_length
from receiver.frame import MacroblockSource
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import EarlySlices, Effort, Job, Reply, Seed, Status, Trait
from receiver.settings import Conceal
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.auto import Auto
from receiver.worker.conceal.history import History
from receiver.worker.h265.concealer import AS_DECODED, KEEPING_DAMAGE, Concealer
from receiver.worker.h265.libavcodec import Reference
from receiver.worker.h265.mender import Mender
from receiver.worker.h265.missing_references import MissingReferences, StandIn
from receiver.worker.h265.proof import checked
from receiver.worker.h265.recent import Stored
from receiver.worker.h265.segments import Arrived, read_segments
from receiver.worker.h265.sequence import Sequence
from receiver.worker.h265.survey import macroblock_order
from receiver.worker.h265.timeline import Placed, Timeline
from receiver.worker.libavcodec import copy_planes, copy_wanted
from wire.h265.parameter_sets import ParameterSets
from wire.h265.references import reference_lists
from wire.h265.slice_header import SliceHeader
from wire.h265.sps import Sps


class _Checkpoint(NamedTuple):
    sequence: Sequence | None
    timeline: Timeline
    before_unusable: Loss | None


class StreamDecoder:
    def __init__(self, memory: FrameMemory, auto: Callable[[History], Auto] = Auto) -> None:
        self._memory = memory
        self._auto = auto
        self._nals: tuple[bytes, ...] = ()
        self._sets = ParameterSets()
        self._seed: Seed | None = None
        self._sequence: Sequence | None = None
        self._timeline = Timeline()
        self._before_unusable: Loss | None = None  # all that is missing up to the last picture, if it was unusable

    def look_ahead(self, jobs: list[Job]) -> None:
        """Its own work is little beside libavcodec's."""

    def start_early(self, early: EarlySlices) -> None:
        """libavcodec cannot take an H.265 picture in parts."""

    def checkpoint(self) -> _Checkpoint:
        """For as long as it exists, and there is room, libavcodec keeps its references."""
        return _Checkpoint(self._sequence and self._sequence.copy(), self._timeline.copy(), self._before_unusable)

    def restore(self, checkpoint: object, job: Job) -> bool:
        assert isinstance(checkpoint, _Checkpoint)
        if checkpoint.sequence and not checkpoint.sequence.is_intact:
            return False
        self._sequence = checkpoint.sequence and checkpoint.sequence.copy()
        self._timeline = checkpoint.timeline.copy()
        self._before_unusable = checkpoint.before_unusable
        return True

    def can_decode_exactly(self, job: Job) -> bool:
        return True

    def run(self, job: Job) -> Reply:
        started = time.perf_counter()
        loss = self._before_unusable.and_then(job.loss) if self._before_unusable else job.loss
        self._before_unusable = loss  # until the picture proves usable
        self._seed = job.seed or self._seed
        segments = read_segments(job.picture, self._sets_of(job.picture), keeps_damaged=job.conceal in KEEPING_DAMAGE)
        if not segments or segments[0].header.sps is not self._sets.sps.get(job.sps_id):
            return Reply(job.number, Status.UNUSABLE)

        header = segments[0].header
        if not any(each.has_sound_header for each in segments) and not self._is_believable(header, loss):
            return Reply(job.number, Status.UNUSABLE)
        sequence = self._sequence
        if sequence is None or not sequence.suits(header, self._timeline.latest):
            sequence = self._new_sequence(header.sps)
        is_new = sequence is not self._sequence
        self._sequence = sequence
        if job.picture.follows_end_of_sequence or job.starts_afresh:
            self._timeline.end_sequence()
        placed = self._timeline.place(header, loss, sequence.references)
        if placed.time in placed.references.all:
            return Reply(job.number, Status.UNUSABLE)
        traits = _traits(segments, placed, is_anew=is_new or placed.starts_again)
        if placed.starts_again:
            sequence.start_again()

        concealer = self._concealer(job, sequence)
        stand_ins: list[StandIn] = []
        if placed.lost or any(each not in sequence.references for each in placed.references.used):
            stand_ins = MissingReferences(sequence=sequence, concealer=concealer, placed=placed, pps=header.pps).fill()
        sequence.keep_only(placed.references.all)

        slot = self._memory.slot(job.slots[0], sequence.layout)
        # When time is short, MPEG-TS has its counters to go by. Bare Annex B, with no timestamps, has nothing else.
        if job.picture.needs_proof and (job.effort == Effort.FULL or job.picture.timestamp is None):
            segments = checked(segments, sequence.decoders.surveyor)
        has_all_bytes = len(segments) == len(job.picture.slices) and all(each.is_whole for each in segments)
        result = None
        if has_all_bytes and job.picture.is_whole and not segments[0].start:
            result = _decode_intact(sequence, placed, segments, slot.macroblocks)
        is_intact = result is not None
        if not result:
            mender = Mender(
                sequence=sequence,
                concealer=concealer,
                placed=placed,
                segments=segments,
                has_all_bytes=has_all_bytes,
                is_collocated=header.sps.sps_temporal_mvp_enabled_flag and not header.is_never_referred_to,
            )
            result = mender.mend(slot.macroblocks)
        if not result:
            sequence.keep_only(())
            return Reply(job.number, Status.UNUSABLE)

        picture, sequence.references[placed.time] = result
        if sequence.drift:
            recovers = header.is_irap or refresh_length(header, job.picture.sei) is not None
            concealer.follow_drift(picture, slot.macroblocks, _predicted_from(segments, placed), recovers=recovers)
            if is_intact and slot.macroblocks.max() > MacroblockSource.REPAIRED:
                traits |= Trait.ONLY_HELD
        sequence.add(picture)
        copy_wanted(slot, picture.planes, job.wanted)
        self._before_unusable = None
        return Reply(
            number=job.number,
            status=Status.DECODED,
            traits=traits,
            stand_ins=self._show(stand_ins, job.slots[1:]),
            order=placed.time,
            decode_seconds=max(time.perf_counter() - started - concealer.seconds, 0.0),
            conceal_seconds=concealer.seconds,
        )

    def _sets_of(self, picture: CodedPicture) -> ParameterSets:
        if picture.parameter_sets != self._nals:
            self._nals = picture.parameter_sets
            self._sets = ParameterSets(self._nals)
        return self._sets

    def _is_believable(self, header: SliceHeader, loss: Loss) -> bool:
        """The flipped bits of a packet are seldom in its slice header, and then it fits in with those before."""
        sequence = self._sequence
        if sequence is None or sequence.sps.nal != header.sps.nal:
            return False
        if header.is_idr:
            return True  # it parsed, with I slices and no order count, which no other picture's header would
        placed = self._timeline.copy().place(header, loss, sequence.references)
        is_known = all(each in sequence.references or each in placed.lost for each in placed.references.all)
        return is_known and not placed.starts_again and self._timeline.is_near(placed.time, loss)

    def _new_sequence(self, sps: Sps) -> Sequence:
        """Concealment begins on the last frame of the worker before, if there was one."""
        sequence = Sequence(sps, self._sequence)
        seed, self._seed = self._seed, None
        if seed and seed.layout == sequence.layout and not sequence.pictures:
            picture = sequence.new_picture(self._timeline.latest)
            copy_planes(picture.planes, self._memory.slot(seed.slot, seed.layout).planes)
            sequence.add(picture)
        return sequence

    def _concealer(self, job: Job, sequence: Sequence) -> Concealer:
        mode = job.conceal
        if job.effort == Effort.CHEAP_CONCEALMENT and mode not in AS_DECODED:
            mode = Conceal.SLICE_COPY
        return Concealer(sequence=sequence, mode=mode, auto=self._auto, is_reordered=self._timeline.is_reordered)

    def _show(self, stand_ins: list[StandIn], slots: tuple[int, ...]) -> int:
        for (picture, sources), number in zip(stand_ins, slots, strict=False):
            slot = self._memory.slot(number, picture.layout)
            copy_planes(slot.planes, picture.planes)
            slot.macroblocks[:] = sources
        return min(len(stand_ins), len(slots))


def _decode_intact(
    sequence: Sequence, placed: Placed, segments: list[Arrived], sources: Bytes
) -> tuple[Stored, Reference] | None:
    """None if some of it was left undecoded, by damage or a loss that nothing showed."""
    decoded = sequence.decode(placed.time, placed.references, [each.sound() for each in segments])
    if not decoded or decoded.buffer.undecoded().any():
        return None
    sources.fill(MacroblockSource.INTACT.value)
    if any(each.is_repaired for each in segments):
        positions = macroblock_order(sequence.sps, segments[0].header.pps) // (sequence.sps.ctb_size // 8) ** 2
        for each in segments:
            sources[positions >= each.start] = (
                MacroblockSource.REPAIRED if each.is_repaired else MacroblockSource.INTACT
            )
    return sequence.new_picture(placed.time, decoded.buffer), decoded.reference


def _predicted_from(segments: list[Arrived], placed: Placed) -> set[int]:
    """By the lists, as for trust: a reference set may name a picture that no slice can use."""
    return {time for each in segments for times in reference_lists(each.header, placed.references) for time in times}


def _traits(segments: list[Arrived], placed: Placed, *, is_anew: bool) -> int:
    header = segments[0].header
    is_keyframe = header.is_irap and placed.starts_again
    traits = Trait.KEYFRAME if is_keyframe else 0
    if placed.starts_again:
        traits |= Trait.RESETS_ORDER
    if header.is_reordered:
        traits |= Trait.BIDIRECTIONAL
    if is_anew and not header.is_idr:
        traits |= Trait.MADE_UP_REFERENCES
    return traits
