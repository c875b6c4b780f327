"""Sixteen 16-bit integers, on which filtering pixels takes half the instructions that floats would.

`+ * >>` take lanes or numbers, and do not check for overflow. These functions exist only inside kernels.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from receiver.worker.conceal.lanes import LANES_TYPE
from receiver.worker.conceal.vector_types import INDEX, LANES, VectorType, address_of, call, is_table, shuffled

_SHORTS = ir.VectorType(ir.IntType(16), LANES)
ROWS_AT_ONCE = 4  # of `difference_of_rows`


class _WholeLanesType(VectorType):
    element = types.int16
    in_llvm = _SHORTS


_WHOLE = _WholeLanesType()
WholeLanes = Annotated[Any, _WHOLE]

_WHOLE.define(operator.add, lambda builder, a, b: builder.add(a, b))
_WHOLE.define(operator.mul, lambda builder, a, b: builder.mul(a, b))
_WHOLE.define(operator.rshift, lambda builder, a, b: builder.ashr(a, b))


def _load_whole(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(address_of(context, builder, signature.args, values), align=1)
        return builder.zext(loaded, _SHORTS) if array.dtype == types.uint8 else loaded

    return (_WHOLE(array, row, column), emit) if is_table(array, types.uint8, types.int16) else None


def _store_whole(_: Any, array: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], address_of(context, builder, signature.args, values), align=1)
        return context.get_dummy_value()

    return (types.void(array, row, column, _WHOLE), emit) if is_table(array, types.int16) else None


def _load_chroma(_: Any, cb: Any, cr: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = (
            builder.load(address_of(context, builder, signature.args[1:], (plane, *values[2:]), LANES // 2), align=1)
            for plane in values[:2]
        )
        by_turns = [lane // 2 + lane % 2 * LANES // 2 for lane in range(LANES)]
        return builder.zext(shuffled(builder, first, second, by_turns), _SHORTS)

    return (_WHOLE(cb, cr, row, column), emit) if cb == cr and is_table(cb, types.uint8) else None


def _as_floats(_: Any, lanes: Any) -> Any:
    return LANES_TYPE(_WHOLE), lambda context, builder, _, values: builder.sitofp(values[0], LANES_TYPE.in_llvm)


def _joined_rows(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    array, first, column = values
    rows = [
        builder.load(address_of(context, builder, kinds, (array, builder.add(first, first.type(at)), column)), align=1)
        for at in range(ROWS_AT_ONCE)
    ]
    while len(rows) > 1:
        order = list(range(2 * rows[0].type.count))
        rows = [shuffled(builder, *pair, order) for pair in zip(rows[::2], rows[1::2], strict=True)]
    return rows[0]


def _difference_of_rows(_: Any, one: Any, row: Any, column: Any, other: Any, other_row: Any, other_column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """In the form that LLVM turns into the processor's own instruction for it."""
        wide = ir.VectorType(INDEX, ROWS_AT_ONCE * LANES)
        first, second = (
            builder.zext(_joined_rows(context, builder, signature.args[part], values[part]), wide)
            for part in (slice(3), slice(3, None))
        )
        sizes = call(builder, f"llvm.abs.v{wide.count}i32", wide, builder.sub(first, second), cgutils.false_bit)
        return builder.zext(call(builder, f"llvm.vector.reduce.add.v{wide.count}i32", INDEX, sizes), ir.IntType(64))

    fits = is_table(one, types.uint8) and is_table(other, types.uint8)
    return (types.int64(one, types.int64, types.int64, other, types.int64, types.int64), emit) if fits else None


load_whole: Callable[[Any, int, int], Any] = intrinsic(_load_whole)  # from uint8 or int16
store_whole: Callable[[Any, int, int, Any], None] = intrinsic(_store_whole)
load_chroma: Callable[[Any, Any, int, int], Any] = intrinsic(_load_chroma)  # eight of Cb and eight of Cr, by turns
as_floats: Callable[[Any], Any] = intrinsic(_as_floats)
# The sum of absolute differences of two areas of sixteen columns, each given as an array, a row and a column.
difference_of_rows: Callable[[Any, int, int, Any, int, int], int] = intrinsic(_difference_of_rows)
