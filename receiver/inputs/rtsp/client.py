"""Keeps a camera playing: follows redirects, falls back to TCP, and connects again whenever a session ends."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable
from dataclasses import replace

from receiver.inputs.input import Deliver
from receiver.inputs.locations import RtspSource, parse_rtsp_url
from receiver.inputs.rtsp.connection import LoginError
from receiver.inputs.rtsp.session import RedirectedError, Session, UdpBlockedError
from receiver.packets.feedback import Outgoing
from wire.datagram import Address
from wire.errors import InputError, UnsupportedError
from wire.sdp import VideoDescription

log = logging.getLogger(__name__)

MIN_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 5.0
REFUSED_RETRY_SECONDS = 60.0  # cameras lock an account after a few wrong passwords
MAX_REDIRECTS = 3


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
    return str(error) or "the connection timed out"


class RtspInput:
    """`on_refusal`, if given, hears of a wrong login or codec before the first packet, and ends the attempts."""

    feedback_target: Address | None = None  # RTCP goes where the session says

    def __init__(
        self,
        source: RtspSource,
        transport: str,
        describe: Callable[[VideoDescription], None],
        on_play: Callable[[], None],
        on_refusal: Callable[[InputError], None] | None = None,
    ) -> None:
        self.state = f"connecting to {source}"
        self._source = source
        self._transport = transport
        self._describe = describe
        self._on_play = on_play
        self._on_refusal = on_refusal
        self._session: Session | None = None
        self._task: asyncio.Task[None] | None = None

    def __str__(self) -> str:
        return str(self._source)

    async def open(self) -> None:
        """There is no port to claim before the server has answered."""

    def start(self, deliver: Deliver) -> None:
        self._task = asyncio.create_task(self._stay_connected(deliver))

    def send(self, outgoing: Outgoing) -> None:
        if self._session:
            self._session.send_rtcp(outgoing.payload)

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._task

    async def _stay_connected(self, deliver: Deliver) -> None:
        pause = MIN_RETRY_SECONDS
        last_cause = ""
        while True:
            try:
                await self._play(deliver)
            except (InputError, OSError) as error:
                if self._session and self._session.packets:
                    pause = MIN_RETRY_SECONDS
                    last_cause = ""
                    self._on_refusal = None
                refused = isinstance(error, LoginError | UnsupportedError)
                if refused and self._on_refusal:
                    self._on_refusal(InputError(f"{self}: {error}"))
                    return
                if (cause := _cause(error)) != last_cause:
                    log.warning("%s: %s; trying again until it works", self, cause)
                self._session = None
                self.state = f"cannot play {self}: {cause}; trying again"
                last_cause = cause
                await asyncio.sleep(REFUSED_RETRY_SECONDS if refused else pause)
                pause = min(2 * pause, MAX_RETRY_SECONDS)
            except Exception:
                log.exception("%s: a bug in rtpmend ended the session", self)
                self._session = None
                await asyncio.sleep(MAX_RETRY_SECONDS)

    async def _play(self, deliver: Deliver) -> None:
        source = self._source
        over_tcp = self._transport == "tcp"
        redirects = 0

        def on_play() -> None:
            self.state = f"playing {self} over {'TCP' if over_tcp else 'UDP'}"
            log.info("%s", self.state)
            self._on_play()

        while redirects <= MAX_REDIRECTS:
            self._session = Session(source, over_tcp, deliver)
            try:
                await self._session.run(self._describe, on_play)
            except UdpBlockedError as error:
                if self._transport == "udp":
                    raise
                log.info("%s: %s; trying TCP", self, error)
                over_tcp = True
            except RedirectedError as redirect:
                if not redirect.location.lower().startswith("rtsp://"):
                    raise InputError("the server redirects to something other than rtsp://") from None
                moved = parse_rtsp_url(redirect.location)
                redirects = redirects + 1
                # Another host is never told the password.
                source = replace(moved, login=moved.login or (source.login if moved.host == source.host else None))
        raise InputError(f"more than {MAX_REDIRECTS} redirects")
