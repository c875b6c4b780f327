"""Healing copies the state of several stages at every gap, and `copy.copy` goes through the slow `__reduce_ex__`."""

from __future__ import annotations

from typing import TypeVar

Original = TypeVar("Original")


def shallow_copy(original: Original) -> Original:
    """Of an instance of a plain class, without slots."""
    twin = object.__new__(type(original))
    twin.__dict__ = original.__dict__.copy()
    return twin
