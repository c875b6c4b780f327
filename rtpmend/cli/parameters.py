"""The forms of values that several commands take."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from receiver.daemon import values
from receiver.inputs.locations import split_address
from sender.network import RESOLVE_TIMEOUT
from wire import codecs
from wire.datagram import Address


class Parsed(click.ParamType[Any]):
    """A value read by a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError as error:
            self.fail(str(error), param, ctx)


def _listen(text: str) -> Address:
    bare = text.removeprefix("udp://").removeprefix("rtp://").removesuffix("/")
    if (address := split_address(bare)) is None:
        raise ValueError(f"must be HOST:PORT, with an IPv6 host in brackets and a port up to 65535, not {text!r}")
    return address[0] or "0.0.0.0", address[1]


def _target(text: str) -> Address:
    host, port = _listen(text)
    if not port or text.rpartition("//")[2].startswith(":"):
        raise ValueError(f"needs a host and a port from 1 to 65535, not {text!r}")
    return host, port


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]{1,9})x([0-9]{1,9})", text.lower())):
        raise ValueError(f"must be like 1280x720, not {text!r}")
    return int(match[1]), int(match[2])


def _share(text: str) -> float:
    if match := re.fullmatch(r"([0-9]{1,9}\.?[0-9]{0,9}|\.[0-9]{1,9}) ?(%?)", text.strip()):
        share = float(match[1]) / (100 if match[2] else 1)
        if share <= 1:
            return share
    raise ValueError(f"must be a share from 0 to 100%, such as 15% or 0.15, not {text!r}")


LISTEN = Parsed("HOST:PORT", _listen)
TARGET = Parsed("HOST:PORT", _target)
BITRATE = Parsed("BITS/S", values.bitrate)
SECONDS = Parsed("SECONDS", values.duration)
SIZE = Parsed("WxH", _size)
SHARE = Parsed("SHARE", _share)
HTTP = Parsed("HOST:PORT", values.http_address)
FILE = click.Path(dir_okay=False, path_type=Path)

fec_option = click.option(
    "--fec", type=SHARE, default="0", help="Add repair packets, as a share of the stream's bytes, such as 15%."
)
resolve_timeout_option = click.option(
    "--resolve-timeout",
    type=SECONDS,
    default=f"{RESOLVE_TIMEOUT:g}",
    help="How long to wait for --to's name to resolve.",
)

CODECS = {"h264": codecs.H264, "h265": codecs.H265}
codec_option = click.option(
    "--codec",
    type=click.Choice(list(CODECS)),
    callback=lambda context, parameter, name: CODECS.get(name),
    help="What to encode as.  [default: h264]",
)
