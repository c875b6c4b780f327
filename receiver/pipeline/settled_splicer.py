"""Makes one stream that any player decodes, of the sender's pictures and of mended frames that are encoded again.

It decides for a group at a time: the fewest frames that are consecutive both in decoding and in display order. Without
B pictures that is one frame. A group is copied if all of it is sound and the decoder has its references, that is if:
- the group before was copied, or
- it opens with a keyframe, or
- it opens with a recovery point, of which or before which a keyframe can be made.
Any other group is encoded.
"""

from __future__ import annotations

import functools
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from receiver.codecs.copying import Bitstream, Copier, copier_for
from receiver.frame import Frame, is_blank, is_damaged, orientation_of
from receiver.outputs.encoder import StretchEncoder
from receiver.outputs.group import Outputs
from receiver.outputs.sink import AccessUnit
from receiver.outputs.timeline import Timeline
from receiver.pipeline.lazy_decoding import with_pixels
from receiver.timing.decoded import Buffer, Decoded
from receiver.timing.picture import Picture

MAX_GROUP_FRAMES = 64  # encoders stop at 16 B pictures in a row
MAX_CANDIDATES = 1024  # far more than a worker and the display hold; older ones will have no frame


@dataclass(slots=True, kw_only=True)
class _Candidate:
    """A picture whose frame is still to come, or whose group is not complete."""

    picture: Picture
    is_sound: bool  # it can be copied, as far as is known yet
    needs_keyframe: bool  # an output is waiting for one
    is_shown: bool = False

    @property
    def is_keyframe(self) -> bool:
        return bool(self.picture.header and self.picture.header.is_keyframe)

    @property
    def is_recovery_point(self) -> bool:
        return bool(self.picture.header and self.picture.header.starts_refresh)


class _Shown(NamedTuple):
    frame: Frame
    candidate: _Candidate
    buffer: Buffer | None  # of a blank frame, which may yet get its pixels


