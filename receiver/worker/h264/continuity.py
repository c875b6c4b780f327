"""Works out what was lost between two pictures, from frame_num (7.4.3) and the counts that the daemon keeps."""

from __future__ import annotations

from typing import NamedTuple

from receiver.codecs.coded import CodedPicture, Place
from receiver.sandbox.messages import MAX_STAND_INS
from receiver.timing.cadence import LONG_RUN
from wire.h264.slice_header import SliceHeader

_SETTLED = 4  # pictures; a stream that has others than references shows one among so many


class Loss(NamedTuple):
    pictures: int = 0
    frame_nums: tuple[int, ...] = ()  # of the last few reference pictures among them
    took_idr: bool = False  # the first of `frame_nums` is then the IDR picture's


class Continuity:
    def __init__(self) -> None:
        self.place: Place | None = None  # of the last picture decoded
        self.next_frame_num = 0
        self._decoded = 0
        self._only_references = True

    def bounds(self, picture: CodedPicture) -> tuple[int, int]:
        """How many pictures were lost before this one: by the clock, and at most."""
        if self.place is None:
            return 0, 0
        return picture.place.by_clock - self.place.by_clock - 1, picture.place.at_most - self.place.at_most - 1

    def loss(self, picture: CodedPicture, header: SliceHeader) -> Loss:
        by_clock, at_most = self.bounds(picture)
        sps, frame_num = header.sps, header.frame_num
        if not at_most or not self.place or (picture.timestamp is None and sps.gaps_in_frame_num_value_allowed_flag):
            return Loss()
        if not self._decoded:  # a new worker has only the place from the one before
            return Loss(by_clock)
        if header.idr:
            return Loss(by_clock, tuple(range(self.next_frame_num, self.next_frame_num + min(by_clock, MAX_STAND_INS))))
        period, timed = sps.max_frame_num, picture.place.untimed == self.place.untimed
        all_references = self._only_references and (self._decoded >= _SETTLED or sps.pic_order_cnt_type == 2)
        gap = (frame_num - self.next_frame_num) % period
        if not timed:
            took_idr = 0 < frame_num < gap and frame_num <= at_most
        elif (all_references and (by_clock - gap) % period == 0) or not 0 < frame_num <= by_clock:
            took_idr = False
        else:
            whole_groups = not gap and by_clock >= LONG_RUN  # frame_num only seems to go on
            took_idr = gap > by_clock or whole_groups or (all_references and (gap > 0 or frame_num == by_clock))
        if took_idr:
            return Loss(max(by_clock, frame_num), (0, *range(max(frame_num - MAX_STAND_INS + 1, 1), frame_num)), True)
        if gap > at_most:
            return Loss(by_clock)
        # Where every picture is a reference, frame_num is a better witness than a clock that may pause.
        pictures = gap + period * max(round((by_clock - gap) / period), 0) if all_references else max(gap, by_clock)
        made = min(pictures if all_references else gap, MAX_STAND_INS)
        return Loss(min(pictures, at_most), tuple(range(frame_num - made, frame_num)))

    def advance(self, picture: CodedPicture, header: SliceHeader) -> None:
        self.place, self._decoded = picture.place, self._decoded + 1
        self.next_frame_num = 1 if header.has_mmco5 else header.frame_num + bool(header.nal_ref_idc)
        self._only_references &= bool(header.nal_ref_idc) or not picture.is_identified
