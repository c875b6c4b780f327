"""What the damage estimate knows of a picture: the inputs of its network. A change here needs new weights."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from receiver.frame import MacroblockSource, count_sources
from receiver.timing.luma_samples import GREY, Blocks, Luma, mean_size, mean_square, sample_of, texture
from receiver.timing.picture import Picture

_USUAL_QP = 28


def _log(value: float) -> float:
    return math.log(value + 0.1) / 4


@dataclass(slots=True)
class Change:
    """Of some macroblocks, since the last reference picture."""

    mean_square: float = 0.0
    mean_size: float = 0.0
    texture: float = 0.0

    @classmethod
    def between(cls, blocks: Blocks, before: Blocks | int) -> Change:
        change = blocks - before
        return cls(mean_square=mean_square(change), mean_size=mean_size(change), texture=texture(blocks))

    @classmethod
    def overall(cls, luma: Luma, before: Luma | None) -> Change:
        return cls.between(luma.overall, before.overall if before else GREY)

    def inputs(self) -> list[float]:
        return [_log(self.mean_square), 2 * _log(self.mean_size), _log(self.texture)]


@dataclass(slots=True)
class Concealment:
    """Of the macroblocks of one picture that are damaged or made up."""

    area: float  # as a share of the picture
    kept: float  # the share of them that was decoded from damaged bytes
    copied: float  # and that was filled without regard to motion
    spatial: float
    inside: Change
    beside: Change  # the intact macroblocks just above and below
    seam: float  # the mean squared step across those borders
    seam_before: float  # and across the same ones in the last reference picture

    @classmethod
    def of(cls, sources: NDArray[np.uint8], luma: Luma, before: Luma | None) -> Concealment:
        counts = count_sources(sources)
        count = max(sum(counts[MacroblockSource.DAMAGED :]), 1)
        is_concealed = sources > MacroblockSource.REPAIRED.value
        inside = sample_of(is_concealed)
        above = sample_of(is_concealed[:-1] != is_concealed[1:])
        addresses = np.concatenate([above, above + sources.shape[1], inside])
        borders = len(above)
        intact = np.arange(borders) + borders * is_concealed.take(above)  # among the addresses
        now = luma.blocks(addresses)
        then = before.blocks(addresses) if before else np.full_like(now, GREY)
        return cls(
            area=count / sources.size,
            kept=counts[MacroblockSource.DAMAGED] / count,
            copied=counts[MacroblockSource.SLICE_COPY] / count,
            spatial=counts[MacroblockSource.SPATIAL] / count,
            inside=Change.between(now[2 * borders :], then[2 * borders :]),
            beside=Change.between(now.take(intact, axis=0), then.take(intact, axis=0)),
            seam=_step_across(now, borders),
            seam_before=_step_across(then if before else now, borders),
        )

    def inputs(self) -> list[float]:
        shares = [self.area, math.log(self.area + 0.002) / 4, self.kept, self.copied, self.spatial]
        seams = [_log(self.seam), 4 * (_log(self.seam + 4) - _log(self.seam_before + 4))]
        return [*shares, *self.inside.inputs(), *self.beside.inputs(), *seams]


def _step_across(blocks: Blocks, borders: int) -> float:
    """The blocks begin with those above each border, and go on with those below."""
    return mean_square(blocks[:borders, -8:] - blocks[borders : 2 * borders, :8])


NO_CONCEALMENT = Concealment(
    area=0.0, kept=0.0, copied=0.0, spatial=0.0, inside=Change(), beside=Change(), seam=0.0, seam_before=0.0
)


def _coding_inputs(picture: Picture | None, area: float) -> list[float]:
    """Bytes at a known quantiser say how much of the scene motion does not predict. `area` is what they code."""
    if picture is None or (header := picture.header) is None:
        return [0.0] * 6
    layout = picture.format.layout
    size = picture.coded.size
    per_macroblock = size / (layout.rows * layout.columns * max(area, 0.05))
    flags = (header.is_entry, header.is_bidirectional, header.is_reference, picture.coded.flawed)
    return [2 * _log(per_macroblock), (header.qp - _USUAL_QP) / 8, *map(float, flags)]


@dataclass(slots=True, kw_only=True)
class Clues:
    """For a picture that was decoded, for a stand-in that is shown, or for the lost references before a picture."""

    picture: Picture  # or the one that follows the loss
    before: Picture | None  # the last reference picture; None if decoding began with nothing
    scene: Change
    earlier_scene: Change | None  # that of the picture before, if it was measured
    concealment: Concealment
    inherits_damage: bool
    refresh_period: int  # pictures; 0 without intra refresh
    since_refresh: int  # pictures since the last one began
    since_harm: int  # pictures since the last that was lost or concealed
    lost: int = 0  # for a loss, the reference pictures; for a stand-in, which of them it is
    is_stand_in: bool = False
    took_keyframe: bool = False

    @property
    def area(self) -> float:
        """The share of the picture that is newly harmed."""
        return 1.0 if self.lost else self.concealment.area

    def inputs(self) -> list[float]:
        header, layout = self.picture.header, self.picture.format.layout
        period = self.refresh_period
        flags = (
            self.lost > 0,
            self.is_stand_in,
            self.took_keyframe,
            self.inherits_damage,
            self.before is None,
            self.earlier_scene is None,
            self.concealment.area > 0,
            self.picture.format.may_reorder,
            header is not None and header.is_keyframe,
            header is not None and header.reference_set is not None,
            header is not None and header.predicts_motion,
            period > 0 and self.since_harm > self.since_refresh,
        )
        return [
            *map(float, flags),
            math.log1p(min(self.lost, 30)),
            math.log1p(min(self.picture.loss.at_most / self.lost, 30)) if self.lost else 0.0,
            math.log1p(min(self.since_harm, 40)) / 2,
            math.log(min(layout.rows * layout.columns, 1000) / 200),
            min(12 / period, 2) if period else 0.0,
            min(self.since_refresh / period, 1) if period else 0.0,
            *self.scene.inputs(),
            *(self.earlier_scene or self.scene).inputs()[:2],
            *self.concealment.inputs(),
            *_coding_inputs(self.picture, 1 - self.concealment.area),
            *_coding_inputs(self.before, 1.0),
        ]
