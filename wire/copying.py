"""Healing copies the state of several stages at every gap, and `copy.copy` goes through the slow `__reduce_ex__`."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

Original = TypeVar("Original")


def shallow_copy(original: Original) -> Original:
    """Of an instance of a plain class, without slots."""
    twin = object.__new__(type(original))
    twin.__dict__ = original.__dict__.copy()
    return twin


@functools.cache
def _values_of(kind: type[Any]) -> Callable[[Any], tuple[Any, ...]]:
    return operator.attrgetter(*(each.name for each in dataclasses.fields(kind)))


def copy_of_fields(original: Original) -> Original:
    """Of an instance of a dataclass whose constructor takes all its fields in order."""
    kind: Any = type(original)
    return kind(*_values_of(kind)(original))  # type: ignore[no-any-return]
