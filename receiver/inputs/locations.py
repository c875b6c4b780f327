"""From what a user writes after `--input` to a description of where the video comes from."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from receiver.inputs.sniff import HEAD_BYTES, FileKind, sniff
from wire import sdp
from wire.datagram import Address
from wire.errors import InputError
from wire.urls import join_address, split_login

RTSP_PORT = 554
RTSPS_PORT = 322
STANDARD_INPUT = "-"

_URL = re.compile(r"([a-z][a-z0-9+.-]*)://(.*)", re.IGNORECASE | re.DOTALL)
_HOST_PORT = re.compile(r"(?:\[([0-9a-f:.]+(?:%[\w.-]+)?)\]|([\w.-]{0,253}))(?::([0-9]{1,5}))?", re.IGNORECASE)


@dataclass(frozen=True)
class UdpSource:
    host: str  # empty for every address
    port: int
    raw: bool = False
    senders: tuple[str, ...] = ()  # of source-specific multicast
    host_is_a_hint: bool = False  # from an SDP: if it is not ours, listen on every address

    @property
    def is_multicast(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_multicast
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"{'raw' if self.raw else 'udp'}://{join_address((self.host, self.port))}"


@dataclass(frozen=True)
class RtspSource:
    host: str
    port: int
    url: str = field(repr=False)  # without the login, but some cameras take a password in the path or the query
    login: tuple[str, str] | None = field(default=None, repr=False)

    @property
    def is_secure(self) -> bool:
        return self.url.startswith("rtsps:")

    def __str__(self) -> str:
        shown = re.split(r"[?=&]", self.url, maxsplit=1)[0]
        return shown if shown == self.url else f"{shown}..."


@dataclass(frozen=True)
class FileSource:
    path: str

    def __str__(self) -> str:
        return "standard input" if self.path == STANDARD_INPUT else self.path


LiveSource = UdpSource | RtspSource
Source = LiveSource | FileSource


def split_address(text: str, default_port: int | None = None) -> Address | None:
    """HOST:PORT, with an IPv6 host in brackets; None if it is not that."""
    match = _HOST_PORT.fullmatch(text)
    if not match:
        return None
    ipv6, name, digits = match.groups()
    port = int(digits) if digits else default_port
    if port is None or port > 0xFFFF:
        return None
    if name and not all(0 < len(label) < 64 for label in name.removesuffix(".").split(".")):  # RFC 1035, 2.3.4
        return None
    return ipv6 or name, port


def _udp_source(scheme: str, rest: str) -> UdpSource:
    # VLC writes udp://@GROUP:PORT, and udp://SENDER@GROUP:PORT for source-specific multicast.
    sender, _, address = rest.removesuffix("/").rpartition("@")
    parsed = split_address(address)
    parsed_sender = split_address(sender, 0)
    if parsed is None or parsed_sender is None:
        hint = "it takes no options" if "?" in rest else "the port is 0 to 65535, and an IPv6 host goes in brackets"
        raise InputError(f"input {scheme}://{address} is not of the form {scheme}://HOST:PORT ({hint})")
    source = UdpSource(*parsed, raw=scheme == "raw", senders=(parsed_sender[0],) if sender else ())
    if sender and not source.is_multicast:
        raise InputError(f"a sender before {address} needs a multicast group; for unicast, use --allow")
    return source


def parse_rtsp_url(url: str) -> RtspSource:
    scheme, port = ("rtsps", RTSPS_PORT) if url.lower().startswith("rtsps:") else ("rtsp", RTSP_PORT)
    credentials, rest = split_login(url.partition("://")[2])
    login = None
    if credentials is not None:
        user, _, password = credentials.partition(":")
        login = unquote(user), unquote(password)
    address = split_address(re.split(r"[/?#]", rest, maxsplit=1)[0], port)
    if address is None or not all(address) or not (rest + (login[0] if login else "")).isprintable():
        raise InputError(f"the input is not of the form {scheme}://[USER:PASSWORD@]HOST[:PORT]/PATH")
    return RtspSource(*address, f"{scheme}://{rest.replace(' ', '%20')}", login)


def read_sdp(path: str) -> sdp.VideoDescription:
    try:
        with Path(path).open("rb") as file:
            return sdp.read(file.read(sdp.MAX_BYTES + 1))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def _is_sdp_file(path: Path) -> bool:
    try:
        if path.is_fifo() or path.is_char_device():  # can be read only once
            return False
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return sniff(head) is FileKind.SDP


def parse_source(text: str, sdp_path: str | None = None) -> tuple[Source, sdp.VideoDescription | None]:
    """The source, and what an SDP file says of it."""
    description = read_sdp(sdp_path) if sdp_path else None
    if url := _URL.fullmatch(text):
        scheme = url[1].lower()
        if scheme in ("rtsp", "rtsps"):
            return parse_rtsp_url(text), description
        if scheme in ("udp", "rtp", "raw"):
            return _udp_source(scheme, url[2]), description
        raise InputError(f"{scheme}:// is not supported: the input is udp://, raw://, rtsp://, rtsps:// or a file")
    if text == STANDARD_INPUT or not _is_sdp_file(Path(text)):
        return FileSource(text), description
    description = read_sdp(text)
    if not description.port:
        raise InputError(f"{text} names no port: use --input udp://HOST:PORT --sdp {text}, or the camera's rtsp:// URL")
    host = description.host or ""
    if split_address(join_address((host, description.port))) is None:
        raise InputError(f"{text}: the SDP's address {host[:60]!r} is not valid")
    return UdpSource(host, description.port, senders=description.senders, host_is_a_hint=True), description
