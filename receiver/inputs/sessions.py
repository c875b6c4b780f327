"""Which of the session descriptions in a capture is a video stream's."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from typing import NamedTuple

from receiver.inputs.finder import VideoStream
from wire import sdp
from wire.capture.signalling import MAX_SESSIONS, Session
from wire.errors import InputError, UnsupportedError
from wire.sdp import VideoDescription

MAX_LEAD_SECONDS = 1.0  # by which video may come before the answer that describes it
_PORTS = re.compile(r"(?:client_port|server_port|port)=([0-9]{1,5})")
_MAX_CHANNEL = 63


class Described(NamedTuple):
    session: Session
    video: VideoDescription


@functools.lru_cache(maxsize=MAX_SESSIONS)
def _read(text: bytes) -> VideoDescription | InputError:
    try:
        return sdp.read(text)
    except InputError as error:
        return error


def _fit(session: Session, video: VideoDescription, stream: VideoStream) -> int:
    """0 if it is another stream's. Parameter sets describe what their SDP's author sends (RFC 6184, 8.2.2)."""
    sender, target = stream.last.sender or ("", 0), stream.target
    if not video.payload_types & stream.payload_types:
        return 0
    is_senders = sender[0] in (video.host, session.sender[0])
    if session.is_sip:
        is_receivers = video.port == target[1] and target[0] in (video.host, session.sender[0])
        if is_senders and video.port == sender[1]:
            return 4
        return 1 if is_receivers else 2 * (is_senders and session.receiver[0] == target[0])
    if session.sender == sender and 0 <= target[1] - session.receiver[1] <= _MAX_CHANNEL:
        return 4
    ports = {int(port) for each in session.transports for port in _PORTS.findall(each)}
    if is_senders and target[1] in ports:
        return 4
    if ports or session.transports:  # it was set up for something else, unless a NAT has changed the ports
        return 1 if ports and is_senders and session.receiver[0] == target[0] else 0
    return 3 if video.port == target[1] else 2 * is_senders


def session_of(stream: VideoStream, sessions: Iterable[Session], now: float) -> Described | None:
    """The latest of those that fit best."""
    best: tuple[int, Described | None] = (1, None)
    for session in sessions:
        if session.arrival <= now and isinstance(video := _read(session.text), VideoDescription):
            fit = _fit(session, video, stream)
            if fit >= best[0]:
                best = fit, Described(session, video)
    return best[1]


def refusal_in(sessions: Iterable[Session]) -> UnsupportedError | None:
    """What the capture's own SDP says of video that cannot be played."""
    return next((found for each in sessions if isinstance(found := _read(each.text), UnsupportedError)), None)
