"""The session descriptions in a capture's own RTSP and SIP."""

from __future__ import annotations

import re
from collections import deque
from dataclasses import dataclass, field

from wire import sdp
from wire.datagram import Address

MAX_SESSIONS = 256  # the latest
MAX_SESSION_BYTES = 64 << 10
MAX_TRANSPORTS = 16  # for one session
MAX_HEAD_BYTES = 16 << 10
_METHODS = (
    b"OPTIONS|DESCRIBE|ANNOUNCE|SETUP|PLAY|PAUSE|RECORD|TEARDOWN|GET_PARAMETER|SET_PARAMETER|INVITE|ACK|UPDATE|PRACK"
)
FIRST_LINE = re.compile(rb"(?:RTSP|SIP)/[12]\.0 +[0-9]{3}|(?:" + _METHODS + rb") +[!-~]{1,900} +(?:RTSP|SIP)/[12]\.0")
FIRST_BYTES = frozenset(b"SIAUP")  # of the SIP messages that may have an SDP
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_LENGTH = re.compile(rb"^(?:content-length|l)[ \t]*:[ \t]*([0-9]{1,9})", re.IGNORECASE | re.MULTILINE)
_TRANSPORT = re.compile(rb"^transport[ \t]*:[ \t]*([ -~]{1,512})", re.IGNORECASE | re.MULTILINE)
_SDP = re.compile(rb"^[vm]=.*?(?=^--|\Z)", re.MULTILINE | re.DOTALL)  # it may be one part of several (RFC 5621)


@dataclass(eq=False)
class Session:
    text: bytes  # the whole SDP, with its audio
    sender: Address  # of the message
    receiver: Address
    arrival: float
    is_sip: bool
    # The Transport header of each reply to SETUP, in order. They give the ports or channels, which the SDP does not.
    transports: list[str] = field(default_factory=list)


def message_size(data: bytes) -> int | None:
    """With its body. None until its head has ended."""
    if not (blank := _END_OF_HEAD.search(data)):
        return None
    length = _LENGTH.search(data, 0, blank.start())
    return blank.end() + (int(length[1]) if length and int(length[1]) <= sdp.MAX_BYTES else 0)


class Signalling:
    def __init__(self) -> None:
        self.sessions: deque[Session] = deque(maxlen=MAX_SESSIONS)
        self.changes = 0

    def add(self, message: bytes, source: Address, target: Address, now: float) -> None:
        """Anything else is passed over."""
        if not (first := FIRST_LINE.match(message)) or not (blank := _END_OF_HEAD.search(message)):
            return
        body = _SDP.search(message[blank.end() : blank.end() + MAX_SESSION_BYTES])
        if body and sdp.is_sdp(body[0]):
            self.sessions.append(Session(body[0], source, target, now, is_sip=b"SIP/" in first[0]))
            self.changes += 1
        elif message.startswith(b"RTSP/") and (transport := _TRANSPORT.search(message, 0, blank.start())):
            self._add_transport(transport[1].decode(), source, target)

    def _add_transport(self, transport: str, server: Address, client: Address) -> None:
        """A client may set a session up on another connection than it was described on."""
        own = [each for each in self.sessions if {each.sender, each.receiver} == {server, client}]
        near = [each for each in self.sessions if each.sender == server and each.receiver[0] == client[0]]
        if (found := own or near) and len(found[-1].transports) < MAX_TRANSPORTS:
            found[-1].transports.append(transport)
            self.changes += 1
