"""One RTSP session, from connecting until the video stops."""

from __future__ import annotations

import asyncio
import contextlib
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import NoReturn

from receiver.inputs.input import Deliver
from receiver.inputs.locations import RtspSource
from receiver.inputs.rtsp.connection import Connection, accepted, complaint, connect
from receiver.inputs.rtsp.errors import RedirectedError, RefusedError, TransportRefusedError, UdpBlockedError
from receiver.inputs.rtsp.patience import Patience, Silence
from receiver.inputs.rtsp.settings import CameraHabits, RtspSettings
from receiver.inputs.rtsp.track import Track
from receiver.sound.described import DescribedSound
from wire import sdp
from wire.datagram import Datagram
from wire.errors import InputError, UnsupportedError
from wire.rtsp import messages, transport, urls
from wire.rtsp.messages import Interleaved, Message
from wire.sound.payloads import SoundDescription

DEFAULT_SESSION_TIMEOUT = 60
SOUND_SETUP_SECONDS = 5.0
MAX_FAILURES_WITH_SOUND = 2  # then the video is played alone
_CHECK_SECONDS = 0.25
_SESSION_NOT_FOUND = 454
_UNSUPPORTED_TRANSPORT = 461
# With these, no other reading of the URL can help.
_NOT_THE_URL = (HTTPStatus.FORBIDDEN, 453, _UNSUPPORTED_TRANSPORT, HTTPStatus.SERVICE_UNAVAILABLE)