class Splicer:
    def __init__(self, timeline: Timeline, outputs: Outputs, counts: dict[str, int]) -> None:
        self.skips_damage = False  # until the first exact frame; for a start in the middle of a refresh
        self.first_index = 0  # of its first frame, among the shown ones
        self._copier_for = functools.cache(copier_for)  # a source may change its codec
        self._timeline = timeline
        self._outputs = outputs
        self._counts = counts
        self._candidates: deque[_Candidate] = deque()  # in decoding order
        self._group: list[_Shown] = []  # in display order
        self._is_copying = False
        self._latest: Picture | None = None  # of the frames so far
        self._encoder: StretchEncoder | None = None
        self._held: Frame | None = None  # the last frame to be encoded, which may yet become a stand-in
        self._held_picture: Picture | None = None

    def _copier(self, picture: Picture) -> Copier:
        return self._copier_for(picture.format.codec)

    @property
    def needs_pixels(self) -> bool:
        """Whether any frame that is still to come may have to be encoded."""
        is_copying = self._is_copying
        for each in self._candidates:
            is_copying = each.is_sound and (each.is_keyframe or (is_copying and not each.needs_keyframe))
            if not is_copying:
                return True
        return len(self._group) > MAX_GROUP_FRAMES // 2

    @property
    def expects_keyframe(self) -> bool:
        """One is on its way to the outputs, or the encoder will soon make one."""
        return not self._is_copying or any(each.is_keyframe or each.needs_keyframe for each in self._candidates)

    @property
    def has_open_group(self) -> bool:
        return bool(self._group)

    def expect(self, picture: Picture, needs_keyframe: bool) -> None:
        """In decoding order, before its frame."""
        coded = picture.coded
        is_sound = coded.is_identified and coded.is_whole and self._copier(picture).can_copy(coded)
        self._candidates.append(_Candidate(picture=picture, is_sound=is_sound, needs_keyframe=needs_keyframe))
        if len(self._candidates) > MAX_CANDIDATES:
            self._encode_group()
            self._is_copying = False
            self._candidates.popleft()

    def add(self, frame: Frame, decoded: Decoded | None) -> None:
        """In display order. A frame that stands for a lost picture was not decoded."""
        picture = decoded.picture if decoded else None
        candidate = next((each for each in self._candidates if each.picture is picture), None)
        self._latest = picture or self._latest
        if decoded is None or candidate is None:
            if not is_blank(frame):
                self._encode_group()
                self._encode(frame, None)
            return
        if candidate.is_keyframe:  # whatever came before it and has had no frame will have none
            leading = [each for each in self._group if each.candidate.picture.number > candidate.picture.number]
            self._group = [each for each in self._group if each.candidate.picture.number < candidate.picture.number]
            self._encode_group()
            self._group = leading  # H.265 may show pictures before the keyframe that they are predicted from
            while self._candidates[0] is not candidate:
                self._candidates.popleft()
        candidate.is_shown = True
        candidate.is_sound &= decoded.pixels.is_exact and (not decoded.inherits_damage or _follows_on(decoded.picture))
        buffer = decoded.pixels.buffer if is_blank(frame) else None
        self._group.append(_Shown(frame, candidate, buffer))
        if not self._close_group() and not buffer:
            self._group[-1] = _Shown(frame.detached(), candidate, None)

    def flush(self) -> None:
        self._encode_group()
        self._end_stretch()

    def _close_group(self) -> bool:
        last = max(shown.candidate.picture.number for shown in self._group)
        members = [each for each in self._candidates if each.picture.number <= last]
        if not all(each.is_shown for each in members) and len(self._group) < MAX_GROUP_FRAMES:
            return False
        for _ in members:
            self._candidates.popleft()
        is_sound = len(members) == len(self._group) and all(each.is_sound for each in members)
        if not (is_sound and self._copy_group(members)):
            self._encode_group()
        return True

    def _copy_group(self, members: list[_Candidate]) -> bool:
        first = members[0]
        if first.is_keyframe or (self._is_copying and not first.needs_keyframe):
            self._copy(members, first.is_keyframe)
            return True
        is_only_reference = len(first.picture.prediction.held_after) == 1
        coded = [each.picture.coded for each in members]
        if (first.is_recovery_point or is_only_reference) and self._copier(first.picture).resume_at_intra(coded):
            *leading, intra = self._group
            self._group = leading
            self._encode_group()
            self._group = [intra]
            self._copy([first], is_keyframe=True)
            return True
        if first.is_recovery_point and self._write_stand_in(members):
            self._copy(members, is_keyframe=False)
            return True
        return False

    def _write_stand_in(self, members: list[_Candidate]) -> bool:
        coded = [each.picture.coded for each in members]
        held = self._held
        copier = self._copier(members[0].picture)
        if not held or not (encoding := copier.stand_in_encoding(coded)):
            return False
        encoded = copier.from_encoder(bytes(StretchEncoder(held, encoding).encode(held)))
        replaced = self._held_picture.coded if self._held_picture else None
        if not (stand_in := copier.resume_after(encoded, replaced, coded)):
            return False
        self._held = None
        self._write_frame(held, stand_in, is_keyframe=True)
        return True

    def _copy(self, members: list[_Candidate], is_keyframe: bool) -> None:
        self._end_stretch()
        self._is_copying = True
        self.skips_damage = False
        frame = self._group[-1].frame
        format = members[0].picture.format
        copier = self._copier(members[0].picture)
        # By order count, since a live stream's first B pictures may have been shown out of turn.
        in_display_order = sorted(members, key=_order)
        frames = {each.picture.number: shown.frame for each, shown in zip(in_display_order, self._group, strict=True)}
        shown_at = {number: self._timeline.show(each.time) for number, each in frames.items()}
        self._group = []
        times = [shown_at[each.picture.number] for each in members]
        decode_times = self._timeline.decode_times(times, 1 / float(frame.rate), format.least_reorder_depth)
        for member, time, decode_time in zip(members, times, decode_times, strict=True):
            is_first_keyframe = is_keyframe and member is members[0]
            unit = AccessUnit(
                codec=format.codec,
                bitstream=copier.copy(member.picture.coded, is_first_keyframe or member.is_recovery_point),
                time=time,
                decode_time=decode_time,
                rate=frame.rate,
                size=(frame.width, frame.height),
                is_keyframe=is_first_keyframe,
                is_recovery_point=member.is_recovery_point,
                rtp_timestamp=frames[member.picture.number].rtp_timestamp,
                orientation=member.picture.coded.orientation,
                index=self.first_index + frames[member.picture.number].index,
                time_of_day=frames[member.picture.number].time_of_day,
                stamp=frames[member.picture.number]._stamp,
            )
            self._counts["copied"] += 1
            self._outputs.write_copy(unit)

    def _encode_group(self) -> None:
        group, self._group = self._group, []
        for shown in group:
            frame = with_pixels(shown.frame, shown.buffer) if shown.buffer else shown.frame
            self._encode(frame, shown.candidate.picture)

    def _encode(self, frame: Frame, picture: Picture | None) -> None:
        self._is_copying = False
        if self.skips_damage and is_damaged(frame):
            return
        self.skips_damage = False
        if is_blank(frame):
            self._outputs.count_dropped_copies(1)  # its picture could not be decoded
            return
        self._write_held()
        self._held = frame.detached()
        self._held_picture = picture

    def _write_held(self) -> None:
        frame, self._held = self._held, None
        if frame is None or self._latest is None:
            return
        copier = self._copier(self._latest)
        encoding = copier.encoding(self._latest.coded)
        if not self._encoder or not self._encoder.suits(frame, encoding):
            self._encoder = StretchEncoder(frame, encoding)
        packet = self._encoder.encode(frame)
        self._write_frame(frame, copier.from_encoder(bytes(packet)), packet.is_keyframe)

    def _end_stretch(self) -> None:
        self._write_held()
        self._encoder = None

    def _write_frame(self, frame: Frame, bitstream: Bitstream, is_keyframe: bool) -> None:
        assert self._latest is not None
        format = self._latest.format
        time = self._timeline.show(frame.time)
        (decode_time,) = self._timeline.decode_times([time], 1 / float(frame.rate), format.least_reorder_depth)
        unit = AccessUnit(
            codec=format.codec,
            bitstream=bitstream,
            time=time,
            decode_time=decode_time,
            rate=frame.rate,
            size=(frame.width, frame.height),
            is_keyframe=is_keyframe,
            may_be_noise=frame._may_be_noise,
            rtp_timestamp=frame.rtp_timestamp,
            index=self.first_index + frame.index,
            orientation=orientation_of(frame),
            time_of_day=frame.time_of_day,
            stamp=frame._stamp,
        )
        self._counts["encoded"] += 1
        self._outputs.write_copy(unit)


def _follows_on(picture: Picture) -> bool:
    """It adds no damage to what it inherits. After a stand-in, that is all that the pictures of a refresh can do."""
    header, loss = picture.header, picture.loss
    if header is None or header.lacks_field or picture.has_doubtful_sets:
        return False
    return not loss.at_most and not loss.restarts


def _order(candidate: _Candidate) -> int:
    return candidate.picture.header.order if candidate.picture.header else 0
