"""Finds a user's concealment function. Nothing of it is imported here: only its stream's workers do that."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path

from receiver.daemon import values
from receiver.inputs.locations import STANDARD_INPUT, FileSource, Source
from receiver.settings import Conceal, Plugin
from wire.errors import InputError

FORM = "MODULE:FUNCTION"
Choice = str | Callable[..., object]


def _is_dotted_name(text: str) -> bool:
    return all(part.isidentifier() for part in text.split("."))


def conceal(value: object) -> Choice:
    """Parses the setting: a mode, MODULE:FUNCTION, FILE.py:FUNCTION, or from the API a function."""
    if callable(value):
        return value
    if not isinstance(value, str) or ":" not in value:
        try:
            return values.choice(*map(str, Conceal))(value)
        except ValueError as error:
            raise ValueError(str(error).replace(", not ", f" or {FORM}, not ", 1)) from None
    place, _, function = values.text(value).rpartition(":")
    if not _is_dotted_name(function) or not (place.endswith(".py") or _is_dotted_name(place)):
        raise ValueError(f"must name a function as {FORM} or FILE.py:FUNCTION, not {value!r}")
    return f"{place}:{function}"


def is_plugin(choice: Choice) -> bool:
    return callable(choice) or ":" in choice


def _find(place: str) -> tuple[str, list[str]]:
    """The module's name, and the folder to search first if it is not an installed one."""
    if place.endswith(".py"):
        path = Path(values.path(place)).absolute()
        if not os.path.isfile(path):  # noqa: PTH113 (Path's raises in a folder that may not be read)
            raise InputError(f"conceal: there is no file {place}")
        if "." in path.stem:
            raise InputError(f"conceal: Python cannot import {path.name}, which has a dot in its name")
        return path.stem, [str(path.parent)]
    package = place.partition(".")[0]  # asking for more would import it
    if package == "__main__":
        raise InputError("conceal: for a function of the running script, pass the function and not its name")
    if PathFinder.find_spec(package, [str(Path.cwd())]):
        return place, [str(Path.cwd())]
    with contextlib.suppress(ValueError):
        if importlib.util.find_spec(package):
            return place, []
    raise InputError(f"conceal: there is no module {package} in {Path.cwd()} or on Python's path")


def _pickled(function: Callable[..., object], name: str) -> bytes:
    """A script's or a notebook's function goes by value, with what it refers to; a module's goes by name."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(f"conceal: {name} cannot be sent to the worker ({cause}); put it in a module") from None


def plugin(choice: Choice, *, is_live: bool, is_sandboxed: bool) -> Plugin:
    module = function = ""
    folders: list[str] = []
    pickled = b""
    if callable(choice):
        named = choice if hasattr(choice, "__qualname__") else type(choice)
        name = f"{named.__module__}:{named.__qualname__}"
        pickled = _pickled(choice, name)
    else:
        name = choice
        place, _, function = choice.rpartition(":")
        module, folders = _find(place)
    return Plugin(
        name=name,
        module=module,
        function=function,
        pickled=pickled,
        search_path=(*folders, *(str(Path(each).absolute()) for each in sys.path)),
        working_folder=str(Path.cwd()),
        is_live=is_live,
        is_sandboxed=is_sandboxed,
        environment=() if is_sandboxed else tuple(os.environ.items()),
    )


def for_stream(choice: Choice, source: Source, no_sandbox: bool) -> Plugin | None:
    """None for one of our own modes."""
    if no_sandbox:
        if not isinstance(source, FileSource) or source.path == STANDARD_INPUT or not Path(source.path).is_file():
            raise InputError(f"the sandbox can be left only for a file, and {source} is live input or a pipe")
        if not is_plugin(choice):
            raise InputError(f"the sandbox can be left only for a concealment function of your own, not for {choice}")
    if not is_plugin(choice):
        return None
    return plugin(choice, is_live=not isinstance(source, FileSource), is_sandboxed=not no_sandbox)
