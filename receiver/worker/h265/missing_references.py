"""Stands in for pictures that never came: as references for the decoder, and as frames."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from receiver.sandbox.messages import MAX_STAND_INS
from receiver.settings import Conceal
from receiver.worker.conceal.arrays import Bytes
from receiver.worker.conceal.stretch import MISSING
from receiver.worker.h265.concealer import MOVING, Concealer
from receiver.worker.h265.recent import Stored
from receiver.worker.h265.sequence import Sequence
from receiver.worker.h265.timeline import Placed
from wire.h265.pps import Pps
from wire.h265.references import ReferenceSet
from wire.h265.short_term import MAX_DELTA_POC
from wire.h265.synthetic.slices import made_up_slices, no_vectors


class StandIn(NamedTuple):
    picture: Stored
    sources: Bytes


@dataclass(kw_only=True)
class MissingReferences:
    sequence: Sequence
    concealer: Concealer
    placed: Placed  # the picture that came
    pps: Pps

    def fill(self) -> list[StandIn]:
        """Returns those that may be shown in place of lost pictures, in display order."""
        sequence, placed = self.sequence, self.placed
        moves = self.concealer.mode in MOVING and bool(sequence.pictures)
        concealed = placed.lost[-MAX_STAND_INS:] if moves else ()
        wanted = {*placed.references.used, *(each for each in placed.lost if each in placed.references.all)}
        missing = wanted - sequence.references.keys()
        copier = replace(self.concealer, mode=Conceal.SLICE_COPY)
        shown = []
        for time in sorted(missing.union(concealed)):
            concealer = self.concealer if time in concealed else copier
            if time != placed.lost_keyframe:
                concealer.note_damage(time)
            picture = sequence.new_picture(time)
            sources = np.full((sequence.layout.rows, sequence.layout.columns), MISSING, np.uint8)
            concealer.conceal(picture, sources, is_intra=False)
            if time in missing:
                self._decode(picture, concealer)
            if time in concealed:
                sequence.add(picture)
                shown.append(StandIn(picture, sources))
        return shown

    def _decode(self, picture: Stored, concealer: Concealer) -> None:
        """Later pictures predict their vectors from a stand-in's, and find none in an intra picture."""
        sequence = self.sequence
        earlier = max((each for each in sequence.references if 0 < picture.time - each < MAX_DELTA_POC), default=None)
        references = ReferenceSet(kept=tuple(sequence.references))
        vectors = None
        if earlier is not None and picture.time != self.placed.lost_keyframe:
            references = references._replace(before=(earlier,))
            vectors = no_vectors(sequence.sps)
            if sequence.sps.sps_temporal_mvp_enabled_flag:
                vectors = concealer.vectors(picture.time, earlier, np.ones(vectors.shape[:2], np.bool_))
        slices = made_up_slices(sequence.sps, self.pps, range(sequence.sps.ctb_count), vectors)
        if decoded := sequence.decode(picture.time, references, slices):
            picture.move_to(decoded.buffer)
            sequence.references[picture.time] = decoded.reference
