"""Reads each picture's slice header, and follows the decoder's reference pictures from the headers alone."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

from receiver.codecs.codec import ABSENT, Format, Header, Prediction, ReferenceSet
from receiver.codecs.coded import CodedPicture, Loss
from receiver.codecs.h265.formats import format_of
from receiver.codecs.h265.refreshes import MAX_REFRESHES, Refresh, covering, refresh_length
from wire.copying import shallow_copy
from wire.errors import InputError
from wire.h265 import nal
from wire.h265.parameter_sets import ParameterSets
from wire.h265.poc import PictureOrder
from wire.h265.pps import Pps
from wire.h265.references import reference_lists, reference_set
from wire.h265.slice_header import SliceHeader, SliceKind


class _Read(NamedTuple):
    picture: CodedPicture
    facts: Header
    named: tuple[int, ...]  # the order counts in its reference picture set
    refresh_length: int | None


class HeaderReader:
    def __init__(self) -> None:
        self._nals: tuple[bytes, ...] = ()
        self._sets = ParameterSets()
        self._pps: Pps | None = None
        self._format: Format | None = None
        self._order = PictureOrder()
        self._held: Mapping[int, int] = {}  # from order count to the picture's number, or ABSENT
        self._refreshes: tuple[Refresh, ...] = ()
        self._discards_rasl = False  # the latest random access picture began a sequence (8.1.3)
        self._read: _Read | None = None

    def copy(self) -> Self:
        twin = shallow_copy(self)
        twin._order = copy.copy(self._order)
        return twin

    def format(self, picture: CodedPicture) -> Format | None:
        if picture.parameter_sets is not self._nals:
            self._nals = picture.parameter_sets
            self._sets = ParameterSets(self._nals)
        pps_id = self._pps.pps_pic_parameter_set_id if self._pps and not picture.is_identified else picture.pps_id
        pps = self._sets.pps.get(pps_id) or next(iter(self._sets.pps.values()), None)
        if pps is None:
            return None
        if pps is not self._pps or self._format is None:
            self._pps = pps
            self._format = None
            self._format = format_of(self._sets.sps[pps.pps_seq_parameter_set_id])
        return self._format

    def read(self, picture: CodedPicture) -> Header | None:
        """A damaged header is never believed, since nothing like frame_num could vouch for it."""
        self._read = None
        if picture.follows_end_of_sequence:
            self._order = PictureOrder()
        header = self._sets.first_header(picture.lead_slices()) if picture.is_identified else None
        if header is None:
            return None
        starts_sequence = self._order.starts_sequence(header)
        if header.nal_unit_type not in nal.LEADING_TYPES:
            self._discards_rasl = starts_sequence and not header.is_idr
        order = self._order.count(header)
        named = reference_set(header, order, self._held)
        kept = () if starts_sequence else named.all
        length = refresh_length(header, picture.sei)
        facts = Header(
            is_keyframe=starts_sequence,
            is_entry=header.slice_type == SliceKind.I or length is not None,
            is_reference=not header.is_never_referred_to,
            is_bidirectional=header.is_reordered,
            order=order,
            resets_order=starts_sequence,
            order_period=header.sps.max_pic_order_cnt_lsb,
            allows_gaps=all(each in self._held for each in named.used),
            starts_refresh=length is not None,
            lacks_field=False,
            qp=header.slice_qp,
            predicts_motion=header.slice_temporal_mvp_enabled_flag,
            reference_set=ReferenceSet(
                short_term=() if starts_sequence else named.before + named.after + named.kept,
                missing=sum(1 for each in kept if each not in self._held),
            ),
            is_output=header.pic_output_flag,
            is_discarded=self._discards_rasl and header.nal_unit_type in nal.RASL_TYPES,
        )
        self._read = _Read(picture=picture, facts=facts, named=kept, refresh_length=length)
        return facts

    def predict(self, number: int, loss: Loss) -> Prediction:
        read = self._read
        # After a keyframe that was lost, the same order counts are those of other pictures.
        if loss.may_hide_keyframe or (read and (read.facts.is_keyframe or read.facts.order in self._held)):
            self._held = {}
            self._refreshes = ()
        if read is None:
            numbers = frozenset(self._held.values())
            return Prediction(numbers | {ABSENT}, numbers, lambda: [ABSENT], refreshed_from=None)
        order = read.facts.order
        before = {each: self._held.get(each, ABSENT) for each in read.named}
        self._held = before | {order: number}
        if read.refresh_length is not None:
            self._refreshes = (*self._refreshes, Refresh(number, order + read.refresh_length))[-MAX_REFRESHES:]
        return Prediction(
            held_before=frozenset(before.values()),
            held_after=frozenset(self._held.values()),
            references=functools.partial(_references, read.picture, self._sets, before, order),
            refreshed_from=covering(self._refreshes, order),
        )

    def sets_used(self, picture: CodedPicture) -> set[bytes]:
        headers = filter(None, (self._sets.glance(each.data) for each in picture.slices))
        return {data for header in headers for data in (header.pps.nal, header.sps.nal)}


def _references(picture: CodedPicture, sets: ParameterSets, held: Mapping[int, int], order: int) -> Iterator[int]:
    """The collocated picture, from whose vectors a slice may predict its own, is in one of its lists too."""
    header: SliceHeader | None = None
    for coded in picture.slices:
        try:
            header = sets.header(coded.data, header)
        except InputError:
            yield ABSENT
            return
        for orders in reference_lists(header, reference_set(header, order, held)):
            yield from (held.get(each, ABSENT) for each in orders)
