"""Teaches numba a type of sixteen numbers side by side. `lanes.py` and `whole_lanes.py` each make one.

LLVM leaves short loops over numba arrays scalar, since it cannot rule out that the arrays overlap. With such a type the
vector instructions are there by construction, on any processor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from wire.jit import BOUNDS_CHECKED

LANES = 16
INDEX, BYTE = ir.IntType(32), ir.IntType(8)


class VectorType(types.Type):  # type: ignore[misc]
    """Each subclass has one instance."""

    element: Any  # numba's type of a lane
    in_llvm: Any

    def __init__(self) -> None:
        super().__init__(name=type(self).__name__)

    def __init_subclass__(cls) -> None:
        register_model(cls)(lambda manager, kind: models.PrimitiveModel(manager, kind, cls.in_llvm))

    def spread(self, context: Any, builder: Any, kind: Any, value: Any) -> Any:
        """A number goes into every lane."""
        if kind == self:
            return value
        first = builder.insert_element(self.in_llvm(None), context.cast(builder, value, kind, self.element), INDEX(0))
        return shuffled(builder, first, first, [0] * LANES)

    def define(self, function: Callable[..., Any], emit: Callable[[Any, Any, Any], Any]) -> None:
        """A function of two arguments, of which one may be a number."""

        def typer(left: Any, right: Any) -> Any:
            fits = all(kind == self or isinstance(kind, types.Number) for kind in (left, right))
            return self if fits and self in (left, right) else None

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            return emit(builder, *(self.spread(context, builder, *pair) for pair in pairs))

        type_callable(function)(lambda _: typer)
        own = type(self)
        for kinds in ((own, own), (own, types.Number), (types.Number, own)):
            lower_builtin(function, *kinds)(lower)


def shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """The lanes of both in that order, with the second's numbered after the first's."""
    return builder.shuffle_vector(first, second, ir.VectorType(INDEX, len(order))(order))


def call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, fastmath=fastmath)


def is_table(array: Any, *dtypes: Any) -> bool:
    return array.ndim == 2 and array.layout == "C" and array.dtype in dtypes


def address_of(context: Any, builder: Any, kinds: Any, values: Any, count: int = LANES) -> Any:
    """Of so many elements, as a vector. The first three arguments of the intrinsic are an array, a row and a column."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[at], kinds[at], types.intp) for at in (1, 2))
    if BOUNDS_CHECKED:
        height, width = cgutils.unpack_tuple(builder, array.shape)
        for index, size in ((row, height), (column, width), (builder.add(column, column.type(count - 1)), width)):
            cgutils.do_boundscheck(context, builder, index, size)
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, [row, column])
    return builder.bitcast(first, ir.VectorType(context.get_data_type(kinds[0].dtype), count).as_pointer())
