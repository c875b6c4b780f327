"""Calls a user's function, and checks what it returns. docs/api.md has the interface, which is a promise."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.layout import Planes

SOUND, DAMAGED, MISSING = range(3)  # in the suspect map
_PLANE_NAMES = ("Y", "Cb", "Cr")


class Arguments(NamedTuple):
    """All are copies, which the function may change or keep."""

    picture: Planes
    reference: Planes
    suspect: NDArray[np.uint8]
    motion: NDArray[np.float32]


Function = Callable[[Planes, Planes, NDArray[np.uint8], NDArray[np.float32]], Any]


class PluginFailure(Exception):
    """Its message completes "the concealment function NAME ..."."""


def describe(error: BaseException) -> str:
    """With the last line that it passed in the user's own file. No source file can be opened to say more."""
    places = []
    trace = error.__traceback__
    while trace:
        module = str(trace.tb_frame.f_globals.get("__name__"))
        if not module.startswith((f"{__package__}.", "importlib", "cloudpickle")):
            places.append((trace.tb_frame.f_code.co_filename, trace.tb_lineno))
        trace = trace.tb_next
    own = [place for place in places if place[0] == places[0][0]]
    where = f" at {PurePath(own[-1][0]).name}:{own[-1][1]}" if own else ""
    return f"{type(error).__name__}{where}: {error}".removesuffix(": ")


def call(function: Function, arguments: Arguments) -> Planes:
    """Raises PluginFailure, whose cause is the function's own exception if there was one."""
    shapes = [plane.shape for plane in arguments.picture]
    try:
        result = function(*arguments)
        planes = tuple(map(np.asarray, result)) if isinstance(result, tuple | list) else ()
    except BaseException as error:  # sys.exit too
        raise PluginFailure(f"raised {describe(error)}") from error
    if len(planes) != len(shapes):
        raise PluginFailure(f"must return the three planes (Y, Cb, Cr), but returned {_kind_of(result)}")
    for name, plane, shape in zip(_PLANE_NAMES, planes, shapes, strict=True):
        if plane.shape != shape or plane.dtype != np.uint8:
            raise PluginFailure(
                f"must return {name} as uint8 of shape {shape}, but returned {plane.dtype} of shape {plane.shape}"
            )
    return planes


def _kind_of(result: object) -> str:
    if isinstance(result, np.ndarray):
        return f"one array of shape {result.shape}"
    if isinstance(result, tuple | list):
        return f"a {type(result).__name__} of {len(result)}"
    return "None" if result is None else f"a value of type {type(result).__name__}"
