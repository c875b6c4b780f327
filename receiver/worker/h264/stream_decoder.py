"""Decodes one stream's pictures, in order, and keeps the decoder's references in step with the sender's."""

from __future__ import annotations

import contextlib
import itertools
import operator
import time
from collections.abc import Callable

from receiver.codecs.coded import CodedPicture
from receiver.frame import MacroblockSource
from receiver.sandbox.layout import Layout
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.messages import EarlySlices, Effort, Job, Reply, Status, Trait
from receiver.settings import Conceal, Repair
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.auto import Auto
from receiver.worker.conceal.history import History, MotionField
from receiver.worker.h264 import budgets, unparsed
from receiver.worker.h264.candidate_scorer import CandidateScorer
from receiver.worker.h264.continuity import Continuity
from receiver.worker.h264.early_keyframe import EarlyKeyframeDecoder
from receiver.worker.h264.inheritance import Inheritance
from receiver.worker.h264.libavcodec import Decoded, copy_planes
from receiver.worker.h264.mender import AS_DECODED, Mender
from receiver.worker.h264.missing_references import MissingReferences, extents, onward_motion
from receiver.worker.h264.repair.examiner import Examiner
from receiver.worker.h264.repair.headers import HeaderRestorer
from receiver.worker.h264.repair.search import Search
from receiver.worker.h264.sequence import Sequence, shape_of
from receiver.worker.h264.timeline import Timeline
from receiver.worker.h264.trial import Trial
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.slice_header import SliceHeader, SliceKind

_WARY_PICTURES = 90  # after damage that no checksum showed, so many are parsed whole before they are decoded
_FIRST_MB = operator.attrgetter("first_mb")
_TRAITS = Trait.KEYFRAME, Trait.RESETS_ORDER, Trait.BIDIRECTIONAL, Trait.INHERITS_DAMAGE
_COSTLY = (Conceal.AUTO, Conceal.SDMCB, Conceal.SDMCB_FRAME)


def _needs_examining(picture: CodedPicture, header: SliceHeader | None) -> bool:
    if picture.flawed or not header:
        return True
    return header.pps.num_slice_groups_minus1 > 0 or not any(each.first_mb == 0 for each in picture.slices)


def _decode_intact(
    picture: CodedPicture,
    sequence: Sequence,
    header: SliceHeader,
    early_keyframe: EarlyKeyframeDecoder | None,
    sources: Bytes,
) -> Decoded | None:
    if not (decoded := early_keyframe.finish(sequence, picture, header) if early_keyframe else None):
        parts = (sorted(part, key=_FIRST_MB) for part in unparsed.fields_of(picture))
        decoded = sequence.decode(*([each.data for each in part] for part in parts))
    sources.fill(MacroblockSource.DECODER_GUESS * bool(decoded and decoded.has_errors))
    return decoded


