"""The demo's parts, wired together: sender -> link -> three receivers -> comparison -> page."""

from __future__ import annotations

import asyncio
import contextlib
import json
import time
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from aiohttp import web

from receiver.frame import Frame
from receiver.outputs.group import Outputs
from receiver.outputs.pictures import planes_of
from receiver.packets.feedback import POLL_INTERVAL, Feedback, FeedbackKind
from receiver.pipeline.live import LiveStream
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.stats import Stats
from receiver.web.guard import read_body
from receiver.web.server import WebServer
from receiver.web.settings import WebSettings
from rtpmend.demo.comparison import HISTORY_LENGTH, MACROBLOCK, Comparison
from rtpmend.demo.controls import Switches, checked_change, link_values, with_link_values
from rtpmend.demo.links import LINKS
from sender.encoder import EncoderSettings
from sender.link.link import Link
from sender.link.profiles import Profile
from sender.sender import Sender, SentPicture
from sender.source import DEFAULT_RATE, SCENE, Source, read_frames
from wire import fec
from wire.codecs import H264
from wire.datagram import Datagram
from wire.errors import InputError

JOINED_STREAM = "side-by-side"
# Two cores encode this once, decode it three times, encode three of it again and still run a browser.
MAX_WIDTH = 640
MAX_HEIGHT = 360
TICK_SECONDS = POLL_INTERVAL


@dataclass
class Receiver:
    title: str
    note: str
    settings: PipelineSettings
    stats: Stats = field(default_factory=Stats)
    stream: LiveStream | None = None
    feedback: Feedback | None = None


def fitted(source: Source) -> tuple[int, int, Fraction]:
    """The width, height and rate at which the demo plays a source."""
    if source.is_scene:
        return MAX_WIDTH, MAX_HEIGHT, DEFAULT_RATE
    with contextlib.closing(read_frames(source)) as frames:
        first = next(frames)
    scale = min(1.0, MAX_WIDTH / first.image.width, MAX_HEIGHT / first.image.height)
    width = max(1, round(first.image.width * scale / MACROBLOCK)) * MACROBLOCK
    return width, max(MACROBLOCK, 2 * round(first.image.height * scale / 2)), first.rate


