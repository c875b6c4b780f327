"""Decodes a flawed picture, with made-up slices in its holes, and conceals those in the decoder's own picture."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from receiver.frame import MacroblockSource
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.regions import Region, grown
from receiver.worker.conceal.scene import LARGE
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h265 import onset
from receiver.worker.h265.concealer import AS_DECODED, KEEPING_DAMAGE, Concealer
from receiver.worker.h265.libavcodec import Decoded, Reference
from receiver.worker.h265.recent import Stored, past_of
from receiver.worker.h265.segments import Arrived
from receiver.worker.h265.sequence import Sequence
from receiver.worker.h265.survey import Extent, macroblock_order
from receiver.worker.h265.timeline import Placed
from wire.h265.slice_header import SliceKind
from wire.h265.synthetic.slice_data import Vectors
from wire.h265.synthetic.slices import Segment, made_up_slices, no_vectors


@dataclass(kw_only=True)
class Mender:
    sequence: Sequence
    concealer: Concealer
    placed: Placed
    segments: list[Arrived]
    has_all_bytes: bool  # of the slices that came, none was cut, damaged or unusable
    is_collocated: bool  # later pictures may predict their vectors from this one's

    def __post_init__(self) -> None:
        self._sps = self.sequence.sps
        self._pps = self.segments[0].header.pps
        self._is_intra = all(each.header.slice_type == SliceKind.I for each in self.segments)
        self._past = past_of(self.sequence.pictures, self.placed.time)
        self._keeps_damaged = self.concealer.mode in KEEPING_DAMAGE and any(each.is_damaged for each in self.segments)
        self._ctb_units = (self._sps.ctb_size // 8) ** 2
        self._order = macroblock_order(self._sps, self._pps)

    def mend(self, sources: Bytes) -> tuple[Stored, Reference] | None:
        """`sources` gets where each macroblock's pixels came from."""
        mode = self.concealer.mode
        extents = self.sequence.decoders.surveyor.extents(self.segments, keeps_damaged=self._keeps_damaged)
        sets_vectors = self.is_collocated and not self._is_intra and mode not in AS_DECODED
        if sets_vectors and sources.size > LARGE and not self._keeps_damaged:
            # A part of one coding tree block is not worth decoding the picture twice.
            extents = [each._replace(sound_units=0, end=each.sound_end) for each in extents]
        sources[:] = self._sources(extents)
        if self.is_collocated and sources.max() > MacroblockSource.REPAIRED:
            self.concealer.note_damage(self.placed.time, is_intra=self._is_intra)
        vectors = self._vectors(sources > MacroblockSource.REPAIRED)
        if not (decoded := self._decode(extents, vectors)):
            return None

        stored = self.sequence.new_picture(self.placed.time, decoded.buffer)
        if self.concealer.is_own_auto and self._keeps_damaged:
            extents = [self._up_to_onset(each, stored, sources) for each in extents]
        if sources.max() > MacroblockSource.REPAIRED:
            self.concealer.conceal(stored, sources, is_intra=self._is_intra)
        elif not self.has_all_bytes:  # what is missing made no difference in the survey, but that is no proof
            sources[-1, -1] = MacroblockSource.DAMAGED

        if sets_vectors and any(each.end > each.sound_end for each in extents):
            # Only by decoding again can libavcodec be rid of the vectors that it read from nonsense.
            if not (decoded := self._decode([each._replace(end=each.sound_end) for each in extents], vectors)):
                return None
            stored.move_to(decoded.buffer)
        return stored, decoded.reference

    def _sources(self, extents: list[Extent]) -> Bytes:
        units = self._ctb_units
        by_order = np.full(self._sps.ctb_count * units, MISSING, np.uint8)
        for segment, sound_end, sound_units, end in extents:
            if self._keeps_damaged and segment.is_damaged:
                by_order[segment.start * units : end * units] = MacroblockSource.DAMAGED
            sound = MacroblockSource.REPAIRED if segment.is_repaired else MacroblockSource.INTACT
            by_order[segment.start * units : sound_end * units + sound_units] = sound
        return np.asarray(by_order[self._order])

    def _up_to_onset(self, extent: Extent, stored: Stored, sources: Bytes) -> Extent:
        """What follows the onset of damage becomes MISSING, and the vectors before it are taken for sound."""
        order = self._order.ravel()
        own = np.flatnonzero((order >= extent.segment.start * self._ctb_units) & (order < extent.end * self._ctb_units))
        own = own[np.argsort(order[own])]
        is_doubtful = sources.take(own) == MacroblockSource.DAMAGED
        doubtful = own[is_doubtful]
        if not len(doubtful):
            return extent
        count = 0
        if self._past:
            count = onset.count_plausible(
                stored.picture, self._past.picture, sound=own[~is_doubtful], doubtful=doubtful
            )
        sources.put(doubtful[count:], MISSING)
        return extent._replace(sound_end=int(order[doubtful[count]]) // self._ctb_units)

    def _vectors(self, hole: Region) -> Vectors | None:
        if self._is_intra:
            return None
        if not self.is_collocated:
            return no_vectors(self._sps)
        return self.concealer.vectors(self.placed.time, self.placed.references.used[0], grown(hole))

    def _decode(self, extents: list[Extent], vectors: Vectors | None) -> Decoded | None:
        """A cut segment runs on into nonsense, which the slices after it overwrite."""
        slices: list[Segment] = []
        position = 0
        for segment, _, _, end in extents:
            if end > segment.start:
                slices += self._made_up(range(position, segment.start), vectors)
                slices.append(segment.as_it_came() if self._keeps_damaged else segment.sound())
                position = end
        slices += self._made_up(range(position, self._sps.ctb_count), vectors)
        return self.sequence.decode(self.placed.time, self.placed.references, slices)

    def _made_up(self, positions: range, vectors: Vectors | None) -> list[Segment]:
        return made_up_slices(self._sps, self._pps, positions, vectors) if positions else []
