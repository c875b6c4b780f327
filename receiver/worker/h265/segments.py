"""A picture's slice segments as they arrived: those that can be decoded, in order, with what is known of each."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.codecs.coded import CodedPicture, CodedSlice
from wire.bits import escape, unescape
from wire.errors import InputError
from wire.h265.parameter_sets import ParameterSets
from wire.h265.slice_header import SliceHeader
from wire.h265.synthetic.slices import Segment

# libavcodec strips trailing zeros, and then reads on past the end, into whatever lies there.
_TAIL = bytes(16) + b"\x80" + bytes(8)
LOW_PADDING = b""
HIGH_PADDING = b"\xff" * 4


@dataclass(slots=True, kw_only=True)
class Arrived:
    header: SliceHeader
    start: int  # its first coding tree block's position in the scan
    data: bytes  # what follows the header, escaped
    sound_bytes: int  # of `data`, before the first damaged packet
    sure_bytes: int  # of `data`, those in its first packet; see `CodedPicture.needs_proof`
    is_whole: bool  # no byte is missing or damaged
    is_repaired: bool
    has_sound_header: bool

    @property
    def is_damaged(self) -> bool:
        return self.sound_bytes < len(self.data) or not self.has_sound_header

    def sound(self, padding: bytes = LOW_PADDING) -> Segment:
        return self._padded(self.data[: self.sound_bytes], padding)

    def as_it_came(self) -> Segment:
        return self._padded(self.data, LOW_PADDING)

    def _padded(self, data: bytes, padding: bytes) -> Segment:
        """Escaping anew also undoes any start code that flipped bits have made."""
        return Segment(self.header, data if self.is_whole else escape(unescape(data) + padding + _TAIL))


def read_segments(picture: CodedPicture, sets: ParameterSets, *, keeps_damaged: bool) -> list[Arrived]:
    """Those of the same picture as the first intact header. A dependent segment needs all of the one before it."""
    found: list[Arrived] = []
    previous: Arrived | None = None
    for coded in picture.slices:
        previous = _read(coded, sets, previous)
        if previous and (keeps_damaged or previous.has_sound_header):
            found.append(previous)
    if len(found) <= 1:
        return found
    found.sort(key=lambda each: not each.has_sound_header)
    by_start = {each.start: each for each in reversed(found) if _is_same_picture(each.header, found[0].header)}
    return [by_start[start] for start in sorted(by_start)]


def _read(coded: CodedSlice, sets: ParameterSets, previous: Arrived | None) -> Arrived | None:
    try:
        header = sets.header(coded.data, previous.header if previous else None)
    except InputError:
        return None
    offset = _escaped_offset(coded.data, header.data_offset)
    sound_end = min((span.start for span in coded.spans), default=len(coded.data))
    start = header.pps.scan_position(header.slice_segment_address) if header.slice_segment_address else 0
    follows_gap = coded.after_gap or previous is None or not previous.is_whole or previous.start >= start
    if header.dependent_slice_segment_flag and follows_gap:
        return None
    return Arrived(
        header=header,
        start=start,
        data=coded.data[offset:],
        sound_bytes=max(sound_end - offset, 0),
        sure_bytes=max(coded.sure_bytes - offset, 0),
        is_whole=coded.complete and not coded.spans,
        is_repaired=coded.repaired,
        has_sound_header=sound_end >= offset,
    )


def _escaped_offset(data: bytes, offset: int) -> int:
    escaped = offset
    while (longer := offset + data.count(b"\0\0\3", 0, escaped)) != escaped:
        escaped = longer
    return escaped


def _is_same_picture(one: SliceHeader, other: SliceHeader) -> bool:
    return (
        one.pps is other.pps
        and one.nal_unit_type == other.nal_unit_type
        and one.slice_pic_order_cnt_lsb == other.slice_pic_order_cnt_lsb
        and one.short_term_ref_pic_set == other.short_term_ref_pic_set
        and one.long_term_pictures == other.long_term_pictures
    )