class Stage:
    """`async with` starts the receivers and the server; `play` then sends."""

    def __init__(
        self,
        clip: str | None,
        link: Profile,
        seed: int,
        switches: Switches,
        web_settings: WebSettings,
        codec: str = H264,
    ) -> None:
        self._switches = switches
        self._encoder = EncoderSettings(codec=codec)
        source = Source(clip or SCENE, loop=True)
        width, height, self._rate = fitted(source)
        self._source = replace(source, size=(width, height))
        self._subject = Path(str(source)).name if clip else "A generated scene"
        self.receivers = [
            Receiver("Ordinary player", "Drops damaged packets", _ordinary("drop", Conceal.DROP)),
            Receiver("Damaged picture", "Decodes them as they are", _ordinary("keep", Conceal.KEEP)),
            Receiver("rtpmend", "Repairs them, or conceals", _ours(switches)),
        ]
        self.comparison = Comparison(len(self.receivers), width, height, self._rate)
        self.link = Link(("127.0.0.1", 0), None, link, seed=seed, on_delivery=self._deliver)
        self.server = WebServer(web_settings)
        self.server.extra_status = lambda: {"demo": self._status()}
        self.server.app.router.add_post("/demo/link", self._control)
        self._joined = Outputs(JOINED_STREAM, (), live=True)
        self._outputs = [Outputs(receiver.settings.name, (), live=True) for receiver in self.receivers]
        self._sender: Sender | None = None
        self._switching = asyncio.Lock()
        self._running = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Stage:
        async with contextlib.AsyncExitStack() as running:
            running.push_async_callback(self._close_receivers)
            running.push_async_callback(self.server.close)
            self.server.add_stream(JOINED_STREAM, None, self._joined)
            for receiver, outputs in zip(self.receivers, self._outputs, strict=True):
                self.server.add_stream(receiver.settings.name, receiver.stats, outputs)
            await self.server.start()
            for index, receiver in enumerate(self.receivers):
                await self._start_receiver(index, receiver.settings)
            await running.enter_async_context(self.link)
            self.server.ready = True
            self._running = running.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._running.aclose()

    async def _start_receiver(self, index: int, settings: PipelineSettings) -> None:
        """One that is running goes on until the new one is ready to take its place."""
        receiver = self.receivers[index]

        def on_frame(frame: Frame) -> None:
            if receiver.stream is stream:
                self._outputs[index].write(frame)
                self.comparison.received(index, frame.detached())

        stream = LiveStream(settings, on_frame, receiver.stats)
        try:
            await stream.start()
        except BaseException:
            await stream.close()
            raise
        old = receiver.stream
        receiver.stream = stream
        receiver.settings = settings
        receiver.feedback = Feedback(stream, [FeedbackKind.NACK]) if settings.retransmission else None
        if self._sender:
            self._sender.request_keyframe()
        if old:
            await old.close()

    async def _close_receivers(self) -> None:
        async with self._switching:
            await asyncio.gather(*(receiver.stream.close() for receiver in self.receivers if receiver.stream))

    def _deliver(self, datagram: Datagram) -> None:
        ours = self.receivers[-1]
        for receiver in [ours] if fec.is_repair(datagram.payload) else self.receivers:  # other players skip those
            if receiver.stream:
                receiver.stream.push(datagram)
        if ours.feedback:
            ours.feedback.receive(datagram)

    def _send_feedback(self) -> None:
        feedback = self.receivers[-1].feedback
        if feedback and (outgoing := feedback.poll(time.monotonic())):
            self.link.send_back(outgoing.payload)

    def _sent(self, picture: SentPicture) -> None:
        assert picture.image is not None
        self.comparison.sent(picture.rtp_timestamp, planes_of(picture.image)[0].copy(), time.monotonic())

    async def play(self, seconds: float | None) -> None:
        """So many seconds of video, however long they take to start, or else until it is cancelled."""
        frames = None if seconds is None else max(1, round(seconds * self._rate))
        source = replace(self._source, frames=frames)
        self._sender = Sender(source, self.link.address, self._encoder, on_picture=self._sent)
        self._sender.set_fec(self._switches.fec_share)
        sending = asyncio.create_task(self._sender.run())
        try:
            while not sending.done():
                for frame in self.comparison.due(time.monotonic()):
                    self._joined.write(frame)
                self._send_feedback()
                await asyncio.sleep(TICK_SECONDS)
        finally:
            sending.cancel()
            await asyncio.wait([sending])
        sending.result()

    def _link_status(self) -> dict[str, Any]:
        profile = self.link.profile
        changed = profile != LINKS[profile.name]
        return {
            "profile": profile.name,
            "summary": profile.summary[0].upper() + profile.summary[1:] + ("; changed below." if changed else "."),
            **asdict(self._switches),
            **link_values(self.link.settings),
        }

    def _status(self) -> dict[str, Any]:
        return {
            "source": self._subject,
            "stream": JOINED_STREAM,
            "counted": self.receivers[-1].settings.name,
            "panels": [
                {"title": receiver.title, "note": receiver.note, "psnr": score.recent, "history": list(score.history)}
                for receiver, score in zip(self.receivers, self.comparison.scores, strict=True)
            ],
            "history_length": HISTORY_LENGTH,
            "profiles": list(LINKS),
            "link": self._link_status(),
        }

    async def _control(self, request: web.Request) -> web.Response:
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="the body must be application/json")
        try:
            change = checked_change(json.loads(await read_body(request)))
            profile = LINKS[change["profile"]] if "profile" in change else self.link.profile
            profile = with_link_values(profile, change)
        except (ValueError, OverflowError, RecursionError, InputError) as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        switched = {name: value for name, value in change.items() if name in asdict(self._switches)}
        if change.keys() - switched.keys():
            self.link.configure(profile)
        if switched:
            await asyncio.shield(self._switch(switched))
        return web.json_response(self._link_status())

    async def _switch(self, switched: dict[str, bool]) -> None:
        async with self._switching:
            wanted = replace(self._switches, **switched)
            if self.server.ready and self.receivers[-1].settings != _ours(wanted):
                await self._start_receiver(len(self.receivers) - 1, _ours(wanted))
            if self._sender and wanted.fec != self._switches.fec:
                self._sender.set_fec(wanted.fec_share)
            self._switches = wanted


def _ordinary(name: str, conceal: Conceal) -> PipelineSettings:
    """Like most players, it has no use for a packet that comes after its jitter buffer's wait."""
    return PipelineSettings(name=name, conceal=conceal, repair=Repair.OFF, heal=0.0)


def _ours(switches: Switches) -> PipelineSettings:
    return PipelineSettings(
        name="mended",
        conceal=Conceal.AUTO,
        repair=Repair.CRC if switches.repair else Repair.OFF,
        learns_latency=True,
        retransmission=switches.resend,
    )
