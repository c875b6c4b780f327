"""Imports a plug-in into one worker, before that worker locks itself in and before it has looked at any video.

The sandbox forbids importing and compiling, and libraries do both at their first use. So the function is also called
once here, on a made-up picture.
"""

from __future__ import annotations

import importlib
import importlib.util
import operator
import os
import pickle
import sys
from importlib.machinery import PathFinder

import numpy as np

from receiver.layout import Planes
from receiver.sandbox import spawner
from receiver.sandbox.messages import Notice
from receiver.settings import Plugin
from receiver.worker import lockdown
from receiver.worker.plugin.function import (
    DAMAGED,
    MISSING,
    SOUND,
    Arguments,
    Function,
    PluginFailure,
    call,
    describe,
)
from receiver.worker.plugin.notices import Notices, PrintedLines

_TRIAL_ROWS, _TRIAL_COLUMNS = 9, 11  # 176x144
_STANDARD_DESCRIPTORS = 3


def load(plugin: Plugin, notices: Notices) -> Function | None:
    """None if it cannot be had, which the daemon has then been told."""
    lockdown.drop_privileges()
    spawner.forbid()
    for _ in range(_STANDARD_DESCRIPTORS):  # or a file that the module opens would get a library's messages
        os.open(os.devnull, os.O_RDWR)
    sys.stdout = sys.stderr = PrintedLines(notices)
    try:
        with notices.running(Notice.LOADING):
            function = _function_of(plugin)
    except PluginFailure as failure:
        notices.send(Notice.FAILED, str(failure))
        return None
    try:
        with notices.running(Notice.CALLING):
            call(function, _trial())
    except PluginFailure as failure:  # it may be made for one size of picture, so only a real one can tell
        notices.send(Notice.TRIAL_FAILED, str(failure))
    return function


def _function_of(plugin: Plugin) -> Function:
    try:
        _take_on_surroundings(plugin)
        function: Function = pickle.loads(plugin.pickled) if plugin.pickled else _imported(plugin)
    except PluginFailure:
        raise
    except BaseException as error:  # sys.exit too
        raise PluginFailure(f"cannot be imported: {describe(error)}") from error
    if not callable(function):
        raise PluginFailure(f"is not a function, but of type {type(function).__name__}")
    return function


def _take_on_surroundings(plugin: Plugin) -> None:
    """The fork server may have been started from another folder, and knows nothing of the caller's search path."""
    os.chdir(plugin.working_folder)
    sys.path[:] = dict.fromkeys([*plugin.search_path, *sys.path])
    sys.argv[:] = [plugin.name]
    importlib.invalidate_caches()
    if not plugin.is_sandboxed:
        os.environ.clear()
        os.environ.update(plugin.environment)


def _imported(plugin: Plugin) -> Function:
    package = plugin.module.partition(".")[0]
    own = PathFinder.find_spec(package, plugin.search_path[:1])
    if own and own.origin and (other := importlib.util.find_spec(package)) and other.origin != own.origin:
        raise PluginFailure(f"cannot be imported: Python or rtpmend has a module {package}; give yours another name")
    module = importlib.import_module(plugin.module)
    try:
        function: Function = operator.attrgetter(plugin.function)(module)
    except AttributeError:
        where = getattr(module, "__file__", None) or plugin.module
        raise PluginFailure(f"does not exist: {where} has no {plugin.function}") from None
    return function


def _trial() -> Arguments:
    """It has every kind of macroblock and of vector, so that as much of the function runs as may be."""
    height, width = 16 * _TRIAL_ROWS, 16 * _TRIAL_COLUMNS

    def planes(shift: int) -> Planes:
        luma = (np.add.outer(3 * np.arange(height), 5 * (np.arange(width) + shift)) % 256).astype(np.uint8)
        return luma, luma[::2, ::2].copy(), luma[1::2, 1::2].copy()

    suspect = np.full((_TRIAL_ROWS, _TRIAL_COLUMNS), SOUND, np.uint8)
    suspect[3] = DAMAGED
    suspect[4:6] = MISSING
    motion = np.zeros((height // 8, width // 8, 2), np.float32)
    motion[..., 0] = 1
    motion[10:12, :4] = np.nan
    return Arguments(picture=planes(1), reference=planes(0), suspect=suspect, motion=motion)
