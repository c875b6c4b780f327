"""Decodes one picture: straight through if it is intact, and otherwise examined, repaired and mended."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field, replace

from receiver.codecs.coded import Loss
from receiver.frame import MacroblockSource
from receiver.sandbox.messages import Effort, Job
from receiver.settings import Conceal, Repair
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.auto import Auto
from receiver.worker.h264 import budgets, unparsed
from receiver.worker.h264.candidate_scorer import CandidateScorer
from receiver.worker.h264.early_keyframe import EarlyKeyframeDecoder
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.mender import AS_DECODED, Mender
from receiver.worker.h264.motion_field import MotionField, extents, onward_motion
from receiver.worker.h264.repair.examiner import Examiner
from receiver.worker.h264.repair.headers import HeaderRestorer
from receiver.worker.h264.repair.search import Search
from receiver.worker.h264.sequence import Sequence
from receiver.worker.h264.trial import Trial
from wire.h264.slice_header import SliceHeader

_WARY_PICTURES = 90  # after damage that no checksum showed, so many are parsed whole before they are decoded
_FIRST_MB = operator.attrgetter("first_mb")
_COSTLY = (Conceal.AUTO, Conceal.SDMCB, Conceal.SDMCB_FRAME)


@dataclass
class SenderHabits:
    """What has been learnt of one sender and its link."""

    restorer: HeaderRestorer = field(default_factory=HeaderRestorer)
    wary: int = 0  # pictures still to be parsed whole
    shows_damage: bool = False  # checksums work on this link, and miss too little to be worth parsing for

    def copy(self) -> SenderHabits:
        return replace(self, restorer=self.restorer.copy())


class PictureDecoder:
    def __init__(self, job: Job, loss: Loss, sequence: Sequence, habits: SenderHabits) -> None:
        self.motion = MotionField(sequence.parser, sequence.sets)
        self.repaired_packets = 0
        self.conceal_seconds = 0.0
        self._job = job
        self._picture = job.picture
        self._loss = loss
        self._sequence = sequence
        self._habits = habits
        self._examiner: Examiner | None = None

    @property
    def repair_seconds(self) -> float:
        return self._examiner.repair_seconds if self._examiner else 0.0

    def read_header(self) -> SliceHeader | None:
        """An intact one, or else the best reading of a damaged one."""
        picture = self._picture
        header = self._sequence.sets.first_header(picture.lead_slices()) if picture.is_identified else None
        if header and not self._needs_examining(header):
            return header
        self._examiner = self._new_examiner()
        return header or self._examiner.lead_header()

    def _needs_examining(self, header: SliceHeader) -> bool:
        if self._picture.flawed or self._habits.wary or header.pps.num_slice_groups_minus1:
            return True
        if self._picture.needs_proof:
            return True
        return 0 not in map(_FIRST_MB, self._picture.slices)

    def decode(
        self, header: SliceHeader, time: int, auto: Auto, begun: EarlyKeyframeDecoder | None, sources: Bytes
    ) -> Decoded | None:
        """`sources` gets where each macroblock's pixels came from."""
        sequence = self._sequence
        is_mendable = sequence.is_mendable and sequence.parser.supports(header.sps, header)
        if self._examiner and not is_mendable:
            return unparsed.decode(self._picture, sequence, header, self._job.conceal, sources)
        decoded = None
        if not self._examiner:
            decoded = self._decode_intact(header, begun, sources)
            if not (is_mendable and decoded):
                return decoded
            if not decoded.has_errors:
                self.motion.unread = extents(self._picture, sources.size)
                return decoded
            self._examiner = self._new_examiner()  # for damage that no checksum showed
            self._examiner.distrusts = self._examiner.is_decoded = True
        mender = self._new_mender(self._examiner, header, time, auto)
        decoded = mender.mend(decoded)
        sources[:] = mender.sources
        self.conceal_seconds = mender.conceal_seconds
        return decoded

    def _decode_intact(self, header: SliceHeader, begun: EarlyKeyframeDecoder | None, sources: Bytes) -> Decoded | None:
        decoded = begun.finish(self._sequence, self._picture, header) if begun else None
        if not decoded:
            fields = (sorted(slices, key=_FIRST_MB) for slices in unparsed.fields_of(self._picture))
            decoded = self._sequence.decode(*([each.data for each in slices] for slices in fields))
        source = MacroblockSource.DECODER_GUESS if decoded and decoded.has_errors else MacroblockSource.INTACT
        sources.fill(int(source))
        return decoded

    def _new_examiner(self) -> Examiner:
        job, parser = self._job, self._sequence.parser
        search = None
        if job.repair != Repair.OFF and job.effort < Effort.NO_REPAIR and job.conceal != Conceal.DROP:
            search = Search(parser, job.repair == Repair.SEARCH, budgets.of(job, parser.mb_count).search)
        return Examiner(
            picture=self._picture,
            sets=self._sequence.sets,
            parser=parser,
            restorer=self._habits.restorer,
            search=search,
            on_parsed=self.motion.take_parsed,
            loss=self._loss,
            distrusts=self._habits.wary > 0 or self._picture.needs_proof,
            cuts_at_empty_blocks=job.conceal == Conceal.AUTO,
        )

    def _new_mender(self, examiner: Examiner, header: SliceHeader, time: int, auto: Auto) -> Mender:
        job, sequence = self._job, self._sequence
        past = sequence.history.past(time)
        trial = Trial(sequence, sequence.next_frame_num)
        budget = budgets.of(job, sequence.parser.mb_count).trials
        findings = examiner.examine(header, CandidateScorer(trial, past.picture if past else None, budget))
        self._learn(findings.has_hidden_damage)
        self.motion.unread = findings.unread
        self.repaired_packets = min(findings.repaired_packets, self._picture.damaged_packets)
        mode = job.conceal
        if job.effort == Effort.CHEAP_CONCEALMENT and mode in _COSTLY:
            mode = Conceal.KEEP if sequence.has_guesses else Conceal.MOTION_COPY
        return Mender(
            sequence=sequence,
            mode=mode,
            auto=auto,
            trial=trial,
            findings=findings,
            field=self.motion,
            following=onward_motion(job.following, sequence) if header.nal_ref_idc else None,
            time=time,
        )

    def _learn(self, has_hidden_damage: bool) -> None:
        habits = self._habits
        habits.shows_damage |= any(each.spans or each.repaired for each in self._picture.slices)
        if has_hidden_damage and not habits.shows_damage and self._job.conceal not in AS_DECODED:
            habits.wary = _WARY_PICTURES
        else:
            habits.wary = max(habits.wary - 1, 0)
