"""Reads each picture's slice header, and follows the decoder's reference pictures from the headers alone."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Self

from receiver.codecs.codec import ABSENT, Format, Header, Prediction
from receiver.codecs.coded import CodedPicture, Loss
from receiver.codecs.h264.formats import format_of
from receiver.codecs.h264.refreshes import Refreshes, recovery_frames
from wire.copying import copy_of_fields, shallow_copy
from wire.errors import InputError
from wire.h264 import dpb
from wire.h264.parameter_sets import ParameterSets
from wire.h264.poc import PictureOrder
from wire.h264.pps import Pps
from wire.h264.slice_groups import check_supported
from wire.h264.slice_header import SliceHeader, SliceKind

_LEFT_OUT = -2  # the key of a frame that the sender passed over on purpose, and so does not predict from (8.2.5.2)
_ALL_I_SLICES = 7  # slice_type


class HeaderReader:
    def __init__(self) -> None:
        self._nals: tuple[bytes, ...] = ()
        self._sets = ParameterSets()
        self._pps: Pps | None = None
        self._format: Format | None = None
        self._order = PictureOrder()
        self._next_frame_num: int | None = None
        self._frames: dpb.Frames = ()
        self._held: frozenset[int] = frozenset()  # their keys
        self._refreshes = Refreshes()
        self._replaces_long_term = False  # this sender has put one long-term frame in another's place
        self._read: tuple[CodedPicture, SliceHeader, Header] | None = None

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin._order = copy_of_fields(self._order)
        return twin

    def format(self, picture: CodedPicture) -> Format | None:
        if picture.parameter_sets is not self._nals:
            self._nals = picture.parameter_sets
            self._sets = ParameterSets(self._nals)
        pps_id = self._pps.pic_parameter_set_id if self._pps and not picture.is_identified else picture.pps_id
        pps = self._sets.pps.get(pps_id) or next(iter(self._sets.pps.values()), None)
        if pps is None:
            return None
        if pps is not self._pps or self._format is None:
            self._pps = pps
            self._format = None
            sps = self._sets.sps[pps.seq_parameter_set_id]
            check_supported(sps, pps)
            self._format = format_of(sps)
        return self._format

    def read(self, picture: CodedPicture) -> Header | None:
        self._read = None
        if (header := self._sets.first_header(picture.lead_slices())) is None:
            return None
        sps = header.sps
        gap = 0
        if self._next_frame_num is not None and not header.idr:
            gap = (header.frame_num - self._next_frame_num) % sps.max_frame_num
        if gap and not picture.is_identified:
            return None
        is_lone_field = header.field_pic_flag and not picture.second_field
        starts_refresh = bool(picture.sei) and recovery_frames(picture.sei) is not None
        facts = Header(
            is_keyframe=header.idr,
            is_entry=header.intra or starts_refresh,
            is_reference=header.nal_ref_idc > 0,
            is_bidirectional=header.kind is SliceKind.B,
            order=self._order.count(header),
            resets_order=header.idr or header.has_mmco5,
            order_period=sps.max_pic_order_cnt_lsb if sps.pic_order_cnt_type == 0 else 0,
            frame_num=header.frame_num,
            frame_num_gap=gap,
            frame_num_period=sps.max_frame_num,
            allows_gaps=sps.gaps_in_frame_num_value_allowed_flag,
            starts_refresh=starts_refresh,
            lacks_field=is_lone_field and bool(picture.lost_before or picture.open_ended),
            qp=header.qp,
        )
        self._read = picture, header, facts
        return facts

    def predict(self, number: int, loss: Loss) -> Prediction:
        if loss.restarts:
            self._replaces_long_term = False
        if self._read is None:
            return Prediction(self._held | {ABSENT}, self._held, lambda: [ABSENT], refreshed_from=None)
        picture, header, facts = self._read
        before = self._after_loss(header, facts.frame_num_gap, loss)
        held_before = self._held if before is self._frames else frozenset(each.key for each in before)
        self._frames = before
        self._mark(header, number, facts.order)
        if picture.second_field:
            with contextlib.suppress(InputError):
                second = self._sets.header(picture.slices[picture.second_field].data)
                self._mark(second, number, self._order.count(second))
        self._held = frozenset(each.key for each in self._frames)
        self._refreshes = self._refreshes.after(number, facts, picture.sei)
        return Prediction(
            held_before=held_before,
            held_after=self._held,
            references=functools.partial(_references, picture, self._sets, before, facts.order),
            refreshed_from=self._refreshes.covering(facts.order),
        )

    def _after_loss(self, header: SliceHeader, gap: int, loss: Loss) -> dpb.Frames:
        sps = header.sps
        if header.idr:
            return ()
        is_unknown = self._next_frame_num is None or loss.may_hide_keyframe
        # A lost picture's marking is lost with it.
        if is_unknown or (loss.took_references and self._replaces_long_term):
            return dpb.with_gap((), sps, header.frame_num, sps.max_frame_num)
        if not gap:
            return self._frames
        return dpb.with_gap(self._frames, sps, header.frame_num, gap, ABSENT if loss.took_references else _LEFT_OUT)

    def _mark(self, header: SliceHeader, number: int, order: int) -> None:
        before = self._frames
        self._frames = dpb.marked(before, header, number, order)
        self._next_frame_num = header.next_frame_num
        if header.memory_management:
            taken = {each.long_term_idx: each.key for each in before if each.long_term_idx is not None}
            for each in self._frames:
                if each.long_term_idx is not None and taken.get(each.long_term_idx, each.key) != each.key:
                    self._replaces_long_term = True

    def sets_used(self, picture: CodedPicture) -> set[bytes]:
        used = set()
        for each in picture.slices:
            if identity := self._sets.identify(each.data):
                used |= {identity.pps.nal, self._sets.sps[identity.pps.seq_parameter_set_id].nal}
        return used


def _references(picture: CodedPicture, sets: ParameterSets, frames: dpb.Frames, order: int) -> Iterator[int]:
    """Where the lists cannot be worked out, every frame counts."""
    has_unknown_orders = any(each.key < 0 for each in frames)
    for coded in picture.slices:
        try:
            header = sets.header(coded.data)
        except InputError:
            yield ABSENT
            return
        if header.slice_type == _ALL_I_SLICES and not header.field_pic_flag:
            return
        if header.intra:
            continue
        if header.field_pic_flag or (header.kind is SliceKind.B and has_unknown_orders):
            yield from (each.key for each in frames if each.key != _LEFT_OUT)
            continue
        for first, *others in filter(None, dpb.reference_lists(frames, header, order)):
            yield first.key
            yield from (each.key for each in others if each.key != _LEFT_OUT)
