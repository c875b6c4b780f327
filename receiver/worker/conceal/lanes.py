"""Sixteen floats that kernels compute on at once: a row of a block, or one value for each candidate.

`+ - * /` take lanes or numbers. Arrays have two dimensions and contiguous rows, and hold uint8 or float32. These
functions exist only inside kernels.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from receiver.worker.conceal.vector_types import BYTE, INDEX, VectorType, address_of, call, is_table, shuffled
from receiver.worker.conceal.vector_types import LANES as LANES

LANE_NUMBERS = np.array([range(LANES)], np.float32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_FAST = ("contract", "reassoc", "nsz")


class _LanesType(VectorType):
    element = types.float32
    in_llvm = _FLOATS


LANES_TYPE = _LanesType()
Lanes = Annotated[Any, LANES_TYPE]


def greater(left: Any, right: Any) -> Any:
    """The greater of the two, lane by lane."""


def lesser(left: Any, right: Any) -> Any:
    """The lesser of the two, lane by lane."""


def distance(left: Any, right: Any) -> Any:
    """The absolute difference, lane by lane."""


def is_at_most(left: Any, right: Any) -> Any:
    """1 or 0, lane by lane."""


def _greater(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


LANES_TYPE.define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FAST))
LANES_TYPE.define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FAST))
LANES_TYPE.define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FAST))
LANES_TYPE.define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
LANES_TYPE.define(greater, _greater)
LANES_TYPE.define(lesser, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
LANES_TYPE.define(distance, lambda builder, a, b: call(builder, "llvm.fabs.v16f32", _FLOATS, builder.fsub(a, b)))
LANES_TYPE.define(is_at_most, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<=", a, b), _FLOATS))


def _as_bytes(builder: Any, lanes: Any) -> Any:
    return builder.trunc(builder.fptosi(lanes, ir.VectorType(INDEX, LANES)), ir.VectorType(BYTE, LANES))


def _load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(address_of(context, builder, signature.args, values), align=1)
        return builder.uitofp(loaded, _FLOATS) if array.dtype == types.uint8 else loaded

    return (LANES_TYPE(array, row, column), emit) if is_table(array, types.uint8, types.float32) else None


def _store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = LANES_TYPE.spread(context, builder, signature.args[3], values[3])
        if array.dtype == types.uint8:
            lanes = _as_bytes(builder, lanes)
        builder.store(lanes, address_of(context, builder, signature.args, values), align=1)
        return context.get_dummy_value()

    return (types.void(array, row, column, value), emit) if is_table(array, types.uint8, types.float32) else None


def _store_chroma(_: Any, cb: Any, cr: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = _as_bytes(builder, values[4])
        for plane in range(2):
            address = address_of(context, builder, signature.args[1:], (values[plane], *values[2:]), LANES // 2)
            builder.store(shuffled(builder, both, both, list(range(plane, LANES, 2))), address, align=1)
        return context.get_dummy_value()

    return (types.void(cb, cr, row, column, lanes), emit) if cb == cr and is_table(cb, types.uint8) else None


def _pixel(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(address_of(context, builder, signature.args, values, 1), BYTE.as_pointer())
        return builder.zext(builder.load(address), ir.IntType(64))

    return (types.int64(array, row, column), emit) if is_table(array, types.uint8) else None


def _fill(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return LANES_TYPE.spread(context, builder, value, values[0])

    return LANES_TYPE(value), emit


def _total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = "llvm.vector.reduce.fadd.v16f32"
        return call(builder, name, ir.FloatType(), ir.FloatType()(0), values[0], fastmath=_FAST)

    return types.float32(LANES_TYPE), emit


def _square_root(_: Any, lanes: Any) -> Any:
    return LANES_TYPE(LANES_TYPE), lambda context, builder, _, values: call(
        builder, "llvm.sqrt.v16f32", _FLOATS, *values
    )


def _highest(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call(builder, "llvm.vector.reduce.fmax.v16f32", ir.FloatType(), values[0], fastmath=("nnan",))

    return types.float32(LANES_TYPE), emit


def _set_of(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_set = builder.fcmp_ordered(">", values[0], _FLOATS([0.0] * LANES))
        return builder.zext(builder.bitcast(is_set, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(LANES_TYPE), emit


def _first_of(_: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.false_bit)


load: Callable[[Any, int, int], Any] = intrinsic(_load)  # array[row, column : column + 16]
store: Callable[[Any, int, int, Any], None] = intrinsic(_store)  # into uint8, it truncates, and needs 0 to 255
store_chroma: Callable[[Any, Any, int, int, Any], None] = intrinsic(_store_chroma)  # even lanes to Cb, odd ones to Cr
pixel: Callable[[Any, int, int], int] = intrinsic(_pixel)  # one, signed, with no test for a negative index
fill: Callable[[float], Any] = intrinsic(_fill)
total: Callable[[Any], float] = intrinsic(_total)
square_root: Callable[[Any], Any] = intrinsic(_square_root)
highest: Callable[[Any], float] = intrinsic(_highest)
set_of: Callable[[Any], int] = intrinsic(_set_of)  # a bit for each lane that is above 0
first_of: Callable[[int], int] = intrinsic(_first_of)  # the lowest lane in such a set
