"""Puts decoded pictures in display order, with one frame for each picture sent, wholly lost ones included."""

from __future__ import annotations

from collections import deque

from receiver.codecs.codec import MAX_REORDER_DEPTH
from receiver.codecs.coded import Loss
from receiver.timing.cadence import Cadence
from receiver.timing.damage import errors_while_frozen
from receiver.timing.decoded import Decoded, Pixels
from receiver.timing.gaps import Gaps
from receiver.timing.picture import Picture, elapsed_ticks, is_same
from receiver.timing.presenter import Moment, Presenter
from wire import rtp

MAX_LOST_IN_A_ROW = 9000  # five minutes at 30 a second; a longer outage is a restart
MAX_STAND_INS_HELD = 6  # those of two losses, whose turn has not come


def _at_90_khz(ticks: float | None, cadence: Cadence) -> float | None:
    return ticks and ticks * rtp.CLOCK_RATE / cadence.clock_rate


class Display:
    def __init__(self, presenter: Presenter, live: bool) -> None:
        """Where the SPS does not say how deep to reorder, a `live` stream starts with none, and learns if it must."""
        self._presenter = presenter
        self._live = live
        self._gaps = Gaps()
        self._queue: list[Decoded] = []
        self._learnt_depth = 0
        self._stand_ins: deque[Pixels] = deque(maxlen=MAX_STAND_INS_HELD)
        self._skipped = 0  # pictures since the last decoded one that gave no frame
        self._before_skipped: Loss | None = None  # all that is missing up to the last of them
        self._shown: Decoded | None = None
        self._shown_since_reset = False  # of the order count

    def skip(self, picture: Picture, loss: Loss) -> None:
        if not picture.coded.is_identified:
            loss = loss._replace(left_fragments=True)
        self._before_skipped = self._before_skipped.and_then(loss) if self._before_skipped else loss
        self._skipped += 1

    def add(self, entry: Decoded, stand_ins: list[Pixels]) -> None:
        if self._before_skipped:
            entry.loss = self._before_skipped.and_then(entry.loss)
            self._before_skipped = None
            self._skipped = 0
        self._gaps.note(entry)
        format = entry.picture.format
        depth = format.least_reorder_depth if self._live else format.most_reorder_depth
        if entry.resets_order and not self._gaps.clock_orders:
            self._drain(0)
            self._shown_since_reset = False
        elif entry.is_bidirectional and self._is_too_late(entry):
            self._learnt_depth = min(max(self._learnt_depth, depth) + 1, MAX_REORDER_DEPTH)
        if entry.loss.restarts and entry.is_keyframe:
            self._learnt_depth = 0
        self._stand_ins.extend(stand_ins)
        self._queue.append(entry)
        self._drain(max(depth, self._learnt_depth))

    def amend(self, entry: Decoded) -> None:
        """A picture that was decoded again. It is shown only if its turn has not come yet."""
        if self._shown and is_same(entry.picture, self._shown.picture):
            self._shown.order = entry.order
            return
        for waiting in self._queue:
            if is_same(entry.picture, waiting.picture):
                waiting.pixels = entry.pixels
                waiting.inherits_damage = entry.inherits_damage
                waiting.order = entry.order
                return
        # It was wholly lost. Where timestamps are in display order, they tell whether its place is still free.
        if self._shown and self._gaps.clock_orders and entry.is_identified and len(self._queue) <= MAX_REORDER_DEPTH:
            is_ahead = (elapsed_ticks(self._shown.picture, entry.picture) or 0) > 0
            if is_ahead and all(elapsed_ticks(each.picture, entry.picture) for each in self._queue):
                entry.unidentified = self._shown.unidentified
                self._queue.append(entry)

    def _is_too_late(self, entry: Decoded) -> bool:
        if not self._shown or not self._shown.is_identified or not entry.is_identified:
            return False
        if self._gaps.clock_orders:
            return (elapsed_ticks(self._shown.picture, entry.picture) or 0) < 0
        return self._shown_since_reset and entry.order < self._shown.order

    def flush(self, lost_at_end: int) -> None:
        self._drain(0)
        if self._shown:
            self._fill(self._shown, self._skipped + lost_at_end, None)
        self._skipped = 0

    def _drain(self, depth: int) -> None:
        queue = self._queue
        while len(queue) > depth:
            self._show(queue.pop(self._next() if len(queue) > 1 else 0))

    def _next(self) -> int:
        """Where in the queue the picture is that is shown first."""
        keys: list[int | None] = [None]
        if self._gaps.clock_orders:
            keys = [elapsed_ticks(self._queue[0].picture, each.picture) for each in self._queue]
        if None in keys:
            # All from before a keyframe go first, since its leading pictures' counts may be lower than theirs.
            end = next((at for at, each in enumerate(self._queue) if at and each.resets_order), len(self._queue))
            keys = [each.order for each in self._queue[:end]]
        return min(range(len(keys)), key=lambda at: keys[at] or 0)

    def _show(self, entry: Decoded) -> None:
        shown = self._shown
        missing = self._gaps.between(shown, entry) if shown else 0
        if missing >= 0:
            spacing = None
            if shown:
                ticks = None if self._gaps.is_stamped_as_decoded else elapsed_ticks(shown.picture, entry.picture)
                spacing = ticks / (missing + 1) if ticks and ticks > 0 else None
                if 0 < missing <= MAX_LOST_IN_A_ROW:
                    self._fill(shown, missing, spacing, entry.pixels)
            if not entry.picture.header or entry.picture.header.is_output:
                rate = self._gaps.cadence_for(entry).rate
                step = _at_90_khz(spacing, self._gaps.cadence_for(entry))
                self._presenter.show(entry, Moment(entry.picture.coded.timestamp, step, rate, entry.picture.timing))
        if not self._queue or not self._gaps.may_be_lost:
            self._stand_ins.clear()
        self._shown = entry
        self._shown_since_reset = True

    def _fill(self, shown: Decoded, count: int, spacing: float | None, following: Pixels | None = None) -> None:
        start = shown.picture.coded.timestamp
        rate = self._gaps.cadence_for(shown).rate
        ticks = _at_90_khz(spacing, self._gaps.cadence_for(shown))
        for index, error in enumerate(errors_while_frozen(shown.pixels, following, count), 1):
            timestamp = None if start is None or not spacing else round(start + index * spacing) % rtp.TIMESTAMP_MODULUS
            fits = self._stand_ins and self._stand_ins[0].buffer.layout == self._presenter.layout
            stand_in = self._stand_ins.popleft() if fits else None
            self._presenter.show_lost(stand_in, Moment(timestamp, ticks, rate), error)
