"""Decodes a flawed picture in the way that each mode asks, and writes the result into the decoder's own picture."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from receiver.frame import MacroblockSource
from receiver.settings import Conceal
from receiver.worker.conceal import lighting, published
from receiver.worker.conceal.arrays import Picture, grey_picture
from receiver.worker.conceal.auto import Auto, ConcealmentInput
from receiver.worker.conceal.history import Remembered
from receiver.worker.conceal.regions import Region, copy_region
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h264.libavcodec import Decoded
from receiver.worker.h264.motion_field import MotionField
from receiver.worker.h264.repair.findings import Findings, in_order
from receiver.worker.h264.sequence import Sequence
from receiver.worker.h264.trial import Trial
from wire.h264.slice_groups import without_groups
from wire.h264.slice_header import SliceHeader, SliceKind
from wire.h264.synthetic import skip_slice

AS_DECODED = (Conceal.KEEP, Conceal.DROP, Conceal.FREEZE)


def _stated_light(header: SliceHeader) -> lighting.Lighting | None:
    """An encoder that sees a fade weights its first reference, which is the picture before."""
    table = header.pred_weight_table
    if not table or header.kind is not SliceKind.P or not table.weights[0].luma:
        return None
    luma, chroma = table.weights[0]
    assert luma is not None
    unit = 1 << table.chroma_log2_weight_denom
    cb_weight, cb_offset, cr_weight, cr_offset = chroma or (unit, 0, unit, 0)
    luma_gain = luma[0] / (1 << table.luma_log2_weight_denom)
    return lighting.stated([(luma_gain, luma[1]), (cb_weight / unit, cb_offset), (cr_weight / unit, cr_offset)])


@dataclass
class Mender:
    sequence: Sequence
    mode: Conceal
    auto: Auto
    trial: Trial
    findings: Findings
    field: MotionField
    following: MotionField | None
    time: int
    conceal_seconds: float = 0.0

    def __post_init__(self) -> None:
        self.sources = self.findings.sources.reshape(self.sequence.layout.rows, -1)
        self._has_guess = self.sequence.has_guesses

    def mend(self, decoded: Decoded | None) -> Decoded | None:
        """`decoded` is the picture if it has been decoded already, in the belief that it was intact."""
        if decoded:
            self._conceal(decoded)
        else:
            decoded = self._decode()
        # They are kept like sound macroblocks, but nothing shows that they are exact.
        for addresses in self.findings.unproven:
            sources = self.findings.sources
            sources[addresses] = np.maximum(sources[addresses], MacroblockSource.DAMAGED.value)
        return decoded

    def _decode(self) -> Decoded | None:
        findings = self.findings
        copied = None
        flawed = findings.parsed if self.mode == Conceal.AUTO else findings.whole
        if self.mode in (Conceal.SDMCB, Conceal.SDMCB_FRAME) and findings.stretches:
            copied = self._slice_copy_on_trial()
        elif self.mode not in (Conceal.AUTO, *AS_DECODED):
            flawed = findings.trusted
        nals = in_order(findings.sound, flawed)
        self._has_guess &= bool(nals)
        decoded = self.sequence.decode(nals or [skip_slice(findings.header, without_groups(findings.header.pps))])
        if decoded:
            self._conceal(decoded, copied)
        return decoded

    def _hole(self) -> Region:
        return self.sources > MacroblockSource.REPAIRED.value

    def _past(self) -> Picture:
        past = self.sequence.history.past(self.time)
        layout = self.sequence.layout
        return past.picture if past else grey_picture(16 * layout.rows, 16 * layout.columns)

    def _slice_copy_on_trial(self) -> Picture | None:
        """Decoded apart, since deblocking would carry the damage a few pixels into the sound macroblocks."""
        pieces = self.trial.prepare(self.findings.sound + self.findings.trusted)
        past = self._past()
        picture = self.trial.decode(pieces) if pieces and self.sequence.has_reference else None
        if picture:
            copy_region(picture, past, self._hole())
        return picture or (None if pieces else past)

    def _conceal(self, decoded: Decoded, copied: Picture | None = None) -> None:
        started = time.perf_counter()
        picture = self.sequence.picture(decoded.planes)
        hole = self._hole()
        past = self.sequence.history.past(self.time)
        if not np.count_nonzero(hole):
            return
        if self.mode == Conceal.AUTO:
            flawed = ConcealmentInput(
                picture=picture,
                time=self.time,
                sources=self.sources,
                field=self.field,
                following=self.following,
                stretches=tuple(self.findings.stretches),
                is_intra=self.findings.header.intra,
                is_guessed=self._has_guess,
                is_reordered=self.sequence.timeline.is_reordered,
                stated_light=_stated_light(self.findings.header),
            )
            self.auto.conceal(flawed)
        elif self.mode in AS_DECODED or not past:
            if not self._has_guess:
                copy_region(picture, self._past(), hole)
            self.sources[self.sources == MISSING] = MacroblockSource.DECODER_GUESS
        else:
            self._copy_or_choose(picture, past, hole, copied)
        self.conceal_seconds = time.perf_counter() - started

    def _copy_or_choose(self, picture: Picture, past: Remembered, hole: Region, copied: Picture | None) -> None:
        if self.mode == Conceal.MOTION_COPY:
            published.motion_copy(picture, past.picture, hole, past.field.read(hole), self.field.motion)
            self.sources[hole] = MacroblockSource.MOTION_COPY
        elif copied is None:
            copy_region(picture, past.picture, hole)
            self.sources[hole] = MacroblockSource.SLICE_COPY
        else:
            kept = published.choose(picture, copied, past.picture, self.mode == Conceal.SDMCB_FRAME)
            self.sources[hole] = np.where(kept[hole], MacroblockSource.DAMAGED, MacroblockSource.SLICE_COPY)