class StreamDecoder:
    def __init__(self, memory: FrameMemory, auto: Callable[[History], Auto] = Auto) -> None:
        self._memory, self._auto = memory, auto
        self._sets = ParameterSets()
        self._nals: tuple[bytes, ...] = ()
        self._sequence: Sequence | None = None
        self._last: SliceHeader | None = None
        self._timeline, self._continuity, self._inheritance = Timeline(), Continuity(), Inheritance()
        self._restorer, self._wary = HeaderRestorer(), 0
        self._early_keyframe: EarlyKeyframeDecoder | None = None
        self._sees_damage = False  # checksums work on this link, and miss too little to be worth parsing for
        self._missing_references = MissingReferences(memory, auto, self._timeline, self._continuity, self._inheritance)

    @property
    def layout(self) -> Layout | None:
        return self._sequence.layout if self._sequence else None

    def start_early(self, early: EarlySlices) -> None:
        if not early.first and self._sequence and EarlyKeyframeDecoder.suits(self._sequence):
            self._early_keyframe = EarlyKeyframeDecoder(self._sequence)
        if self._early_keyframe and early.first == len(self._early_keyframe.slices):
            self._early_keyframe.feed(early.slices)

    def run(self, job: Job) -> Reply:
        started, picture = time.perf_counter(), job.picture
        early_keyframe, self._early_keyframe = self._early_keyframe, None
        sequence = self._enter(job)
        field = MotionField(sequence.parser, self._sets)
        header = self._sound_header(job)
        examiner = self._examiner(job, sequence, field) if self._wary or _needs_examining(picture, header) else None
        header = header or (examiner.lead_header() if examiner else None)
        if not header or header.sps is not self._sets.sps[job.sps_id]:
            return Reply(job.number, Status.UNUSABLE)

        loss = self._continuity.loss(picture, header)
        started_again = loss.took_idr
        made = self._missing_references.fill_missing_references(job, sequence, header, self._last, loss)
        when = self._timeline.count(header, after_loss=self._continuity.bounds(picture)[1] > 0 or picture.restarts)
        started_again |= self._timeline.started_again
        if picture.second_field:
            with contextlib.suppress(InputError):
                self._timeline.count(self._sets.header(picture.slices[picture.second_field].data))
        inherits = self._inheritance.inherits(header, when, picture.sei)
        sequence.announce(picture.sei)  # libavcodec reads x264's version there, to mimic the bugs of old ones

        slot = self._memory.slot(job.slots[0], sequence.layout)
        mendable = sequence.is_mendable and sequence.parser.supports(header.sps, header)
        decoded = mender = None
        if not examiner:
            decoded = _decode_intact(picture, sequence, header, early_keyframe, slot.macroblocks)
            if mendable and decoded and decoded.has_errors:  # damage that no checksum showed
                examiner = self._examiner(job, sequence, field)
                examiner.distrusts = examiner.is_decoded = True
            elif mendable:
                field.unread = extents(picture, slot.macroblocks.size)
        if examiner and mendable:
            mender = self._mender(job, sequence, header, when, field, examiner)
            decoded = mender.mend(decoded)
            slot.macroblocks[:] = mender.sources
        elif examiner:
            decoded = unparsed.decode(picture, sequence, header, job.conceal == Conceal.KEEP, slot.macroblocks)
        if not decoded:
            self._inheritance.taint()
            return Reply(job.number, Status.UNUSABLE)
        copy_planes(slot.planes, decoded.planes)
        self._remember(picture, sequence, header, decoded, when, field)
        if (
            header.nal_ref_idc
            and (examiner or decoded.has_errors)
            and slot.macroblocks.max() > MacroblockSource.REPAIRED
        ):
            self._inheritance.taint()

        facts = header.idr, started_again, header.kind is SliceKind.B, inherits
        traits = sum(itertools.compress(_TRAITS, facts))
        repairing, concealing = examiner.repair_seconds if examiner else 0.0, mender.conceal_seconds if mender else 0.0
        repaired = min(mender.findings.repaired_packets, picture.damaged_packets) if mender else 0
        seconds = max(time.perf_counter() - started - repairing - concealing, 0.0), repairing, concealing
        return Reply(job.number, Status.DECODED, traits, made, when, min(loss.pictures, 1 << 30), repaired, *seconds)

    def _enter(self, job: Job) -> Sequence:
        if job.picture.parameter_sets != self._nals:
            self._nals, self._sets = job.picture.parameter_sets, ParameterSets(job.picture.parameter_sets)
        sps = self._sets.sps[job.sps_id]
        if not self._sequence or self._sequence.shape != shape_of(sps):
            self._sequence = Sequence(sps, conceals_itself=job.conceal == Conceal.AUTO)
            self._last, self._restorer, self._wary = None, HeaderRestorer(), 0
        self._sequence.update(self._sets, sps)
        if job.seed:
            self._continuity.place, self._missing_references.seed = job.seed.place, job.seed
        return self._sequence

    def _sound_header(self, job: Job) -> SliceHeader | None:
        for each in job.picture.slices:
            if each.first_mb >= 0:
                with contextlib.suppress(InputError):
                    return self._sets.header(each.data)
        return None

    def _examiner(self, job: Job, sequence: Sequence, field: MotionField) -> Examiner:
        repairs = job.repair != Repair.OFF and job.effort < Effort.NO_REPAIR and job.conceal != Conceal.DROP
        steps = budgets.of(job, sequence.parser.mb_count).search
        search = Search(sequence.parser, job.repair == Repair.SEARCH, steps) if repairs else None
        lost, wary = self._continuity.bounds(job.picture), self._wary > 0
        parts = self._sets, sequence.parser, self._restorer, search, field.take_parsed
        return Examiner(job.picture, *parts, lost, wary, cuts_at_empty_blocks=job.conceal == Conceal.AUTO)

    def _mender(
        self, job: Job, sequence: Sequence, header: SliceHeader, when: int, field: MotionField, examiner: Examiner
    ) -> Mender:
        past, trial = sequence.history.past(when), Trial(sequence, self._continuity.next_frame_num)
        scorer = CandidateScorer(
            trial, past.picture if past else None, budgets.of(job, sequence.parser.mb_count).trials
        )
        findings = examiner.examine(header, scorer)
        self._sees_damage |= any(each.spans or each.repaired for each in job.picture.slices)
        is_blind = findings.has_hidden_damage and not self._sees_damage and job.conceal not in AS_DECODED
        self._wary = _WARY_PICTURES if is_blind else max(self._wary - 1, 0)
        field.unread = findings.unread
        cheap = job.effort == Effort.CHEAP_CONCEALMENT and job.conceal in _COSTLY
        mode = (Conceal.KEEP if sequence.has_guesses else Conceal.MOTION_COPY) if cheap else job.conceal
        following = onward_motion(job.following, sequence, self._timeline) if header.nal_ref_idc else None
        auto, reordered = self._auto(sequence.history), self._timeline.is_reordered
        return Mender(sequence, mode, auto, trial, findings, field, following, when, reordered)

    def _remember(
        self,
        picture: CodedPicture,
        sequence: Sequence,
        header: SliceHeader,
        decoded: Decoded,
        when: int,
        field: MotionField,
    ) -> None:
        if sequence.is_mendable:
            sequence.history.add(sequence.picture(decoded.planes), when, field)
        sequence.has_reference |= bool(header.nal_ref_idc)
        self._continuity.advance(picture, header)
        self._restorer.remember(header)
        self._last = header
