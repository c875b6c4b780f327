"""Publishes to an RTSP server such as MediaMTX (RFC 2326: ANNOUNCE, SETUP, RECORD), over TCP.

FFmpeg's muxer would do, but PyAV holds the GIL while it connects, so a silent server would stop the whole daemon.
"""

from __future__ import annotations

import contextlib
import select
import socket
import time
from collections.abc import Iterator
from http import HTTPStatus

from receiver.codecs.copying import Bitstream
from receiver.inputs.locations import RtspSource, parse_rtsp_url
from receiver.outputs.network.rtp import RtpSource
from receiver.outputs.network.sound_sender import SoundSender, SoundSource
from receiver.outputs.sink import OutputDownError
from wire import sdp
from wire.errors import InputError
from wire.rtsp import messages
from wire.rtsp.requests import Requests
from wire.sound.payloads import sdp_lines

TIMEOUT_SECONDS = 5.0
TEARDOWN_SECONDS = 1.0
KEEP_ALIVE_SECONDS = 20.0  # a session lasts 60 s unless the server says otherwise
MIN_RETRY_SECONDS = 0.5
MAX_RETRY_SECONDS = 5.0
TRACK = "trackID=0"
SOUND_TRACK = "trackID=1"


class _RefusedError(ConnectionError):
    def __init__(self, method: str, status: int | None) -> None:
        super().__init__(f"the server answered {method} with {status}")
        self.status = status


