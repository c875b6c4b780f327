"""The account of a stream's pictures: it gathers the evidence on each gap, and has `losses.judge` weigh it."""

from __future__ import annotations

from fractions import Fraction

from receiver.codecs.codec import Format, Header, HeaderReader
from receiver.codecs.coded import NO_LOSS, CodedPicture, Loss
from receiver.timing.cadence import Cadence, Interval
from receiver.timing.clock_rate import ClockRate
from receiver.timing.habits import Habits
from receiver.timing.losses import Evidence, judge
from receiver.timing.order_losses import judge_by_order
from receiver.timing.picture import Picture
from receiver.timing.set_doubts import SetDoubts
from wire.copying import copy_of_fields, shallow_copy
from wire.errors import UnsupportedError
from wire.rtp import CLOCK_RATE

_UNKNOWN_LOSS = 16  # packets; an Annex B file does not say how much is missing from it


def _shows_gap(header: Header | None) -> bool:
    if header is None:
        return False
    return bool(header.reference_set.missing if header.reference_set else header.frame_num_gap)


class Account:
    def __init__(self, reader: HeaderReader, clock_rate: int = CLOCK_RATE) -> None:
        self.stated_clock_rate = clock_rate
        self.clock_rate = ClockRate.stated(clock_rate)
        self.refusal: UnsupportedError | None = None  # why the latest picture cannot be decoded
        self.useless_pictures = 0  # since the last that can; they count as lost
        self.arrival_rate: Fraction | None = None  # of pictures that have no timestamps
        self._reader = reader
        self._number = 0
        self._sender = 0
        self._cadence = Cadence()
        self._habits = Habits()
        self._sets = SetDoubts()
        self._last: CodedPicture | None = None
        self._unread = 0  # pictures since the last with an intact header
        # The gap so far, which useless pictures lengthen.
        self._packets = 0
        self._interval: Interval | None = None
        self._restarts = False

    def copy(self) -> Account:
        twin = shallow_copy(self)
        twin.clock_rate = copy_of_fields(self.clock_rate)
        twin._reader = self._reader.copy()
        twin._cadence = self._cadence.copy()
        twin._habits = self._habits.copy()
        return twin

    @property
    def next_number(self) -> int:
        return self._number + 1

    def change_reader(self, reader: HeaderReader) -> None:
        """For another codec."""
        self._reader = reader
        self._sets = SetDoubts()

    def state_clock_rate(self, rate: int) -> None:
        """By an SDP."""
        if rate != self.stated_clock_rate:
            self.stated_clock_rate = rate
            self.clock_rate = ClockRate.stated(rate)

    def peek(self, coded: CodedPicture) -> Header | None:
        """Its header, as `enter` would read it."""
        reader = self._reader.copy()
        try:
            return reader.read(coded) if coded.slices and reader.format(coded) else None
        except UnsupportedError:
            return None

    def enter(self, coded: CodedPicture) -> Picture | None:
        """In decoding order. None for a picture that cannot be decoded."""
        if coded.restarts:
            self._forget_sender()
        else:
            self._packets += coded.lost_before
        if not coded.carriage:
            coded.clock_rate = self.clock_rate.observe(coded, self._cadence.declared_rate)
        self._lengthen(self._cadence.observe(coded))
        if (format := self._format(coded)) is None:
            self._sets = self._sets.after(self._number, coded, None, may_be_lost=False)
            self._packets += 1
            self.useless_pictures += 1
            return None
        header = self._reader.read(coded)
        if header and header.is_discarded:
            self._sets = self._sets.after(self._number, coded, header, may_be_lost=False)
            self._last = self._last and coded
            return None
        self._number += 1
        loss = self._loss(coded, header)
        self._sets = self._sets.after(self._number, coded, header, self._may_hold_sets(coded, header, loss))
        doubted = self._sets.doubted
        picture = Picture(
            number=self._number,
            sender=self._sender,
            coded=coded,
            format=format,
            header=header,
            loss=loss,
            prediction=self._reader.predict(self._number, loss),
            has_doubtful_sets=bool(doubted) and not doubted.isdisjoint(self._reader.sets_used(coded)),
            cadence=self._cadence,
            epoch=self._cadence.epoch,
        )
        self._learn(coded, header if coded.is_identified else None)
        return picture

    def _forget_sender(self) -> None:
        self._sender += 1
        self._cadence = Cadence(self._cadence.epoch + 1)
        self.clock_rate = ClockRate.stated(self.stated_clock_rate)
        self._habits = Habits()
        self._packets = self.useless_pictures = self._unread = 0
        self._interval = None
        self._restarts = self._last is not None
        self._last = None

    def _format(self, coded: CodedPicture) -> Format | None:
        if not coded.slices:
            return None
        try:
            format = self._reader.format(coded)
        except UnsupportedError as error:
            self.refusal = error
            return None
        if format:
            self._cadence.declared_rate = format.rate or self.arrival_rate
            self._cadence.may_reorder = format.may_reorder
        return format

    def _lengthen(self, interval: Interval) -> None:
        """A useless picture's timestamp divides the gap in two."""
        if (before := self._interval) is None:
            self._interval = interval
            return
        if before.steps is None or interval.steps is None:
            self._interval = Interval()
            return
        steps = before.steps + interval.steps
        if self._cadence.went_back:
            self._interval = Interval(steps=steps)
            return
        room = None if before.room is None or interval.room is None else before.room + 1 + interval.room
        self._interval = Interval(steps=steps, missing=max(round(steps) - 1, 0), room=room)

    def _loss(self, coded: CodedPicture, header: Header | None) -> Loss:
        if self._restarts:
            return Loss(took_references=True, may_hide_keyframe=True, restarts=True)
        if self._last is None or not (self._packets or _shows_gap(header)):
            return NO_LOSS
        evidence = self._evidence(coded, header)
        if header and header.reference_set and not header.is_keyframe:
            loss = judge_by_order(evidence, self._habits.orders(self._cadence.may_reorder))
        else:
            loss = judge(evidence)
        return loss._replace(left_fragments=True) if self.useless_pictures else loss

    def _evidence(self, coded: CodedPicture, header: Header | None) -> Evidence:
        habits = self._habits
        interval = self._interval or Interval()
        packets = self._packets
        if header and coded.carriage and (by_arrival := coded.carriage.missing_by_arrival) is not None:
            # Arrivals jitter, so the headers' count stands where the two are near.
            is_near = _shows_gap(header) and abs(by_arrival - header.frame_num_gap) <= 1
            return Evidence(
                packets=packets + by_arrival + _UNKNOWN_LOSS,
                by_size=by_arrival,
                by_clock=None if is_near else by_arrival,
                header=header,
            )
        if coded.timestamp is None and header and not header.allows_gaps:
            return Evidence(packets=packets + _UNKNOWN_LOSS, by_size=header.frame_num_gap, header=header)
        usual = habits.usual_packets
        of_whole_pictures = packets - self._cut_pictures(coded) * usual / 2
        return Evidence(
            packets=packets,
            by_size=max(round(of_whole_pictures / (usual + habits.packets_between)), self.useless_pictures, 0),
            # A useless picture counts as one packet, however many it had.
            fewest_packets=1 if self.useless_pictures else habits.fewest_packets,
            by_clock=interval.missing,
            room=interval.room,
            clock_is_regular=habits.clock_is_regular,
            header=header,
            unread=self._unread,
            all_references=header is not None and habits.has_only_references(header),
            skips_frame_num=habits.skips_frame_num,
            order_continues=habits.order_continues(header, interval) if header and coded.is_identified else None,
        )

    def _cut_pictures(self, coded: CodedPicture) -> int:
        """Of the two beside the gap, how many reach into it."""
        last = self._last
        lost_its_end = last is not None and (last.open_ended or not last.slices[-1].complete)
        return [lost_its_end, not coded.has_start].count(True)

    def _may_hold_sets(self, coded: CodedPicture, header: Header | None, loss: Loss) -> bool:
        """Senders change their sets where decoding can start; or anywhere, so a gap needs some other explanation."""
        if not self._packets or self._last is None:
            return False
        if header is None or header.is_entry or loss.may_hide_keyframe or self._sets.changes_midway:
            return True
        if loss.pictures or loss.took_references or loss.left_fragments or self._cut_pictures(coded):
            return False
        is_usual = not coded.carriage and coded.first_seq - self._last.last_seq - 1 <= self._habits.packets_between
        return not is_usual and not self._habits.has_hole_before(header)

    def _learn(self, coded: CodedPicture, header: Header | None) -> None:
        habits = self._habits
        if header and self._last and not self._packets and not self._unread:
            habits.learn_from_neighbours(header, self._interval or Interval(), self._cadence)
            if not coded.received_sets and not header.is_entry and not coded.carriage:
                habits.packets_between = max(habits.packets_between, coded.first_seq - self._last.last_seq - 1)
        habits.learn_size(coded)
        habits.learn_header(header)
        self._unread = 0 if header else self._unread + 1
        self._last = coded
        self._packets = self.useless_pictures = 0
        self._interval = None
        self._restarts = False
