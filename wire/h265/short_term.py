"""Short-term reference picture sets (7.3.7, 7.4.8)."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from wire.bits import BitReader, BitWriter
from wire.errors import MalformedError

MAX_REFERENCES = 16  # MaxDpbSize (A.4.2)
MAX_DELTA_POC = 1 << 15


class ShortTermPicture(NamedTuple):
    delta_poc: int  # its order count less the current picture's
    used_by_curr_pic: bool  # otherwise it is only kept for later pictures


class ShortTermSet(NamedTuple):
    negative: tuple[ShortTermPicture, ...] = ()  # nearest first
    positive: tuple[ShortTermPicture, ...] = ()

    @property
    def pictures(self) -> tuple[ShortTermPicture, ...]:
        return self.negative + self.positive


def short_term_set(pictures: Iterable[ShortTermPicture]) -> ShortTermSet:
    """From pictures in any order. The current picture itself is left out."""
    ordered = sorted(pictures, key=lambda each: abs(each.delta_poc))
    return ShortTermSet(
        negative=tuple(each for each in ordered if each.delta_poc < 0),
        positive=tuple(each for each in ordered if each.delta_poc > 0),
    )


def read_short_term_set(reader: BitReader, earlier: Sequence[ShortTermSet], *, in_slice_header: bool) -> ShortTermSet:
    """`earlier` are the SPS's sets before this one, from which it may be predicted."""
    if earlier and reader.flag():  # inter_ref_pic_set_prediction_flag
        back = reader.ue("delta_idx_minus1", len(earlier) - 1) + 1 if in_slice_header else 1
        result = _read_predicted(reader, earlier[-back])
    else:
        negatives = reader.ue("num_negative_pics", MAX_REFERENCES)
        positives = reader.ue("num_positive_pics", MAX_REFERENCES)
        result = ShortTermSet(negative=_read_side(reader, negatives, -1), positive=_read_side(reader, positives, 1))
    if len(result.pictures) > MAX_REFERENCES:
        raise MalformedError("an H.265 reference picture set has too many pictures")
    return result


def _read_side(reader: BitReader, count: int, sign: int) -> tuple[ShortTermPicture, ...]:
    pictures = []
    delta_poc = 0
    for _ in range(count):
        delta_poc += sign * (reader.ue("delta_poc_minus1", MAX_DELTA_POC - 1) + 1)
        pictures.append(ShortTermPicture(delta_poc, reader.flag()))
    return tuple(pictures)


def _read_predicted(reader: BitReader, model: ShortTermSet) -> ShortTermSet:
    """The model's pictures and the picture that it belongs to, all shifted alike (7-61, 7-62)."""
    sign = -1 if reader.flag() else 1
    shift = sign * (reader.ue("abs_delta_rps_minus1", MAX_DELTA_POC - 1) + 1)
    pictures = []
    for delta_poc in (*(each.delta_poc for each in model.pictures), 0):
        is_used = reader.flag()
        if is_used or reader.flag():  # use_delta_flag
            pictures.append(ShortTermPicture(delta_poc + shift, is_used))
    return short_term_set(pictures)


def write_short_term_set(writer: BitWriter, pictures: ShortTermSet, *, could_be_predicted: bool) -> None:
    if could_be_predicted:
        writer.flag(False)
    writer.ue(len(pictures.negative))
    writer.ue(len(pictures.positive))
    for side in (pictures.negative, pictures.positive):
        previous = 0
        for each in side:
            writer.ue(abs(each.delta_poc - previous) - 1)
            writer.flag(each.used_by_curr_pic)
            previous = each.delta_poc
