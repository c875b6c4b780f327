"""Reads one setting's value, as TOML typed it or as text from a flag or the environment."""

from __future__ import annotations

import difflib
import ipaddress
import os
import re
from collections.abc import Callable, Iterable, Mapping

from receiver.inputs.locations import split_address
from receiver.outputs.sink import Keep
from wire.datagram import Address

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
Parser = Callable[[object], object]  # raises ValueError, whose message completes "KEY ..."

MAX_LATENCY = 10.0
MAX_PLAYOUT = 5.0  # the daemon takes this much longer to stop
_QUANTITY = re.compile(r"([0-9]{1,12}\.?[0-9]{0,12}|\.[0-9]{1,12})\s*([a-z/]*)")
_TIME_UNITS = {"ms": 0.001, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_AGE_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "day": 86_400, "days": 86_400, "w": 7 * 86_400}
_SIZE_UNITS = {"b": 1} | {
    prefix + unit: base**power
    for power, prefix in enumerate("kmgt", 1)
    for unit, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_RATE_UNITS = {
    prefix + unit: factor
    for prefix, factor in (("", 1.0), ("k", 1e3), ("m", 1e6))
    for unit in ("", "bps", "bit", "bit/s")
}


def nearest(word: str, known: Iterable[str], cutoff: float = 0.0) -> str | None:
    return next(iter(difflib.get_close_matches(word[:100], list(known), 1, cutoff)), None)


def text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text, in quotes")
    if "\0" in value:
        raise ValueError("must not hold a NUL character")
    if not value.strip():
        raise ValueError("must not be empty")
    return value.strip()


def path(value: object) -> str:
    """Or a URL. No shell expands the ~ in a configuration file, or in --output=~/door.mkv."""
    return os.path.expanduser(text(value))  # noqa: PTH111 (Path would fold a URL's slashes)


def switch(value: object) -> bool:
    word = str(value).strip().lower()
    if word not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
        raise ValueError(f"must be true or false, not {value!r}")
    return word in ("true", "yes", "on", "1")


def choice(*words: str) -> Callable[[object], str]:
    def parse(value: object) -> str:
        word = str(value).strip().lower().replace("_", "-")
        if word not in words:
            guess = nearest(word, words, cutoff=0.6)
            hint = f"; is it {guess!r}?" if guess else ""
            raise ValueError(f"must be one of {', '.join(words)}, not {value!r}{hint}")
        return word

    return parse


def whole(lowest: int, highest: int) -> Callable[[object], int]:
    def parse(value: object) -> int:
        digits = re.fullmatch(r"([0-9]{1,18})(\.0*)?", str(value).strip())
        if not digits or not lowest <= int(digits[1]) <= highest:
            raise ValueError(f"must be a whole number from {lowest} to {highest}, not {value!r}")
        return int(digits[1])

    return parse


def _quantity(value: object, units: Mapping[str, float], examples: str) -> float:
    match = _QUANTITY.fullmatch(str(value).strip().lower())
    if not match or match[2] not in units:
        raise ValueError(f"must be like {examples}, not {value!r}")
    return float(match[1]) * units[match[2]]


def _refuse_bare_number(value: object) -> None:
    """For a time so short that its writer must have meant seconds."""
    if str(value).strip()[-1].isdigit():
        raise ValueError(f"is in milliseconds, so {value} is next to nothing: write {value}s or {value}ms")


def _short_time(value: object, most: float) -> float:
    """In seconds, though a bare number is milliseconds."""
    seconds = _quantity(value, _TIME_UNITS | {"": 0.001}, "100, 100ms or 0.1s")
    if 0 < seconds < 0.001:
        _refuse_bare_number(value)
    if seconds > most:
        raise ValueError(f"must be at most {most:g}s, not {value!r}")
    return seconds


def latency(value: object) -> float:
    return _short_time(value, MAX_LATENCY)


def playout(value: object) -> float:
    return 0.0 if str(value).strip().lower() in ("off", "false") else _short_time(value, MAX_PLAYOUT)


def heal(value: object) -> float:
    """As `latency`, but a bare 2 is more likely meant as seconds than as milliseconds."""
    seconds = latency(value)
    if 0 < seconds <= MAX_LATENCY / 1000:
        _refuse_bare_number(value)
    return seconds


def duration(value: object) -> float:
    return _quantity(value, _TIME_UNITS | {"": 1.0}, "600, 600s or 10m")


def keep(value: object) -> Keep:
    """A bare number could be either, and a wrong guess deletes. `m` is minutes, and `M` is megabytes."""
    word = str(value).strip()
    if word.lower() in ("0", "off", "false", "all"):
        return Keep()
    examples = "12h, 7d, 500MB or 2GiB"
    if word.endswith("M") or word.lower().lstrip("0123456789. ") not in _AGE_UNITS:
        return Keep(size=round(_quantity(value, _SIZE_UNITS, examples)))
    return Keep(seconds=_quantity(value, _AGE_UNITS, examples))


def bitrate(value: object) -> int:
    rate = round(_quantity(value, _RATE_UNITS, "2000000, 2000k or 2M"))
    if rate and not 10_000 <= rate <= 1_000_000_000:
        raise ValueError(f"is in bits a second, and must be 0 or from 10k to 1000M, not {value!r}")
    return rate


def network(value: object) -> Network:
    try:
        return ipaddress.ip_network(text(value), strict=False)
    except ValueError:
        raise ValueError(f"must be an IP address or a network such as 192.0.2.0/24, not {value!r}") from None


def host_and_port(value: object) -> Address:
    address = split_address(text(value))
    if address is None or not all(address):
        raise ValueError(f"must be HOST:PORT, not {value!r}")
    return address


def http_address(value: object) -> Address | bool:
    """False for no server."""
    word = str(value).strip().removeprefix("http://").removesuffix("/")
    if word.lower() in ("off", "none", "false"):
        return False
    address = None if value is True else split_address(f":{word}" if word.isdigit() else word)
    if address is None:
        raise ValueError(f"must be HOST:PORT, PORT or off, not {value!r}")
    return address[0] or "127.0.0.1", address[1]
