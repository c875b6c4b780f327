"""Sixteen floats that kernels compute on at once: a row of a block, or one value for each candidate.

LLVM leaves short loops over numba arrays scalar, since it cannot rule out that the arrays overlap. With this type the
vector instructions are there by construction, on any processor. `+ - * /` take lanes or numbers. Arrays have two
dimensions and contiguous rows, and hold uint8 or float32. These functions exist only inside kernels.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from wire.jit import BOUNDS_CHECKED

LANES = 16
_FLOATS, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_FAST = ("contract", "reassoc", "nsz")


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
Lanes = Annotated[Any, _LANES]
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float32), _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _define(function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        fits = all(kind == _LANES or isinstance(kind, types.Number) for kind in (left, right))
        return _LANES if fits and _LANES in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(context, builder, *pair) for pair in zip(signature.args, values, strict=True)))

    type_callable(function)(lambda _: typer)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


def greater(left: Any, right: Any) -> Any:
    """The greater of the two, lane by lane."""


def lesser(left: Any, right: Any) -> Any:
    """The lesser of the two, lane by lane."""


def distance(left: Any, right: Any) -> Any:
    """The absolute difference, lane by lane."""


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, fastmath=_FAST)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FAST))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FAST))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FAST))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(greater, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(lesser, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_define(distance, lambda builder, a, b: _call(builder, "llvm.fabs.v16f32", _FLOATS, builder.fsub(a, b)))


def _first(context: Any, builder: Any, kinds: Any, values: Any, count: int) -> Any:
    array = context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[at], kinds[at], types.intp) for at in (1, 2))
    if BOUNDS_CHECKED:
        height, width = cgutils.unpack_tuple(builder, array.shape)
        for index, size in ((row, height), (column, width), (builder.add(column, column.type(count - 1)), width)):
            cgutils.do_boundscheck(context, builder, index, size)
    return cgutils.get_item_pointer(context, builder, kinds[0], array, [row, column])


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    first = _first(context, builder, kinds, values, LANES)
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kinds[0].dtype), LANES).as_pointer())


def _load(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, signature.args, values), align=1)
        return builder.uitofp(loaded, _FLOATS) if array.dtype == types.uint8 else loaded

    fits = array.ndim == 2 and array.layout == "C" and array.dtype in (types.uint8, types.float32)
    return (_LANES(array, row, column), emit) if fits else None


def _store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _spread(context, builder, signature.args[3], values[3])
        if array.dtype == types.uint8:
            whole = builder.fptosi(lanes, ir.VectorType(_INDEX, LANES))
            lanes = builder.trunc(whole, ir.VectorType(ir.IntType(8), LANES))
        builder.store(lanes, _address(context, builder, signature.args, values), align=1)
        return context.get_dummy_value()

    fits = array.ndim == 2 and array.layout == "C" and array.dtype in (types.uint8, types.float32)
    return (types.void(array, row, column, value), emit) if fits else None


def _pixel(_: Any, array: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.load(_first(context, builder, signature.args, values, 1)), ir.IntType(64))

    fits = array.ndim == 2 and array.layout == "C" and array.dtype == types.uint8
    return (types.int64(array, row, column), emit) if fits else None


def _fill(_: Any, value: Any) -> Any:
    return _LANES(value), lambda context, builder, signature, values: _spread(context, builder, value, values[0])


def _total(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.vector.reduce.fadd.v16f32", ir.FloatType(), ir.FloatType()(0), values[0])

    return types.float32(_LANES), emit


load: Callable[[Any, int, int], Any] = intrinsic(_load)  # array[row, column : column + 16]
store: Callable[[Any, int, int, Any], None] = intrinsic(_store)  # into uint8, it truncates, and needs 0 to 255
pixel: Callable[[Any, int, int], int] = intrinsic(_pixel)  # one, signed, with no test for a negative index
fill: Callable[[float], Any] = intrinsic(_fill)
total: Callable[[Any], float] = intrinsic(_total)
