"""Joins a live input to its pipeline, and sends the pipeline's RTCP feedback through it."""

from __future__ import annotations

import asyncio
import contextlib
import functools
import ipaddress
import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from receiver.daemon.config import InputConfig
from receiver.daemon.inputs import live_input, open_sound_port
from receiver.daemon.logs import without_logins
from receiver.frame import Frame
from receiver.inputs.rtsp.client import RtspInput
from receiver.packets.feedback import POLL_INTERVAL, Feedback, FeedbackKind, new_identity
from receiver.pipeline.live import LiveStream
from receiver.pipeline.taps import NO_TAPS, Taps
from receiver.sound.described import DescribedSound
from receiver.stats import InputStatus, Stats
from wire.datagram import Datagram
from wire.errors import InputError
from wire.sdp import VideoDescription

log = logging.getLogger(__name__)

_REPORTS_ONLY_POLL_INTERVAL = 0.1


@dataclass
class InputCounts:
    refused: int = 0  # datagrams from addresses that are not allowed
    rtsp_sessions: int = 0
    feedback: Counter[FeedbackKind] = field(default_factory=Counter)


class LiveReceiver:
    """Call `close` even if `start` fails. `on_refusal` is as for `RtspInput`."""

    def __init__(
        self,
        config: InputConfig,
        on_frame: Callable[[Frame], None],
        stats: Stats,
        counts: InputCounts,
        on_refusal: Callable[[InputError], None] | None = None,
        taps: Taps = NO_TAPS,
        sound: DescribedSound | None = None,
    ) -> None:
        self._config = config
        self._counts = counts
        self._sound = sound
        self._pipeline = LiveStream(config.pipeline, on_frame, stats, taps)
        self._is_allowed = functools.lru_cache(maxsize=256)(self._check_allowed)
        self._ignored = ""
        self._cleanup = contextlib.AsyncExitStack()
        self._cleanup.push_async_callback(self._pipeline.close)  # its worker has been started
        self._identity = new_identity()
        self._input = live_input(config, self._describe, self._count_session, on_refusal, self._identity, sound)

    async def start(self) -> None:
        """The port is claimed first, so that a fault shows at once and packets wait while the worker loads."""
        await self._input.open()
        self._feedback = Feedback(self._pipeline, self._config.feedback, self._input.feedback_target, self._identity)
        await self._pipeline.start()
        await self._listen_for_sound()
        self._input.start(self._deliver)
        self._cleanup.push_async_callback(self._input.close)
        if self._feedback.kinds:
            self._cleanup.callback(self._send_bye)
            self._cleanup.callback(asyncio.create_task(self._send_feedback()).cancel)

    async def _listen_for_sound(self) -> None:
        if self._sound and (port := await open_sound_port(self._config, self._sound)):
            self._cleanup.push_async_callback(port.close)
            port.start(self._deliver_sound)

    async def follow_outputs(self) -> None:
        """After a reload, which may have added the first output that carries sound."""
        if not (self._sound and self._sound.is_missed):
            return
        if isinstance(self._input, RtspInput):
            await self._input.close()
            self._input.start(self._deliver)
        else:
            await self._listen_for_sound()

    async def close(self) -> None:
        try:
            await self._cleanup.aclose()
        finally:
            await self._input.close()

    def wake(self) -> None:
        self._pipeline.wake()

    def status(self) -> InputStatus:
        why_no_picture = self._pipeline.why_no_picture() or self._ignored
        return InputStatus(state=without_logins(self._input.state), why_no_picture=why_no_picture)

    def _describe(self, description: VideoDescription) -> None:
        for warning in description.warnings:
            log.warning("%s", warning)
        given = self._config.pipeline.parameter_sets  # from --sdp, for a camera whose own are missing or wrong
        self._pipeline.describe(
            description.payload_types, given or description.parameter_sets, description.recovery_types
        )
        self._pipeline.describe_clock(description.clock_rate)
        self._pipeline.describe_orientation(
            self._config.pipeline.orientation_extensions or description.orientation_extensions
        )

    def _count_session(self) -> None:
        self._counts.rtsp_sessions += 1

    def _check_allowed(self, host: str) -> bool:
        address = ipaddress.ip_address(host)
        if not (allowed := any(address in network for network in self._config.allow)):
            log.warning("ignoring packets from %s, which is not an allowed address", host)
            self._ignored = f"packets from {host} were ignored, since it is not an allowed address"
        return allowed

    def _allowed(self, datagrams: list[Datagram]) -> list[Datagram]:
        if not self._config.allow:
            return datagrams
        allowed = [each for each in datagrams if each.source and self._is_allowed(each.source[0])]
        self._counts.refused += len(datagrams) - len(allowed)
        return allowed

    def _deliver(self, datagrams: list[Datagram], on_rtcp_port: bool) -> None:
        datagrams = self._allowed(datagrams)
        if self._sound and self._sound.shares_port:
            datagrams = [each for each in datagrams if not self._sound.take_shared(each)]
        if on_rtcp_port:
            for datagram in datagrams:
                self._pipeline.push_rtcp(datagram)
        elif datagrams:
            self._pipeline.push_all(datagrams)
        for datagram in datagrams:
            self._feedback.receive(datagram, on_rtcp_port)

    def _deliver_sound(self, datagrams: list[Datagram], on_rtcp_port: bool) -> None:
        for datagram in self._allowed(datagrams):
            if self._sound:
                self._sound.push(datagram)

    async def _send_feedback(self) -> None:
        feedback = self._feedback
        of_earlier_inputs = self._counts.feedback.copy()
        interval = _REPORTS_ONLY_POLL_INTERVAL if feedback.kinds == {FeedbackKind.REPORTS} else POLL_INTERVAL
        while True:
            await asyncio.sleep(interval)
            if outgoing := feedback.poll(time.monotonic()):
                self._input.send(outgoing)
                self._counts.feedback = of_earlier_inputs + Counter(feedback.sent)

    def _send_bye(self) -> None:
        if outgoing := self._feedback.goodbye(time.monotonic()):
            self._input.send(outgoing)