class Session:
    """Use it in a `with`. `set_up`, `play` and `watch` follow each other, and raise InputError, OSError or
    RedirectedError."""

    def __init__(self, source: RtspSource, over_tcp: bool, settings: RtspSettings, habits: CameraHabits) -> None:
        self.over_tcp = over_tcp
        self.is_playing = False
        self.tracks: list[Track] = []  # the video's is first
        self._source = source
        self._track_url = ""  # the video's
        self._has_video_on_sound_track = False  # some cameras keep only the last SETUP's transport
        self._settings = settings
        self._habits = habits
        self._patience = Patience(settings.timeout)
        self._lifetime = DEFAULT_SESSION_TIMEOUT  # seconds for which the server keeps a session that says nothing
        self._no_video = Silence()
        self._no_media = Silence()  # on any track, with RTCP
        self._no_sign = Silence()  # replies count too
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def packets(self) -> int:
        """Of video."""
        return self.tracks[0].packets if self.tracks else 0

    async def set_up(
        self, describe: Callable[[sdp.VideoDescription], None], deliver: Deliver, sound: DescribedSound | None = None
    ) -> None:
        async with asyncio.timeout(self._patience.for_connecting):
            self._connection: Connection = await connect(self._source, self._settings.trust, self._on_interleaved)
        self._cleanup.callback(self._connection.close)
        self._cleanup.callback(self._tear_down)
        options = await self._connection.request("OPTIONS", self._source.url, self._patience.when_dead)
        self._keep_alive_method = "GET_PARAMETER" if "GET_PARAMETER" in options.get("public") else "OPTIONS"
        description = await self._describe()
        describe(description)
        await self._add_track(description.control, description.payload_types, deliver)
        if sound and (track := sound.choose(description)):
            await self._add_sound(sound, track, description)

    async def _add_sound(self, sound: DescribedSound, track: SoundDescription, video: sdp.VideoDescription) -> None:
        """Whatever the camera makes of it, the video is played: in this session, or in one that does not ask."""
        if track.control == video.control:
            sound.give_up("the camera's SDP gives it no URL of its own")
            return
        if self._habits.failures_with_sound >= MAX_FAILURES_WITH_SOUND:
            sound.give_up("the camera does not play when it is asked for")
            return
        self._habits.failures_with_sound += 1
        video_url = self._track_url
        over_tcp = self.over_tcp
        video_types = video.payload_types - {each.number for each in track.types}

        def deliver(datagrams: list[Datagram], on_rtcp_port: bool) -> None:
            for datagram in datagrams:
                data = datagram.payload
                if not (self.packets or on_rtcp_port) and len(data) > 1 and data[1] & 0x7F in video_types:
                    self._has_video_on_sound_track = True
                sound.push(datagram)

        try:
            async with asyncio.timeout(SOUND_SETUP_SECONDS):
                await self._add_track(track.control, frozenset(), deliver)
        except (InputError, TimeoutError) as error:
            if self._connection.ended.done():
                raise ConnectionError("the server closed the connection when asked for sound") from None
            sound.give_up(str(error) or "SETUP was not answered")
        else:
            sound.begin(track)
        self._track_url = video_url  # the sound's SETUP has replaced both
        self.over_tcp = over_tcp

    async def _describe(self) -> sdp.VideoDescription:
        url = self._source.url
        reply = await self._connection.request(
            "DESCRIBE", url, self._patience.when_alive, {"Accept": "application/sdp"}
        )
        body = accepted("DESCRIBE", reply).body
        if self._source.is_secure:  # MediaMTX offers SRTP there, and gives plain RTP inside TLS to those who ask
            body = body.replace(b" RTP/SAVP ", b" RTP/AVP ")
        description = sdp.read(body)
        base = reply.get("content-base") or reply.get("content-location")
        self._presentation = urls.Presentation(url, base, description.session_control)
        self._url = self._presentation.session_urls()[0]
        return description

    async def _request_at_any(
        self, method: str, readings: list[str], headers: Mapping[str, str]
    ) -> tuple[Message, str]:
        """The first reply that does not refuse its URL, or else the first of all; with that URL."""
        refusals: list[tuple[Message, str]] = []
        for url in self._habits.in_order(readings):
            try:
                reply = await self._connection.request(method, url, self._patience.when_alive, headers)
            except (ConnectionError, RefusedError):
                if refusals:  # the server has hung up over the first, which is the one to tell of
                    break
                raise
            if reply.is_success or reply.status in _NOT_THE_URL:
                return reply, url
            self._habits.note_refusal(url)
            refusals.append((reply, url))
        return refusals[0]

    async def _add_track(self, control: str | None, payload_types: frozenset[int], deliver: Deliver) -> None:
        track = Track(len(self.tracks), self._connection, self._settings.identity, deliver)
        self._cleanup.callback(track.close)
        offer = {"Transport": track.offer(self.over_tcp)}
        try:
            reply, self._track_url = await self._request_at_any("SETUP", self._presentation.track_urls(control), offer)
        except RedirectedError as redirect:
            raise RedirectedError(urls.without_control(redirect.location, control)) from None
        except ConnectionError:
            raise TransportRefusedError("the server closed the connection at SETUP", is_certain=False) from None
        if reply.status == _UNSUPPORTED_TRANSPORT:
            name = "TCP" if self.over_tcp else "UDP"
            raise TransportRefusedError(f"the server does not send over {name}", is_certain=True)
        if not reply.is_success:
            raise TransportRefusedError(complaint("SETUP", reply), is_certain=False)
        self._connection.requests.join_session(reply)
        agreed = transport.read(reply.get("transport"))
        if agreed.is_srtp:
            raise UnsupportedError("the server sends only SRTP, which is not supported")
        track.start(agreed, payload_types, waits_for_ssrc=not self._habits.names_wrong_ssrc)
        self.tracks.append(track)
        self.over_tcp = track.channels is not None
        if timeout := re.fullmatch(r"[0-9]{1,6}", messages.parameters(reply.get("session")).get("timeout", "")):
            self._lifetime = min(int(timeout[0]) or self._lifetime, self._lifetime)

    def _tear_down(self) -> None:
        if self.tracks:
            self._habits.names_wrong_ssrc |= self.tracks[0].ssrc_filter.is_misnamed
            self._connection.send("TEARDOWN", self._url)

    def _on_interleaved(self, packet: Interleaved) -> None:
        for track in self.tracks:
            if track.take_interleaved(packet):
                return

    async def play(self) -> None:
        readings = self._presentation.session_urls()
        if len(self.tracks) == 1 and self._track_url not in readings:  # for a server with no aggregate control
            readings.append(self._track_url)
        reply, self._url = await self._request_at_any("PLAY", readings, {"Range": "npt=0.000-"})
        first_seqs = re.findall(r"\bseq=([0-9]{1,5})\b", accepted("PLAY", reply).get("rtp-info"))
        # The tracks' URLs there are too often wrong to go by. A camera that does not know the number gives 0.
        is_clear = len(first_seqs) == len(self.tracks) and int(first_seqs[0]) > 0
        self.tracks[0].ssrc_filter.announce(int(first_seqs[0]) if is_clear else None)
        self.is_playing = True
        self._habits.failures_with_sound = 0

    async def watch(self, may_use_tcp: Callable[[], Awaitable[bool]] | None) -> NoReturn:
        """Until the session ends. `may_use_tcp` is asked once, if nothing at all comes over UDP."""
        video = self.tracks[0]
        ended = self._connection.ended
        now = time.monotonic()
        self._cleanup.callback(asyncio.create_task(self._keep_alive()).cancel)
        while not (await asyncio.wait([ended], timeout=_CHECK_SECONDS))[0]:
            before, now = now, time.monotonic()
            elapsed = min(now - before, 2 * _CHECK_SECONDS)  # a stall of ours is not the camera's silence
            if self._has_video_on_sound_track and not video.packets:
                self._habits.failures_with_sound = MAX_FAILURES_WITH_SOUND
                raise ConnectionError("the camera sends its video to the sound's port")
            for track in self.tracks:
                track.advance(now, self._settings.sends_reports)
            media = sum(track.packets + track.reports for track in self.tracks)
            self._no_video.update(video.packets, elapsed)
            self._no_media.update(media, elapsed)
            self._no_sign.update(media + self._connection.messages, elapsed)
            if may_use_tcp and not (media or self.over_tcp) and self._no_video.seconds > self._patience.for_udp:
                if await may_use_tcp() and not video.packets:
                    raise UdpBlockedError("no packet came over UDP, which a firewall may be blocking")
                may_use_tcp = None
            else:
                self._check_silence()
        raise ended.result()

    def _check_silence(self) -> None:
        patience = self._patience
        hint = "" if self.packets or self.over_tcp else " over UDP, which a firewall may be blocking"
        if self.tracks[0].has_left and self._no_video.seconds > patience.before_asking:
            raise ConnectionError("the server has ended the stream")
        if self._no_video.seconds > patience.when_alive:
            raise TimeoutError(f"no video for {patience.when_alive:g} s{hint}")
        if self._no_sign.seconds > patience.when_dead:
            raise TimeoutError(f"no packet and no reply for {patience.when_dead:g} s")

    async def _keep_alive(self) -> None:
        interval = self._lifetime / 3
        asked = time.monotonic()
        was_answered = True
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            waited = time.monotonic() - asked
            if waited < interval and min(waited, self._no_sign.seconds) < self._patience.before_asking:
                continue
            asked = time.monotonic()
            needs_answer = not was_answered and self._no_sign.seconds >= self._patience.before_asking
            method = "OPTIONS" if needs_answer else self._keep_alive_method
            try:
                await self._ask(method, min(interval, self._patience.before_asking))
                was_answered = True
            except TimeoutError:  # some cameras never answer while they play
                was_answered = False
            except (InputError, OSError, RedirectedError) as error:
                self._connection.end(error)
                return

    async def _ask(self, method: str, wait: float) -> None:
        """A camera may refuse a method that it has listed. While its packets come, no refusal ends the session."""
        try:
            reply = await self._connection.request(method, self._url, wait)
        except RefusedError:
            self._keep_alive_method = "OPTIONS"
            return
        if reply.status == _SESSION_NOT_FOUND and self._no_media.seconds >= self._patience.before_asking:
            raise ConnectionError("the server has forgotten the session")
        if not reply.is_success:
            self._keep_alive_method = "OPTIONS"

    def send_rtcp(self, payload: bytes) -> None:
        """About the video."""
        if self.tracks:
            self.tracks[0].send_rtcp(payload)
