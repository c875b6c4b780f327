"""Keeps a camera playing: follows redirects, falls back to TCP, and connects again whenever a session ends."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import logging
import os
import re
import ssl
from collections.abc import Callable
from dataclasses import replace

from receiver.inputs.input import Deliver
from receiver.inputs.locations import RtspSource, parse_rtsp_url
from receiver.inputs.rtsp.errors import RedirectedError, RefusedError, TransportRefusedError, UdpBlockedError
from receiver.inputs.rtsp.session import Session
from receiver.inputs.rtsp.settings import CameraHabits, RtspSettings
from receiver.packets.feedback import Outgoing
from receiver.sound.described import DescribedSound
from wire.datagram import Address
from wire.errors import InputError, UnsupportedError
from wire.rtsp import urls
from wire.sdp import VideoDescription

log = logging.getLogger(__name__)

MIN_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 5.0
REFUSED_RETRY_SECONDS = 60.0  # cameras lock an account after a few wrong passwords
TCP_TRIAL_SECONDS = 3.0
MAX_REDIRECTS = 5  # in a row, with no video between


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLError):  # whose errno is not the system's
        return "the TLS connection broke"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
    if isinstance(error, TimeoutError):
        return str(error) or "the connection timed out"
    return str(error) or "the server closed the connection"


def _redirected(given: RtspSource, current: RtspSource, location: str) -> RtspSource:
    """Only the host that the user named is ever told the user's password."""
    if re.match(r"(?!rtsps?:)[a-z][a-z0-9+.-]*://", location, re.IGNORECASE):
        raise InputError("the server redirects to something other than rtsp:// or rtsps://")
    try:
        moved = parse_rtsp_url(urls.resolve(current.url, location))
    except InputError:
        raise InputError("the server redirects to a URL that is not valid") from None
    if current.is_secure and not moved.is_secure:
        raise InputError("the server redirects from rtsps:// to rtsp://, which is not encrypted")
    logins = {each.host.lower(): each.login for each in (current, given) if each.login}
    return replace(moved, login=moved.login or logins.get(moved.host.lower()))


class RtspInput:
    """`on_refusal`, if given, hears of a wrong login, certificate or codec before any packet. That ends the tries."""

    feedback_target: Address | None = None  # RTCP goes where the session says

    def __init__(
        self,
        source: RtspSource,
        settings: RtspSettings,
        describe: Callable[[VideoDescription], None],
        on_play: Callable[[], None],
        on_refusal: Callable[[InputError], None] | None = None,
        sound: DescribedSound | None = None,
    ) -> None:
        self.state = f"connecting to {source}"
        self._source = source
        self._settings = settings
        self._habits = CameraHabits()
        self._over_tcp = settings.transport == "tcp"  # for the next session
        self._needs_tcp = False  # video has come that way, after UDP failed
        self._has_played = False  # video has come in this attempt
        self._describe = describe
        self._sound = sound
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
            self._has_played = False
            try:
                await self._play(deliver)
            except (InputError, OSError) as error:
                if self._has_played:
                    pause = MIN_RETRY_SECONDS
                    last_cause = ""
                    self._on_refusal = None
                cause = _cause(error)
                self.state = f"cannot play {self}: {cause}; trying again"
                refused = isinstance(error, RefusedError | UnsupportedError)
                if refused and self._on_refusal:
                    self._on_refusal(InputError(f"{self}: {error}"))
                    return
                if cause != last_cause:
                    log.warning("%s: %s; trying again until it works", self, cause)
                last_cause = cause
                await asyncio.sleep(REFUSED_RETRY_SECONDS if refused else pause)
                pause = min(2 * pause, MAX_RETRY_SECONDS)
            except Exception:
                log.exception("%s: a bug in rtpmend ended the session", self)
                self.state = f"cannot play {self}: a bug in rtpmend ended the session; trying again"
                await asyncio.sleep(MAX_RETRY_SECONDS)

    async def _play(self, deliver: Deliver) -> None:
        source = self._source
        redirects = 0
        while redirects <= MAX_REDIRECTS:
            try:
                await self._play_by_either_transport(source, deliver)
            except RedirectedError as redirect:
                source = _redirected(self._source, source, redirect.location)
                redirects += 1
                if self._has_played:
                    await asyncio.sleep(MIN_RETRY_SECONDS)
                    self._has_played = False
                    self._on_refusal = None
                    redirects = 1
        raise InputError(f"more than {MAX_REDIRECTS} redirects")

    async def _play_by_either_transport(self, source: RtspSource, deliver: Deliver) -> None:
        """With TLS the video is always interleaved, since UDP would carry it in the clear."""
        if source.is_secure or self._settings.transport != "auto":
            await self._run_session(source, source.is_secure or self._over_tcp, deliver, may_switch=False)
        began_over_tcp = self._over_tcp
        try:
            await self._run_session(source, began_over_tcp, deliver, may_switch=True)
        except (TransportRefusedError, UdpBlockedError) as error:
            is_certain = isinstance(error, UdpBlockedError) or error.is_certain
            if self._needs_tcp and not is_certain:
                raise
            level = logging.INFO if is_certain else logging.DEBUG
            log.log(level, "%s: %s; trying %s", self, error, "UDP" if began_over_tcp else "TCP")
            self._needs_tcp = False
            self._over_tcp = not began_over_tcp
        try:
            await self._run_session(source, self._over_tcp, deliver, may_switch=True)
        except TransportRefusedError:
            self._over_tcp = began_over_tcp
            raise

    async def _run_session(self, source: RtspSource, over_tcp: bool, deliver: Deliver, may_switch: bool) -> None:
        """It ends only by raising."""
        session = self._session = Session(source, over_tcp, self._settings, self._habits)
        try:
            with session:
                await session.set_up(self._describe, deliver, self._sound)
                await session.play()
                self.state = f"playing {self} over {'TCP' if session.over_tcp else 'UDP'}"
                log.info("%s", self.state)
                self._on_play()
                await session.watch(functools.partial(self._may_use_tcp, source) if may_switch else None)
        finally:
            self._session = None
            self._has_played |= session.packets > 0
            if may_switch and session.packets:
                self._needs_tcp = over_tcp
            elif may_switch and session.is_playing and not self._needs_tcp:
                self._over_tcp = not over_tcp

    async def _may_use_tcp(self, source: RtspSource) -> bool:
        """Asked on a second connection, so that a slow camera that has only UDP keeps its session."""
        try:
            with Session(source, True, self._settings, self._habits) as trial:
                async with asyncio.timeout(TCP_TRIAL_SECONDS):
                    await trial.set_up(lambda description: None, lambda datagram, on_rtcp_port: None)
        except TransportRefusedError as error:
            return not error.is_certain
        except (InputError, OSError, RedirectedError):  # it may take one client at a time
            pass
        return True
