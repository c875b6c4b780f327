"""Counts the lost packets of a transport stream's video, and guesses at those that its 4-bit counter hides."""

from __future__ import annotations

from receiver.codecs.coded import Unit
from receiver.codecs.wrapped.decode_times import Step
from wire.mpegts.demultiplexer import COUNTER_MODULUS

_SIZE_MEMORY = 8  # PES packets


class LostPackets:
    def __init__(self) -> None:
        self.pending = 0  # since the last unit, and so for the next one's `lost_before`
        self.in_all = 0
        self.gap_is_bounded = True  # the counter cannot have wrapped in the latest gap
        self._usual_packets = 1.0  # of a PES packet

    def note_pes(self, packets: int) -> None:
        """One that came without a gap."""
        self._usual_packets += (packets - self._usual_packets) / _SIZE_MEMORY

    def note_gap(self, packets: int, is_bounded: bool) -> None:
        self.pending += packets
        self.in_all += packets
        self.gap_is_bounded &= is_bounded

    def take(self) -> int:
        pending, self.pending = self.pending, 0
        return pending

    def hidden(self, step: Step, counted: int) -> int:
        """By how many packets the counter's wraps most likely understate a loss. Every picture has at least one."""
        likely = round((step.skipped * self._usual_packets - counted) / COUNTER_MODULUS)
        least = -((counted - step.most_skipped) // COUNTER_MODULUS)
        return COUNTER_MODULUS * max(likely, least, 0)

    def add_hidden(self, step: Step, units: list[Unit]) -> None:
        """Once the `step` across a gap is known. `units` are those that came between the gap and the next header."""
        if self.gap_is_bounded:
            return
        hidden = self.hidden(step, counted=self.pending + sum(unit.lost_before for unit in units))
        self.in_all += hidden
        if units:
            units[0].lost_before += hidden
        else:
            self.pending += hidden
