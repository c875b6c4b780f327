"""Makes pictures again when a packet for them comes late, and says when a picture is settled.

Rules:
- At a gap or a damaged packet the picture stage is copied. That copy is a mark, and the packets from there on are kept.
- A late packet is put in its place among them. They are then played again from the mark before it.
- Silence that ends a picture makes a mark too. If packets then go on, they are played again as if it had not been.
- Of the pictures that come out again, those that had been handed on are revised. Only the others are new.
- A mark lasts for the time to heal. A picture is settled once no mark lies before it.
- With no gap open, nothing is copied or kept.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, field

from receiver.packets.packet import Packet
from receiver.packets.runs import plain_run
from receiver.pipeline.picture_stage import PictureStage
from receiver.timing.picture import Picture, is_same
from wire.orientation import OrientationExtension
from wire.rtp import MAX_RUN

# What is kept, and so the most that one late packet has played again: a second at 75 Mbit/s.
MAX_PACKETS = 8192
MAX_BYTES = 16 << 20
MAX_PICTURES = 512


@dataclass(slots=True)
class _Mark:
    stage: PictureStage  # as it was before the gap
    after: float  # the sequence number of the last packet that it has had
    number: int  # of the first picture that it will make
    expires: float


@dataclass(slots=True)
class Update:
    """What has come of some packets. The revision is to be applied first."""

    revised_from: int | None = None  # the pictures from this number on are void
    revised: list[Picture] = field(default_factory=list)  # what takes their place
    new: list[Picture] = field(default_factory=list)
    settled: list[Picture] = field(default_factory=list)


def _seq(packet: Packet) -> int:
    return packet.seq


class Healer:
    def __init__(self, stage: PictureStage, seconds: float) -> None:
        self.stage = stage
        self._seconds = seconds
        self._is_rtp = True  # otherwise no packet can be known for a late one
        self._marks: list[_Mark] = []
        self._packets: list[Packet] = []  # from the first mark on
        self._bytes = 0
        self._last_seq = -math.inf
        self._closed_at: float | None = None  # when silence ended a picture, if no packet has come since
        self._play_from: _Mark | None = None  # before the earliest of the late packets that have not been played yet
        self._unsettled: list[Picture] = []
        self._last_new: Picture | None = None
        self._is_catching_up = False  # pictures that come out may have been handed on before
        self._update: Update | None = None

    @property
    def is_idle(self) -> bool:
        return not self._marks

    @property
    def has_late_packets(self) -> bool:
        return self._play_from is not None

    @property
    def has_new_pictures(self) -> bool:
        return bool(self._update and self._update.new)

    @property
    def deadline(self) -> float:
        """When `expire` next has something to do."""
        return self._marks[0].expires if self._marks else math.inf

    @property
    def first_unsettled(self) -> float:
        """The number of the first picture that may yet change."""
        return self._marks[0].number if self._marks else math.inf

    def describe(self, parameter_sets: tuple[bytes, ...]) -> None:
        for stage in (self.stage, *(mark.stage for mark in self._marks)):
            stage.describe(parameter_sets)

    def describe_orientation(self, extensions: tuple[OrientationExtension, ...]) -> None:
        for stage in (self.stage, *(mark.stage for mark in self._marks)):
            stage.orientations.extensions = extensions

    def restart(self, kind: str, *, is_rtp: bool) -> None:
        """Before the first packet of a new sequence. Nothing more can come for the old one."""
        self.expire(math.inf)
        self._is_catching_up = False
        self._is_rtp = is_rtp
        self.add(self.stage.restart(kind, is_rtp=is_rtp))

    def push(self, packet: Packet) -> None:
        if self._closed_at is not None and self._marks:
            self._go_back_to(self._marks[-1])
        self._closed_at = None
        self._last_seq = packet.seq
        if (packet.lost_before or packet.damage or packet.restarts) and self._is_rtp:
            self._mark_before(packet)
        if self._marks:
            self._packets.append(packet)
            self._bytes += len(packet.data)
        if pictures := self.stage.push(packet):
            self.add(pictures)

    def push_run(self, packets: list[Packet], at: int) -> int:
        """Takes as many from `at` on as can go together, which may be none. Returns how many."""
        if self._closed_at is not None or not (run := plain_run(packets[at : at + MAX_RUN])):
            return 0
        count, pictures = self.stage.push_run(run)
        if count:
            self._last_seq = run[count - 1].seq
            if self._marks:
                self._packets += run[:count]
                self._bytes += sum([len(each.data) for each in run[:count]])
            self.add(pictures)
        return count

    def close(self, now: float) -> None:
        """The open picture is waited for no longer."""
        if self.stage.has_open_picture:
            self._mark(after=self._last_seq, since=now)
            self._closed_at = now
        self.add(self.stage.close())

    def _mark_before(self, packet: Packet) -> None:
        if not packet.restarts:
            self._mark(after=packet.seq - packet.lost_before - 1, since=packet.arrival)
        elif packet.damage or not self.stage.codec.payloads.starts_sequence(packet.payload):
            self._mark(after=-math.inf, since=packet.arrival)

    def _mark(self, after: float, since: float) -> None:
        if not self._seconds:
            return
        number = self.stage.account.next_number
        expires = since + self._seconds
        if self._marks and self._marks[-1].number == number:  # one for each picture is enough
            self._marks[-1].expires = max(self._marks[-1].expires, expires)
            return
        self._marks.append(_Mark(stage=self.stage.copy(), after=after, number=number, expires=expires))

    def add(self, pictures: list[Picture]) -> None:
        """What the stage has made."""
        for picture in pictures:
            update = self._pending()
            if self._marks:
                is_harmed = picture.coded.flawed or picture.loss.at_most > 0
                picture.may_change = is_harmed or picture.number == self._marks[-1].number
            self._unsettled.append(picture)
            if self._is_catching_up and self._was_handed_on(picture):
                if update.revised_from is None:
                    update.revised_from = picture.number
                update.revised.append(picture)
            else:
                self._is_catching_up = False
                update.new.append(picture)

    def _was_handed_on(self, picture: Picture) -> bool:
        """Or its place was, with a stand-in."""
        last = self._last_new
        if last is None:
            return False
        if picture.sender != last.sender:
            return picture.sender < last.sender
        if picture.coded.first_seq > last.coded.last_seq:
            return False
        return picture.coded.first_seq < last.coded.last_seq or picture.number < last.number or is_same(picture, last)

    def _pending(self) -> Update:
        if self._update is None:
            self._update = Update()
        return self._update

    def push_late(self, late: Packet) -> None:
        if not self._marks or late.seq <= self._marks[0].after:
            return
        at = bisect.bisect_left(self._packets, late.seq, key=_seq)
        if at == len(self._packets):
            return
        other = self._packets[at]
        late.arrival = other.arrival  # when its gap was noticed, from which the time to heal counts
        late.restarts = other.restarts
        if other.seq == late.seq:
            late.lost_before = other.lost_before
            self._packets[at] = late
            self._bytes -= len(other.data)
        else:
            still_lost = other.seq - late.seq - 1
            late.lost_before = max(other.lost_before - still_lost - 1, 0)
            other.lost_before = still_lost
            other.restarts = False
            self._packets.insert(at, late)
        self._bytes += len(late.data)
        self._go_back_to(next(mark for mark in reversed(self._marks) if mark.after < late.seq))

    def _go_back_to(self, mark: _Mark) -> None:
        if self._play_from is None or mark.number < self._play_from.number:
            self._play_from = mark

    def heal(self) -> None:
        """Plays the late packets, and all since."""
        if (mark := self._play_from) is None:
            return
        self._play_from = None
        self._marks = [each for each in self._marks if each.number < mark.number]
        self._void_from(mark)
        again = self._drop_packets(slice(bisect.bisect_right(self._packets, mark.after, key=_seq), None))
        closed_at, self._closed_at = self._closed_at, None
        self.stage = mark.stage
        at = 0
        while at < len(again):
            if not (count := self.push_run(again, at)):
                self.push(again[at])
            at += count or 1
        if closed_at is not None:
            self.close(closed_at)

    def _void_from(self, mark: _Mark) -> None:
        update = self._pending()
        self._unsettled = [each for each in self._unsettled if each.number < mark.number]
        update.revised = [each for each in update.revised if each.number < mark.number]
        update.new = [each for each in update.new if each.number < mark.number]
        if not update.new and self._last_new:
            self._is_catching_up = True
            if mark.number <= self._last_new.number and mark.number < (update.revised_from or math.inf):
                update.revised_from = mark.number

    def expire(self, now: float) -> None:
        """At `math.inf`, everything is settled."""
        while self._marks and (now >= self._marks[0].expires or self._is_overfull()):
            if self._play_from is not None:
                self.heal()
                continue
            del self._marks[0]
            after = self._marks[0].after if self._marks else math.inf
            self._drop_packets(slice(bisect.bisect_right(self._packets, after, key=_seq)))

    def _is_overfull(self) -> bool:
        if len(self._packets) > MAX_PACKETS or self._bytes > MAX_BYTES:
            return True
        return self.stage.account.next_number - self._marks[0].number > MAX_PICTURES

    def _drop_packets(self, which: slice) -> list[Packet]:
        dropped = self._packets[which]
        del self._packets[which]
        self._bytes -= sum([len(packet.data) for packet in dropped])
        return dropped

    def take(self) -> Update | None:
        """None if nothing has happened since the last call."""
        if self._unsettled and self._unsettled[0].number < (first := self.first_unsettled):
            settled = self._pending().settled = [each for each in self._unsettled if each.number < first]
            for picture in settled:
                picture.may_change = False
            self._unsettled = [each for each in self._unsettled if each.number >= first]
        update, self._update = self._update, None
        if update and update.new:
            self._last_new = update.new[-1]
        elif update and update.revised and is_same(update.revised[-1], self._last_new):
            self._last_new = update.revised[-1]
        return update
