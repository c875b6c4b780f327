"""The URLs of a presentation and its tracks.

RFC 2326, C.1.1 resolves a relative control as a browser would, but most cameras expect it to be appended, query and
all. Clients differ over the rest, and each camera was tested with one of them. So there are several readings of a URL,
to be tried in turn.
"""

from __future__ import annotations

import re
from urllib.parse import urljoin

_ABSOLUTE = re.compile(r"(rtsps?)://([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)
_STARTS_WITH_HOST = re.compile(r"(?:[\w.-]+:[0-9]+|[0-9]+(?:\.[0-9]+){3}|\[[0-9a-fA-F:.]+\](?::[0-9]+)?)(?:[/?]|$)")


def _parts(url: str) -> tuple[str, str, str]:
    """The scheme, the host with its port, and the rest."""
    match = _ABSOLUTE.fullmatch(url)
    assert match is not None
    return match[1], match[2], match[3]


def resolve(url: str, reference: str) -> str:
    """A Content-Base or Location, against the absolute URL of its request. Some cameras leave out only the scheme."""
    scheme, host, rest = _parts(url)
    if _ABSOLUTE.fullmatch(reference):
        return reference
    if _STARTS_WITH_HOST.match(reference) or reference.startswith(f"{host.partition(':')[0]}/"):
        return f"{scheme}://{reference}"
    try:
        joined = urljoin(f"http://{host}{rest}", reference)  # older Pythons do not know rtsps
    except ValueError:
        return url
    return scheme + joined.removeprefix("http") if joined.startswith("http://") else url


def _append(base: str, control: str) -> str:
    return f"{base.removesuffix('/')}/{control.removeprefix('/')}"


def _readings(base: str, control: str | None) -> list[str]:
    if not control or control == "*":
        return [base]
    if _ABSOLUTE.fullmatch(control):  # from behind a NAT, it names a host that we did not ask for
        scheme, host, _ = _parts(base)
        return [control, f"{scheme}://{host}{_parts(control)[2]}"]
    if control.startswith("?"):
        return [base + control, _append(base, control), resolve(base, control)]
    path, has_query, query = base.partition("?")
    before_query = _append(path, control) + has_query + query.removesuffix("/")  # as GStreamer has it
    return [_append(base, control), before_query, resolve(base, control)]


class Presentation:
    """`url` was described, and the reply had `content_base`, which may be empty, and an SDP with `session_control`."""

    def __init__(self, url: str, content_base: str, session_control: str | None) -> None:
        self._url = url
        self._base = resolve(url, content_base) if content_base else url
        self._session_control = session_control

    def session_urls(self) -> list[str]:
        """For PLAY and what follows it, the likeliest first."""
        return list(dict.fromkeys([*_readings(self._base, self._session_control), self._base, self._url]))

    def track_urls(self, control: str | None) -> list[str]:
        """For SETUP, the likeliest first. An absolute session-level control outranks the Content-Base."""
        of_session = _readings(self._base, self._session_control)[0]
        is_absolute = _ABSOLUTE.fullmatch(self._session_control or "")
        bases = [of_session, self._base] if is_absolute else [self._base, of_session]
        return list(dict.fromkeys(url for base in (*bases, self._url) for url in _readings(base, control)))


def without_control(location: str, control: str | None) -> str:
    """A SETUP may be redirected to the track's new URL, or to the presentation's. This gives the presentation's."""
    if not control or control == "*":
        return location
    if _ABSOLUTE.fullmatch(control):
        control = _parts(control)[2].rpartition("/")[2]
    ending = control if control.startswith("?") else "/" + control.removeprefix("/")
    return location.removesuffix(ending)
