"""The parameter sets and SEI that come ahead of a picture's first slice. After a gap they may be another picture's."""

from __future__ import annotations

from dataclasses import dataclass

from receiver.codecs.coded import Unit

MAX_SET_BYTES = 16_384  # neither codec keeps a longer one
MAX_SEI = 8
MAX_SEI_BYTES = 4096
MAX_SETS = 32 + 256  # one for each id of H.264's SPS and PPS; H.265 has fewer


@dataclass(slots=True)
class Preamble:
    sei: tuple[bytes, ...] = ()
    follows_end_of_sequence: bool = False
    _described: tuple[bytes, ...] = ()
    _since_gap: tuple[Unit, ...] = ()
    _before_gap: tuple[Unit, ...] = ()

    def add_sei(self, unit: Unit) -> None:
        if len(self.sei) < MAX_SEI and len(unit.data) <= MAX_SEI_BYTES:
            self.sei += (unit.data,)

    def add_set(self, unit: Unit) -> None:
        if len(unit.data) <= MAX_SET_BYTES:
            self._since_gap = (*self._since_gap[1 - MAX_SETS :], unit)

    def add_described(self, data: bytes) -> None:
        self._described = (*self._described[1 - MAX_SETS :], data)

    def note_gap(self) -> None:
        self.sei = ()  # a recovery point must not pass to the picture after its own
        self._before_gap = (self._before_gap + self._since_gap)[-MAX_SETS:]
        self._since_gap = ()

    @property
    def has_own_sets(self) -> bool:
        """The stream has brought more than a PPS, which some senders repeat with each picture."""
        return len(self._since_gap) + len(self._before_gap) > 1

    def sets_for(self, timestamp: int | None) -> tuple[bytes, ...]:
        """Those that are sure to belong to the picture with that timestamp."""
        if not (self._since_gap or self._before_gap or self._described):
            return ()
        units = [each for each in self._before_gap if each.timestamp == timestamp] + list(self._since_gap)
        return tuple(data.rstrip(b"\0") for data in (*self._described, *(each.data for each in units)))
