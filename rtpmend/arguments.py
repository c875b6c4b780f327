"""Reads the arguments of `frames` as the settings of `rtpmend receive`. Every fault is an InputError."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

import numpy as np

from receiver.daemon import values
from receiver.daemon.config_file import Settings
from receiver.daemon.options import OPTIONS
from wire.errors import InputError

_KEYS = {"source": "input"}  # where an argument is not named after its flag
_PATHS = ("source", "sdp", "rtsp_certificate")
_TIMES = ("latency", "heal", "rtsp_timeout")


def _shown(value: object) -> str:
    if isinstance(value, str | float) or (isinstance(value, int) and abs(value) < 10**20):
        return repr(value)[:60]
    return "None" if value is None else f"a value of type {type(value).__name__}"


def seconds(value: Any, name: str) -> float:
    """From a number of seconds, a timedelta, or text such as "2" or "100ms". It may be infinite."""
    found = math.nan
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if isinstance(value, timedelta):
            found = value.total_seconds()
        elif isinstance(value, str):
            found = values.duration(value)
        elif not isinstance(value, bool):
            found = float(value)
    if math.isnan(found):
        raise InputError(f"{name} must be a number of seconds, or text such as '100ms', not {_shown(value)}")
    if found < 0:
        raise InputError(f"{name} must not be negative, but is {found:g} s")
    return abs(found)  # of -0.0


def timeout(value: object) -> float | None:
    """None is for ever, and so is a time too long for the system to wait."""
    if value is None:
        return None
    found = seconds(value, "timeout")
    return found if found < threading.TIMEOUT_MAX else None


def switch(value: object, name: str, default: bool) -> bool:
    if value is None:
        return default
    if not isinstance(value, int | np.bool_):
        raise InputError(f"{name} must be True or False, not {_shown(value)}")
    return bool(value)


def _time(value: object, name: str) -> str:
    found = seconds(value, name)
    if found >= 10**9:
        raise InputError(f"{name} must be a few seconds at most, not {found:g}")
    return f"{found:f}".rstrip("0").rstrip(".") + "s"


def _path(value: Any, name: str) -> str:
    try:
        path = os.fsdecode(value)
        os.fsencode(path)
    except (TypeError, UnicodeError):
        raise InputError(f"{name} must be text or a path, not {_shown(value)}") from None
    return path


def _several(value: object) -> object:
    """A network is iterable too, address by address."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | values.Network):
        return list(value)
    return value


def settings(**arguments: object) -> Settings:
    """None stands for the default."""
    parsed: Settings = {}
    for name, value in arguments.items():
        if value is None and name != "source":
            continue
        option = OPTIONS[_KEYS.get(name, name.replace("_", "-"))]
        if name in _PATHS:
            value = _path(value, name)
        elif name in _TIMES:
            value = _time(value, name)
        elif option.many:
            value = _several(value)
        try:
            parsed[option.key] = option.parse(value, name)
        except InputError as error:  # which quotes the value, and an array's repr has several lines
            raise InputError(" ".join(str(error).split())) from None
    return parsed