class _Session:
    def __init__(self, server: RtspSource, sound: SoundSender | None) -> None:
        self.codec: str | None = None  # once it is announced
        self._server = server
        self._sound_sender = sound
        self._sound: SoundSource | None = None
        self._sound_channel = 2
        self._socket = socket.create_connection((server.host, server.port), TIMEOUT_SECONDS)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._source = RtpSource()
        self._parser = messages.Parser()
        self._requests = Requests(server.login)
        self._channel: int | None = None  # RTP's, once recording; RTCP has the next
        self._keep_alive_at = time.monotonic() + KEEP_ALIVE_SECONDS

    def suits(self, bitstream: Bitstream) -> bool:
        """Otherwise the stream must be announced again. For the sound's sake, that waits for a keyframe."""
        if self.codec is None:
            return True
        wanted = self._sound_sender.format if self._sound_sender and bitstream.parameter_sets else None
        return self.codec == bitstream.codec and wanted in (None, self._sound and self._sound.format)

    def write(self, bitstream: Bitstream, seconds: float, clock: float) -> None:
        if self._channel is None:
            if self._sound_sender and (format := self._sound_sender.format):
                self._sound = SoundSource(self._sound_sender, format, seconds)
            self._channel = self._start(bitstream)
        packets = self._source.packets(bitstream, seconds, clock)
        parts = [messages.interleave(self._channel, packet) for packet in packets]
        if self._sound:
            parts += [messages.interleave(self._sound_channel, packet) for packet in self._sound.packets(clock)]
        self.send_with_upkeep(parts)

    def send_with_upkeep(self, parts: list[bytes]) -> None:
        """Adds a report and a keep-alive when they are due."""
        if self._channel is None:
            return
        if report := self._source.report():
            parts.append(messages.interleave(self._channel + 1, report))
            if self._sound:
                report = self._sound.report(self._source.now(), self._source.cname)
                parts.append(messages.interleave(self._sound_channel + 1, report))
        self._socket.sendall(b"".join(parts))
        if time.monotonic() >= self._keep_alive_at:
            self._keep_alive_at = time.monotonic() + KEEP_ALIVE_SECONDS
            self._send("OPTIONS", self._server.url)
        readable = select.poll()
        readable.register(self._socket, select.POLLIN)
        if readable.poll(0):
            self._receive()  # reports and replies, which would otherwise fill the connection

    def _start(self, first: Bitstream) -> int:
        self.codec = first.codec
        url = self._server.url
        description = sdp.write(
            "0.0.0.0", 0, parameter_sets=first.parameter_sets, codec=first.codec, attributes=[f"control:{TRACK}"]
        )
        if self._sound:
            description += sdp_lines(self._sound.format, SOUND_TRACK)
        channel = None
        try:
            self._request("ANNOUNCE", url, {"Content-Type": "application/sdp"}, description.encode())
            channel = self._set_up(TRACK, 0)
            if self._sound:
                self._sound_channel = self._set_up(SOUND_TRACK, self._sound_channel)
        except _RefusedError as error:
            is_about_sound = channel is not None or error.status == HTTPStatus.UNSUPPORTED_MEDIA_TYPE
            if self._sound and self._sound_sender and is_about_sound:
                self._sound_sender.note_refusal()
            raise
        self._request("RECORD", url, {"Range": "npt=0.000-"})
        return channel

    def _set_up(self, track: str, wanted: int) -> int:
        """Returns the channel of its RTP."""
        transport = {"Transport": f"RTP/AVP/TCP;unicast;interleaved={wanted}-{wanted + 1};mode=record"}
        reply = self._request("SETUP", f"{self._server.url.removesuffix('/')}/{track}", transport)
        self._requests.join_session(reply)
        channel = messages.parameters(reply.get("transport")).get("interleaved", "").partition("-")[0]
        return int(channel) if channel.isdecimal() and len(channel) < 3 else wanted

    def _send(self, method: str, url: str, headers: dict[str, str] | None = None, body: bytes = b"") -> None:
        self._socket.sendall(self._requests.build(method, url, headers, body))

    def _receive(self) -> list[messages.Message]:
        """The messages in the next bytes."""
        if not (data := self._socket.recv(1 << 16)):
            raise ConnectionError("the server closed the connection")
        return [item for item in self._parser.feed(data) if isinstance(item, messages.Message)]

    def _reply(self, method: str) -> messages.Message:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        with contextlib.suppress(TimeoutError):
            while time.monotonic() < deadline:
                for message in self._receive():
                    if self._requests.is_answered_by(message):
                        return message
        raise TimeoutError(f"no reply to {method}")

    def _request(self, method: str, url: str, headers: dict[str, str], body: bytes = b"") -> messages.Message:
        self._send(method, url, headers, body)
        reply = self._reply(method)
        if reply.status == HTTPStatus.UNAUTHORIZED and self._requests.log_in(reply):
            self._send(method, url, headers, body)
            reply = self._reply(method)
        if reply.status == HTTPStatus.UNAUTHORIZED:
            raise ConnectionError("the server wants a user and password in the URL that may publish there (401)")
        if reply.status != HTTPStatus.OK:
            raise _RefusedError(method, reply.status)
        return reply

    def close(self, politely: bool) -> None:
        with self._socket, contextlib.suppress(OSError, InputError):
            if politely:  # waiting for the reply also sees the last frames delivered
                self._socket.settimeout(TEARDOWN_SECONDS)
                self._send("TEARDOWN", self._server.url)
                self._reply("TEARDOWN")


class RtspDestination:
    """Connects at the first frame, and again after any fault."""

    def __init__(self, url: str, sound: SoundSender | None = None) -> None:
        self._server = parse_rtsp_url(url)
        self._sound = sound
        self._session: _Session | None = None
        self._retry_at = 0.0
        self._pause = MIN_RETRY_SECONDS

    def connect(self) -> bool:
        if self._session:
            return False
        if time.monotonic() < self._retry_at:
            raise OutputDownError
        with self._backing_off():
            self._session = _Session(self._server, self._sound)
        return True

    def send(self, bitstream: Bitstream, seconds: float, clock: float) -> None:
        assert self._session is not None
        with self._backing_off():
            if not self._session.suits(bitstream):
                self._end(politely=True)
                self._session = _Session(self._server, self._sound)
            self._session.write(bitstream, seconds, clock)
        self._pause = MIN_RETRY_SECONDS

    def keep_alive(self) -> None:
        if self._session:
            with self._backing_off():
                self._session.send_with_upkeep([])

    @contextlib.contextmanager
    def _backing_off(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._retry_at = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, MAX_RETRY_SECONDS)
            self._end(politely=False)
            raise

    def _end(self, politely: bool) -> None:
        session, self._session = self._session, None
        if session:
            session.close(politely)

    def close(self) -> None:
        self._end(politely=True)
