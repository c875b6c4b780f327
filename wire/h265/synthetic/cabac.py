"""The arithmetic encoder (9.3.4 and the informative 9.3.5), with the contexts that made-up slices use."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from wire.h264.macroblocks.cabac_tables import NEXT_STATE, RANGE_LPS  # the two standards share the engine
from wire.jit import routine

ByteList = Annotated[NDArray[np.uint8], types.uint8[::1]]
Words = Annotated[NDArray[np.int64], types.int64[::1]]

SLICE_QP = 0  # so low that the deblocking filter leaves the real slices next to a made-up one nearly alone

# Where each syntax element's contexts begin.
SPLIT_CU = 0  # three
TRANSQUANT_BYPASS = 3
PART_MODE = 4
# In I slices.
PREV_INTRA_LUMA_PRED = 5
INTRA_CHROMA_PRED_MODE = 6
SPLIT_TRANSFORM = 7  # three
CBF_LUMA = 10  # two
CBF_CHROMA = 12
# In P slices.
CU_SKIP = 5
PRED_MODE = 6
MERGE = 7
MVD_GREATER_0 = 8
MVD_GREATER_1 = 9
MVP = 10
RQT_ROOT_CBF = 11

# initValue (9.3.2.2), in the order above.
_INIT_VALUES_I = (139, 141, 157, 154, 184, 184, 63, 153, 138, 138, 111, 141, 94)
_INIT_VALUES_P = (107, 139, 126, 154, 154, 197, 149, 110, 140, 198, 168, 79)

_LOW, _RANGE, _OUTSTANDING, _POSITION = range(4)


class Encoder(NamedTuple):
    registers: Words
    states: ByteList  # pStateIdx * 2 + valMps, for each context
    output: ByteList  # zeroed
    range_lps: Words
    next_state: ByteList


def _initial_states(init_values: tuple[int, ...]) -> ByteList:
    values = np.array(init_values)
    slope = (values >> 4) * 5 - 45
    offset = ((values & 15) << 3) - 16
    state = np.clip((slope * SLICE_QP >> 4) + offset, 1, 126)
    return np.asarray(np.where(state <= 63, 2 * (63 - state), 2 * (state - 64) + 1), np.uint8)


_STATES_I = _initial_states(_INIT_VALUES_I)
_STATES_P = _initial_states(_INIT_VALUES_P)


def new_encoder(*, is_intra: bool, most_bytes: int) -> Encoder:
    return Encoder(
        registers=np.array([0, 510, 0, -1], np.int64),  # the first bit is never written
        states=(_STATES_I if is_intra else _STATES_P).copy(),
        output=np.zeros(most_bytes, np.uint8),
        range_lps=RANGE_LPS,
        next_state=NEXT_STATE,
    )


@routine
def _write_bit(encoder: Encoder, bit: int) -> None:
    position = encoder.registers[_POSITION]
    if bit and 0 <= position < 8 * len(encoder.output):
        encoder.output[position >> 3] |= 0x80 >> (position & 7)
    encoder.registers[_POSITION] = position + 1


@routine
def _put_bit(encoder: Encoder, bit: int) -> None:
    _write_bit(encoder, bit)
    for _ in range(encoder.registers[_OUTSTANDING]):
        _write_bit(encoder, 1 - bit)
    encoder.registers[_OUTSTANDING] = 0


@routine
def _shift_out(encoder: Encoder, low: int) -> None:
    """`low` has just been doubled."""
    if low >= 1024:
        _put_bit(encoder, 1)
        low -= 1024
    elif low < 512:
        _put_bit(encoder, 0)
    else:
        encoder.registers[_OUTSTANDING] += 1
        low -= 512
    encoder.registers[_LOW] = low


@routine
def _renormalize(encoder: Encoder) -> None:
    while encoder.registers[_RANGE] < 256:
        encoder.registers[_RANGE] *= 2
        _shift_out(encoder, 2 * encoder.registers[_LOW])


@routine
def decision(encoder: Encoder, context: int, value: int) -> None:
    registers = encoder.registers
    state = np.int64(encoder.states[context])
    lps_range = encoder.range_lps[state] >> (registers[_RANGE] >> 3 & 24) & 255
    registers[_RANGE] -= lps_range
    if value != state & 1:
        registers[_LOW] += registers[_RANGE]
        registers[_RANGE] = lps_range
        state += 128
    encoder.states[context] = encoder.next_state[state]
    _renormalize(encoder)


@routine
def bypass(encoder: Encoder, value: int) -> None:
    low = 2 * encoder.registers[_LOW]
    _shift_out(encoder, low + encoder.registers[_RANGE] if value else low)


@routine
def go_on(encoder: Encoder) -> None:
    """A terminating bin of 0."""
    encoder.registers[_RANGE] -= 2
    _renormalize(encoder)


@routine
def finish(encoder: Encoder) -> int:
    """A terminating bin of 1, and the trailing bits. Returns the number of bytes."""
    registers = encoder.registers
    registers[_LOW] += registers[_RANGE] - 2
    registers[_RANGE] = 2
    _renormalize(encoder)
    _put_bit(encoder, registers[_LOW] >> 9 & 1)
    _write_bit(encoder, registers[_LOW] >> 8 & 1)
    _write_bit(encoder, 1)
    return int(registers[_POSITION] + 7) // 8
