"""The daemon's account of a stream's plug-in: whether it is running, how long it may, and what follows a failure.

A file's run ends at the first failure, since its frames would otherwise pass another method's off as the plug-in's.
Live input must go on, so `auto` conceals in its place, and the macroblocks' sources say so.
"""

from __future__ import annotations

import logging

from receiver.frame import MacroblockSource
from receiver.sandbox.messages import MAX_NOTICE_BYTES, Effort, Notice, Reply
from receiver.sandbox.task import Task
from receiver.settings import Plugin
from wire.errors import InputError

log = logging.getLogger(__name__)

IMPORT_SECONDS = 120.0
CALL_SECONDS = 30.0  # for a file's picture, and for the trial call, which may compile
LIVE_COPY_CALL_SECONDS = 5.0  # for a recording of live input, whose pictures queue meanwhile
UNSANDBOXED_FACTOR = 20  # such a library may use many cores, and their times add up
MAX_LIVE_RESTARTS = 2  # workers that a plug-in may cost a live stream
MAX_FRESH_STARTS = 4096  # of the watchdog between two answers, or notices alone could keep a worker from ever ending
_SANDBOX_ADVICE = "the sandbox allows no import, file or new thread after the first call"
_WAY_OUT = "; for a file, --no-sandbox or sandbox=False lifts it"


class PluginError(InputError):
    """A user's concealment function failed."""


class PluginWatch:
    def __init__(self, plugin: Plugin | None, is_shown_live: bool) -> None:
        """`is_shown_live` is false for a file, and for the worker that mends the copies of live input."""
        self.plugin = plugin  # for the next worker; None once it is given up
        self._is_shown_live = is_shown_live
        self._step: Notice | None = None
        self._text = ""
        self._is_ready = False
        self._has_been_ready = False
        self._fresh_starts = 0
        self._restarts = 0
        self._may_be_unused = plugin is not None  # until it gets a real picture, or the user is told

    @property
    def allowance(self) -> float | None:
        """Seconds for what the plug-in is doing. None if it is not running, or has only the picture's own time."""
        if self.plugin is None or self._step is None or (self._is_ready and self._is_shown_live):
            return None
        if self._is_ready and self.plugin.is_live:
            return LIVE_COPY_CALL_SECONDS
        seconds = IMPORT_SECONDS if self._step is Notice.LOADING else CALL_SECONDS
        return seconds if self.plugin.is_sandboxed else UNSANDBOXED_FACTOR * seconds

    def hear(self, reply: Reply) -> bool:
        """Whether the watchdog should start afresh. Raises PluginError."""
        if self.plugin is None:
            return False
        self._text = (self._text + reply.text)[:MAX_NOTICE_BYTES]
        if reply.number == Notice.TEXT:
            return False
        text, self._text = self._text, ""
        match reply.number:
            case Notice.LOADING | Notice.CALLING | Notice.RETURNED:
                self._step = None if reply.number == Notice.RETURNED else Notice(reply.number)
                self._fresh_starts += 1
                if self._is_ready:
                    self._may_be_unused = False
                return self._fresh_starts <= MAX_FRESH_STARTS and not (self._is_ready and self._is_shown_live)
            case Notice.PRINTED:
                log.warning("%s printed: %s", self.plugin.name, text)
            case Notice.TRIAL_FAILED if self._is_shown_live:  # the first damage may be hours away
                log.warning("on a trial picture, the concealment function %s %s", self.plugin.name, text)
            case Notice.FAILED | Notice.REFUSED:
                if reply.number == Notice.REFUSED:
                    text += f" ({_SANDBOX_ADVICE}{'' if self.plugin.is_live else _WAY_OUT})"
                self._fail(text, gives_up=not self._is_ready)
        return False

    def note_answer(self) -> None:
        """The worker has said that it is ready, or has answered a job."""
        self._is_ready = self._has_been_ready = True
        self._fresh_starts = 0

    def note_decoded(self, task: Task) -> None:
        if not self._may_be_unused or not self.plugin or task.effort != Effort.FULL:
            return
        if MacroblockSource.DECODER_GUESS in task.leases[0].macroblocks:
            self._may_be_unused = False
            log.warning("%s is not called: in H.264 it needs progressive 8-bit 4:2:0 video", self.plugin.name)

    def note_failed_worker(self, reason: str, allowance: float) -> None:
        """Before it is replaced. Raises PluginError."""
        if self._step is None:
            return
        what = f"did not return in {allowance:.3g} s" if reason == "hung" else "crashed its process"
        if self._step is Notice.LOADING:
            what = f"cannot be imported: the import {what}"
        self._restarts += 1
        self._fail(what, gives_up=not self._is_ready or self._restarts >= MAX_LIVE_RESTARTS)

    def forget_worker(self) -> None:
        self._step = None
        self._text = ""
        self._is_ready = False

    def _fail(self, what: str, gives_up: bool) -> None:
        if self.plugin is None:
            return
        message = f"the concealment function {self.plugin.name} {what}"
        if not self.plugin.is_live or (self._is_shown_live and not self._has_been_ready):
            raise PluginError(message)
        if gives_up:
            self.plugin = None
            log.error("%s; auto conceals from now on", message)
        else:
            log.error("%s%s", message, "" if self._step else "; auto conceals that picture")
