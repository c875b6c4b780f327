"""The arithmetic encoder (9.3.4.2), as far as stand-in slices need it."""

from __future__ import annotations

from wire.h264.macroblocks.cabac_tables import INITIAL_STATES, NEXT_STATE, RANGE_LPS

_RANGE_LPS: list[int] = RANGE_LPS.tolist()
_NEXT_STATE: list[int] = NEXT_STATE.tolist()


class CabacWriter:
    """The interval's start is one long integer, so carries take care of themselves. That suits short data only."""

    def __init__(self, model: int, qp: int) -> None:
        self._states: dict[int, int] = dict(enumerate(INITIAL_STATES[model, qp].tolist()))
        # In 4:4:4, the coded_block_flag of Cb and Cr DC blocks starts like that of luma.
        self._states |= {first + index: self._states[85 + index] for first in (460, 472) for index in range(4)}
        self._low, self._range, self._bits = 0, 510, 9

    def decision(self, context: int, value: int) -> None:
        state = self._states[context]
        lps_range = _RANGE_LPS[state] >> (self._range >> 3 & 24) & 255
        self._range -= lps_range
        if value != state & 1:
            self._low += self._range
            self._range = lps_range
            state += 128
        self._states[context] = _NEXT_STATE[state]
        if self._range < 256:
            self._renormalize()

    def go_on(self) -> None:
        """A terminating bin of 0."""
        self._range -= 2
        if self._range < 256:
            self._renormalize()

    def finish(self) -> bytes:
        """The data, closed by end_of_slice_flag and the trailing bits."""
        return (((self._low + self._range - 2) | 1) << (-self._bits % 8)).to_bytes((self._bits + 7) // 8)

    def _renormalize(self) -> None:
        shift = 9 - self._range.bit_length()
        self._low <<= shift
        self._range <<= shift
        self._bits += shift
