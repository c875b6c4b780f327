"""NAL units become pictures.

Intact slice headers decide where a picture ends, since senders get markers and timestamps wrong. Those two
are believed only for as long as they have agreed with the headers, and only where a header is damaged or missing, or
to hand a live picture on without waiting for the next.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from receiver.codecs.coded import CodedPicture, CodedSlice, Span, Unit
from receiver.codecs.nal.awaiting_sets import AwaitingSets
from receiver.codecs.nal.preamble import Preamble
from receiver.codecs.nal.syntax import NalSyntax, Role, SliceIdentity
from receiver.packets.packet import Packet
from wire import rtp
from wire.copying import copy_of_fields, shallow_copy

MAX_PICTURE_BYTES = 32 << 20
MAX_PICTURE_SLICES = 65_536  # above one for each macroblock of a 4K picture
MAX_DAMAGED_SLICES = 512  # in a picture; each costs the worker a search for its header
HEADER_BYTES = 24  # damage further in cannot touch what identifies a slice
_AGREEMENTS = 2  # so many pictures in a row, and markers are believed
_PROBATION = 300  # pictures for which a wrong marker or timestamp is held against the sender


class Assembler:
    def __init__(self, syntax: NalSyntax, eager: bool) -> None:
        """If `eager`, a believable marker ends the picture at once."""
        self.sets = syntax.new_sets()
        self.unknown_slices = 0  # their parameter sets had not come
        self.partitioned_slices = 0
        self._syntax = syntax
        self._eager = eager
        self._picture: CodedPicture | None = None
        self._identity: SliceIdentity | None = None  # of the latest intact slice, even if its picture is handed on
        self._claimed: SliceIdentity | None = None  # by the open picture's latest slice that could be read at all
        self._after_damage = False
        self._restamped = False  # the timestamp has changed within this picture
        self._starts: dict[int, bytes] = {}  # its intact slices, by where they start
        self._bytes = 0
        self._damaged_slices = 0
        self._timestamp: int | None = None
        self._marked = False
        self._lost = 0  # packets, since the last slice
        self._restarts = False
        self._preamble = Preamble()
        self._described: tuple[bytes, ...] = ()
        self._described_in_force: frozenset[bytes] = frozenset()  # just after they were given
        self._early = AwaitingSets(is_live=eager)
        self._done: list[CodedPicture] = []
        self._forget_habits()

    def _forget_habits(self) -> None:
        self._field_ticks = 0  # from a frame's first field to its second, if the sender stamps each
        self._marker_credit = 0
        self._timestamp_credit = 0

    def copy(self) -> Assembler:
        """Between a `take` and the next `push`."""
        twin = shallow_copy(self)
        twin.sets = self.sets.copy()
        twin._picture = self._picture and self._picture.copy()
        twin._starts = dict(self._starts)
        twin._preamble = copy_of_fields(self._preamble)
        twin._early = self._early.copy()
        twin._done = []
        return twin

    @property
    def timestamps_hold(self) -> bool:
        return self._timestamp_credit >= 0 and self._timestamp is not None

    @property
    def open_picture(self) -> CodedPicture | None:
        return self._picture

    def describe(self, parameter_sets: Iterable[bytes]) -> None:
        """A camera gives its SDP again with each session. Sets that its stream has replaced are known to be stale."""
        given = tuple(parameter_sets)
        if given == self._described and not self._described_in_force <= set(self.sets.nals):
            return
        for each in given:
            self.sets.add(each)
            self._preamble.add_described(each)
        self._described = given
        self._described_in_force = frozenset(given).intersection(self.sets.nals)

    def push(self, unit: Unit) -> None:
        if unit.lost_before or unit.restarts:
            self._note_gap(unit.lost_before)
            self._restarts |= unit.restarts
        role = self._syntax.role_of(unit.data) if unit.data else Role.SLICE
        if role is Role.SLICE:
            self._add_slice(unit)
        elif unit.spans or not unit.complete:
            self._note_gap(1)  # it may have been a slice
        elif role is Role.PARAMETER_SET:
            self.sets.add(unit.data)
            self._preamble.add_set(unit)
            if self._early and self.sets.has_pps:
                self._replay_early()
        elif role is Role.SEI:
            self._preamble.add_sei(unit)
        elif role is Role.PARTITION:
            self.partitioned_slices += 1
        elif role is not Role.IGNORED:
            self._preamble.follows_end_of_sequence |= role is Role.END_OF_SEQUENCE
            if unit.marker and self._picture and not self._lost:
                self._marked = True
                self._end_at_marker(self._picture)

    def add_slices(self, run: list[Packet]) -> int:
        """As many of a run as each hold a further slice of the open picture. Returns how many."""
        picture, last = self._picture, self._slice_just_before()
        if not (run and picture and last) or self._after_damage or self._marked or run[0].timestamp != self._timestamp:
            return 0
        is_large = self._bytes > MAX_PICTURE_BYTES // 2 or len(picture.slices) > MAX_PICTURE_SLICES // 2
        if is_large or picture.parameter_sets is not self.sets.nals:
            return 0
        slices = [each.payload for each in run]
        starts = dict(zip(self.sets.starts_after(last, slices), slices, strict=False))
        if not starts or not self._starts.keys().isdisjoint(starts):
            return 0
        end = run[len(starts) - 1]
        picture.slices += map(CodedSlice, starts.values(), starts)
        picture.last_seq = end.seq
        self._starts |= starts
        self._bytes += sum(map(len, starts.values()))
        self._identity = self._claimed = last._replace(first_mb=picture.slices[-1].first_mb)
        self._marked = end.marker
        if end.marker:
            self._end_at_marker(picture)
        return len(starts)

    def _note_gap(self, packets: int) -> None:
        self._lost += packets
        self._preamble.note_gap()

    def take(self) -> list[CodedPicture]:
        done, self._done = self._done, []
        return done

    def close(self) -> None:
        """Hands on the open picture, since no more of it is to be expected."""
        if picture := self._picture:
            has_ended = self._marked and self._marker_credit >= 0 and not self._awaits_field(picture)
            if not has_ended and self._timestamp is not None:
                picture.open_ended = picture.flawed = True
            self._hand_on(picture)

    def _hand_on(self, picture: CodedPicture) -> None:
        picture.timestamps_hold = self.timestamps_hold
        self._done.append(picture)
        self._picture = None

    def _add_slice(self, unit: Unit) -> None:
        identity = self.sets.identify_after(self._slice_just_before(), unit.data) if unit.data else None
        if identity and identity.picture is None:
            unit = replace(unit, data=b"", spans=())
            identity = None
        sound = bool(unit.data) and not (unit.spans and unit.spans[0].start < HEADER_BYTES)
        if not self.sets.has_pps or (sound and identity is None):
            self._keep_early(unit)
            return
        if sound and identity and self._is_out_of_place(unit, identity):
            sound = False
            unit.spans = (Span(0, len(unit.data), None, ()),)
        if sound and identity:
            if identity.redundant or (self._is_repeat(unit, identity)):
                return
            starts = self._starts_picture(unit, identity)
        else:
            starts = self._seems_to_start_picture(unit, identity)
        if starts:
            self._open(unit)
        if not (picture := self._picture):
            if not unit.spans and not self._lost:  # the marker came too soon
                self._marker_credit = -_PROBATION
            return
        self._claimed = identity or self._claimed
        self._after_damage = bool(unit.spans)
        if sound and identity:
            self._note(picture, unit, identity)
        elif identity and not picture.is_identified:
            picture.bidirectional = identity.bidirectional
        self._append(picture, unit, identity.first_mb if sound and identity else -1)
        if unit.marker:
            self._end_at_marker(picture)

    def _slice_just_before(self) -> SliceIdentity | None:
        picture = self._picture
        if not picture or not picture.slices or self._lost or self._restarts:
            return None
        last = picture.slices[-1]
        return self._identity if last.complete and last.first_mb >= 0 else None

    def _end_at_marker(self, picture: CodedPicture) -> None:
        if self._eager and self._marker_credit >= _AGREEMENTS and not self._awaits_field(picture):
            self._hand_on(picture)

    def _is_out_of_place(self, unit: Unit, identity: SliceIdentity) -> bool:
        """Flips can cancel in the UDP checksum. A slice that goes on with the picture in all but name has some."""
        last = self._identity
        if not last or identity.picture == last.picture or identity.first_mb <= last.first_mb or identity.parity:
            return False
        return bool(self._picture) and self._timestamp_credit >= _AGREEMENTS and unit.timestamp == self._timestamp

    def _is_repeat(self, unit: Unit, identity: SliceIdentity) -> bool:
        """Some senders protect a slice by sending it twice, in packets of their own."""
        same_time = unit.timestamp is not None and unit.timestamp == self._timestamp and self.timestamps_hold
        return same_time and self._starts.get(identity.first_mb) == unit.data

    def _awaits_field(self, picture: CodedPicture) -> bool:
        return bool(self._identity and self._identity.parity and not picture.second_field)

    def _is_second_field(self, identity: SliceIdentity) -> bool:
        first, picture = self._identity, self._picture
        if not first or not picture or picture.second_field:
            return False
        return first.parity + identity.parity == 3 and first.frame_num == identity.frame_num

    def _ticks_into_picture(self, unit: Unit) -> int:
        return rtp.signed_distance(unit.timestamp or 0, self._timestamp or 0, rtp.TIMESTAMP_MODULUS)

    def _clock_has_moved(self, unit: Unit) -> bool:
        """A field is an access unit, and so may have a timestamp of its own (RFC 6184, 5.1)."""
        if unit.timestamp == self._timestamp:
            return False
        return not self._field_ticks or abs(self._ticks_into_picture(unit) - self._field_ticks) > 1

    def _starts_picture(self, unit: Unit, identity: SliceIdentity) -> bool:
        if self._identity is None:
            return not self._picture or self._seems_to_start_picture(unit, identity)
        if identity.parity and self._is_second_field(identity):
            return False
        starts = identity.picture != self._identity.picture or identity.first_mb in self._starts
        moved = self._clock_has_moved(unit)
        if starts and not moved and not self._restarts:
            self._timestamp_credit = -_PROBATION
        if self._lost or self._restarts or self._after_damage or unit.spans:
            may_alias = self._lost >= self._syntax.packets_to_alias and not self._restarts
            return starts or (moved and self.timestamps_hold and may_alias)
        if moved and not starts and not self._restamped:  # once may be damage that no checksum caught
            self._timestamp_credit = 0 if self._timestamp_credit >= _AGREEMENTS else -_PROBATION
            self._restamped = True
        if starts != self._marked:
            self._marker_credit = -_PROBATION
        elif starts:
            self._marker_credit += 1
        return starts

    def _seems_to_start_picture(self, unit: Unit, claimed: SliceIdentity | None) -> bool:
        if self._timestamp is None or self._restarts:
            return True
        if self._picture and not self._lost and claimed and self._goes_on(claimed):
            return False
        if self.timestamps_hold:
            return self._clock_has_moved(unit)
        if self._marker_credit >= _AGREEMENTS and (self._marked or not self._lost):
            return self._marked
        return bool(claimed and claimed.first_mb == 0)

    def _goes_on(self, claimed: SliceIdentity) -> bool:
        """Damage seldom makes a header name the open picture and also a later place in it."""
        last = self._claimed
        return bool(last and claimed.picture == last.picture and claimed.first_mb > last.first_mb)

    def _open(self, unit: Unit) -> None:
        if picture := self._picture:
            if self._lost or self._restarts:
                self.close()
            else:
                self._hand_on(picture)
        if self._restarts:
            self._forget_habits()
        self._picture = CodedPicture(
            timestamp=unit.timestamp,
            arrival=unit.arrival,
            lost_before=self._lost,
            restarts=self._restarts,
            sei=self._preamble.sei,
            follows_end_of_sequence=self._preamble.follows_end_of_sequence,
            has_own_sets=self._preamble.has_own_sets,
            received_sets=self._preamble.sets_for(unit.timestamp if self.timestamps_hold else None),
            first_seq=unit.first_seq,
        )
        self._preamble = Preamble()
        self._identity = self._claimed = None
        self._starts = {}
        self._bytes = self._damaged_slices = 0
        self._restamped = False
        if unit.timestamp != self._timestamp or self._timestamp_credit < 0:
            self._timestamp_credit += 1

    def _note(self, picture: CodedPicture, unit: Unit, identity: SliceIdentity) -> None:
        if identity.parity and self._is_second_field(identity):
            picture.second_field = len(picture.slices)
            self._starts = {}
            self._field_ticks = self._ticks_into_picture(unit)
        if not picture.is_identified:
            picture.timestamp = unit.timestamp
        picture.pps_id = identity.pps_id
        picture.bidirectional = identity.bidirectional
        self._identity = identity
        self._starts[identity.first_mb] = unit.data

    def _append(self, picture: CodedPicture, unit: Unit, first_mb: int) -> None:
        gap = self._lost > 0 or self._restarts
        picture.last_seq = unit.last_seq
        self._timestamp = picture.timestamp
        self._marked = unit.marker and unit.complete
        self._bytes += len(unit.data)
        self._damaged_slices += bool(unit.spans)
        useless = not unit.data or (unit.spans and self._damaged_slices > MAX_DAMAGED_SLICES)
        if useless or self._bytes > MAX_PICTURE_BYTES or len(picture.slices) >= MAX_PICTURE_SLICES:
            self._starts.pop(first_mb, None)
            self._lost = 1
            self._restarts = False
            picture.flawed = picture.open_ended = True
            return
        picture.slices.append(
            CodedSlice(unit.data, first_mb, gap, unit.complete, unit.spans, unit.repaired, unit.sure_bytes)
        )
        if unit.carriage:
            picture.carriage = unit.carriage
            picture.needs_proof |= unit.carriage.needs_proof
        picture.parameter_sets = self.sets.nals
        picture.open_ended = False
        if gap or unit.spans or unit.repaired or not unit.complete:
            picture.flawed = True
            picture.damaged_packets += unit.damaged_packets
            self._lost = 0
            self._restarts = False

    def _keep_early(self, unit: Unit) -> None:
        """Only a run from the very start of a keyframe is worth decoding late; live, only a short one."""
        self.unknown_slices += 1
        at = self._syntax.header_bytes
        is_first = unit.data[at : at + 1] >= b"\x80"  # in both codecs the first bit says so
        starts_keyframe = is_first and self._syntax.is_keyframe(unit.data)
        if self._identity is None and (self._early or starts_keyframe):
            restarts = unit.restarts or (self._restarts and not self._early)  # an earlier unit may have told of it
            self._early.add(replace(unit, damaged_packets=0, restarts=restarts))
            self._lost = 0
        else:
            self._note_gap(1)

    def _replay_early(self) -> None:
        lost, self._lost = self._lost, 0
        self._restarts = False
        for unit in self._early.take():
            self.push(unit)
        self._lost += lost
