"""Restores a damaged slice header from the picture's other slices and the pictures before, or rejects it.

A wrong header can ruin more than its slice: it can drop references or start a picture that was never sent. Each
reading has a cost in flipped bits: those that it needs flipped, and a price for each field that is not as expected.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from receiver.packets.packet import bits_apart, flipped
from wire.bits import BitReader, BitWriter
from wire.copying import shallow_copy
from wire.errors import InputError
from wire.h264.parameter_sets import ParameterSets
from wire.h264.slice_header import SliceHeader
from wire.h264.slice_writer import write_fields_before_qp, write_slice_header

HABITS = 24  # headers remembered
MAX_READINGS = 4  # left for the parser to choose from
MAX_CREDIT = 5.0  # in flipped bits: the most that parsing well can make up for
_MAX_COST = 18.0
_USUAL, _VARIED, _UNHEARD_OF = 0.0, 0.4, 1.3
_FLIPPABLE_BITS = 96
_HABIT_FIELDS = (
    "pic_parameter_set_id",
    "direct_spatial_mv_pred_flag",
    "num_ref_idx_l0_active_minus1",
    "num_ref_idx_l1_active_minus1",
    "ref_pic_list_modification_l0",
    "ref_pic_list_modification_l1",
    "pred_weight_table",
    "cabac_init_idc",
    "slice_qp_delta",
    "disable_deblocking_filter_idc",
    "slice_alpha_c0_offset_div2",
    "slice_beta_offset_div2",
    "slice_type",
    "nal_ref_idc",
)
_HABITS = operator.attrgetter(*_HABIT_FIELDS)
_EACH_HABIT = tuple(map(operator.attrgetter, _HABIT_FIELDS))
_MARKING = operator.attrgetter("memory_management", "long_term_reference_flag")


class Reading(NamedTuple):
    cost: float
    data: bytes
    header: SliceHeader


class Expectation(NamedTuple):
    sibling: SliceHeader | None  # of another slice of the picture
    first_mb: int | None  # where the slice before it ends, if that is known
    taken: frozenset[int]  # where other slices start
    likely_lost: int  # pictures since the last
    at_most_lost: int


class HeaderRestorer:
    def __init__(self) -> None:
        self._recent: deque[SliceHeader] = deque(maxlen=HABITS)  # one for each picture
        self.qp_varies = False  # among the slices of a picture, so a sibling says little about it

    def copy(self) -> HeaderRestorer:
        twin = shallow_copy(self)
        twin._recent = self._recent.copy()
        return twin

    def remember(self, header: SliceHeader) -> None:
        self._recent.append(header)

    def readings(self, data: bytes, sets: ParameterSets, expected: Expectation, thorough: bool = True) -> list[Reading]:
        """The likeliest first. Each holds the slice with that header written over the one that came."""
        as_it_came = self._read(data, data, sets, expected)
        if not thorough or (as_it_came and self._is_beyond_doubt(as_it_came, expected.sibling)):
            return [as_it_came] if as_it_came else []
        variants = list(self._from_templates(data, expected))
        if not as_it_came or as_it_came.cost >= 1:
            bits = min(as_it_came.header.data_bit + 8 if as_it_came else _FLIPPABLE_BITS, 8 * len(data))
            variants += [flipped(data, (bit,)) for bit in range(1, bits)]
        found = (self._read(each, data, sets, expected) for each in dict.fromkeys(variants) if each != data)
        ranked = sorted(filter(None, [as_it_came, *found]), key=lambda each: each.cost)[:MAX_READINGS]
        return [each for each in ranked if each.cost < ranked[0].cost + MAX_CREDIT]

    def _is_beyond_doubt(self, reading: Reading, sibling: SliceHeader | None) -> bool:
        if not (self.qp_varies and sibling and reading.cost == _VARIED / 2):
            return reading.cost == 0
        return reading.header.slice_qp_delta != sibling.slice_qp_delta

    def _read(self, variant: bytes, data: bytes, sets: ParameterSets, expected: Expectation) -> Reading | None:
        try:
            header = sets.header(variant)
        except InputError:
            return None
        cost = bits_apart(int.from_bytes(variant[:64]), int.from_bytes(data[:64])) + self._surprise(header, expected)
        return Reading(cost, variant, header) if cost < _MAX_COST else None

    def _surprise(self, header: SliceHeader, expected: Expectation) -> float:
        sibling, first = expected.sibling, header.first_mb_in_slice
        if first in expected.taken or header.redundant_pic_cnt or (header.idr and header.frame_num):
            return math.inf
        cost = 0.0 if expected.first_mb in (None, first) else 3.0 if header.pps.num_slice_groups_minus1 else 12.0
        if sibling:
            if (header.picture_key, _MARKING(header), header.sps) != (
                sibling.picture_key,
                _MARKING(sibling),
                sibling.sps,
            ):
                return math.inf
        else:
            cost += self._order_surprise(header, expected)
        alike = [each for each in self._recent if each.idr == header.idr]
        template = sibling or next((each for each in reversed(alike) if each.slice_type == header.slice_type), None)
        usual = _HABITS(template) if template else itertools.repeat(None)
        for habit, value, one in zip(_EACH_HABIT, _HABITS(header), usual, strict=False):
            if value != one and self._recent:
                seen = list(map(habit, alike if len(alike) > 2 else self._recent))
                constant = len(seen) > 2 and seen.count(seen[0]) == len(seen)
                if not constant:
                    cost += _VARIED / 2
                elif value != seen[0]:
                    cost += _UNHEARD_OF
        return cost

    def _next_frame_num(self) -> int:
        return self._recent[-1].next_frame_num

    def _order_steps(self) -> list[int]:
        pairs = itertools.pairwise(self._recent)
        return [b.pic_order_cnt_lsb - a.pic_order_cnt_lsb for a, b in pairs if not b.idr][::-1] or [2]

    def _order_surprise(self, header: SliceHeader, expected: Expectation) -> float:
        """For a picture of which no header is sound: how well it follows the last."""
        if header.idr or not self._recent:
            return _UNHEARD_OF if header.long_term_reference_flag else _USUAL
        last = self._recent[-1]
        sps = header.sps
        lost = (header.frame_num - self._next_frame_num()) % sps.max_frame_num
        if lost > expected.at_most_lost and not 0 < header.frame_num <= expected.at_most_lost:
            return math.inf
        cost = _USUAL if lost == expected.likely_lost else _VARIED * 2
        if header.memory_management and all(each.memory_management is None for each in self._recent):
            cost += 2 * _UNHEARD_OF
        if sps.pic_order_cnt_type == 0:
            period = sps.max_pic_order_cnt_lsb
            step = header.pic_order_cnt_lsb - last.pic_order_cnt_lsb
            steps = {each % period for each in self._order_steps()}
            if all((step - (lost + 1) * each) % period for each in steps):
                cost += _UNHEARD_OF if len(steps) == 1 and len(self._recent) > 4 else _VARIED
        return cost

    def _templates(self, expected: Expectation) -> Iterator[SliceHeader]:
        if expected.sibling:
            yield expected.sibling
            return
        for header in {(each.idr, each.slice_type, each.nal_ref_idc): each for each in self._recent}.values():
            if header.idr:
                for idr_pic_id in {header.idr_pic_id, header.idr_pic_id ^ 1, (header.idr_pic_id + 1) % 65536}:
                    yield replace(header, idr_pic_id=idr_pic_id)
                continue
            frame_num = (self._next_frame_num() + expected.likely_lost) % header.sps.max_frame_num
            for step in list(dict.fromkeys(self._order_steps()))[:3]:
                order = self._recent[-1].pic_order_cnt_lsb + step * (expected.likely_lost + 1)
                yield replace(header, frame_num=frame_num, pic_order_cnt_lsb=order % header.sps.max_pic_order_cnt_lsb)

    def _from_templates(self, data: bytes, expected: Expectation) -> Iterator[bytes]:
        firsts = {expected.first_mb if expected.first_mb is not None else 0}
        with contextlib.suppress(InputError):
            firsts.add(BitReader(data[1:8]).ue("first_mb_in_slice"))
        for template, first in itertools.product(self._templates(expected), firsts):
            header = replace(template, first_mb_in_slice=first)
            yield _written_over(data, header)
            with contextlib.suppress(InputError):
                yield _written_over(data, replace(header, slice_qp_delta=_own_qp_delta(data, header)))


def _own_qp_delta(data: bytes, header: SliceHeader) -> int:
    """It often differs from slice to slice, so it is also taken from where this header would have it."""
    writer = BitWriter()
    reader = BitReader(data[:64])
    writer.u(8, 0)
    writer.ue(header.first_mb_in_slice)
    write_fields_before_qp(writer, header)
    reader.u(writer.position)
    return reader.se("slice_qp_delta", -51, 51)


def _written_over(data: bytes, header: SliceHeader) -> bytes:
    writer = BitWriter()
    write_slice_header(writer, header)
    spare = -writer.position % 8
    size = (writer.position + spare) // 8
    if size > len(data):
        return data
    writer.u(spare, (0xFF if header.pps.entropy_coding_mode_flag else data[size - 1]) & (1 << spare) - 1)
    return writer.to_bytes() + data[size:]
