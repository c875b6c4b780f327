"""Who may ask. In order:

1. Health probes are always answered.
2. Without a token, the Host must be one that another site's DNS cannot point at us (DNS rebinding).
3. Another site's page is refused, unless its origin is listed.
4. With a token, everything needs it but the page's own files and OPTIONS, which browsers send without.
"""

from __future__ import annotations

import asyncio
import hmac
import ipaddress
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from receiver.web.settings import WebSettings

PROBES = ("/healthz", "/readyz")
MAX_BODY_BYTES = 64 << 10  # a browser's offer is under 10 KiB
BODY_SECONDS = 10.0
CHALLENGE = {"WWW-Authenticate": 'Bearer realm="rtpmend"'}
_PRIVATE_SUFFIXES = (".localhost", ".local", ".internal", ".home.arpa")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors "
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "rtpmend",
}
_CROSS_ORIGIN_HEADERS = {
    "Access-Control-Allow-Methods": "GET, POST, PATCH, DELETE",
    "Access-Control-Allow-Headers": "Authorization, Content-Type, If-Match",
    "Access-Control-Expose-Headers": (
        "Location, ETag, Accept-Post, Accept-Patch, Retry-After, Picture-Age, Content-Disposition"
    ),
    "Vary": "Origin",
}


def host_name(authority: str) -> str:
    try:
        return urlsplit(f"//{authority}").hostname or ""
    except ValueError:
        return ""


def _origin(url: str) -> str:
    scheme, _, rest = url.lower().partition("://")
    return f"{scheme}://{rest.partition('/')[0]}"


async def read_body(request: web.Request) -> str:
    try:
        async with asyncio.timeout(BODY_SECONDS):
            return (await request.read()).decode()
    except TimeoutError:
        raise web.HTTPRequestTimeout from None
    except (UnicodeDecodeError, web.RequestPayloadError):
        raise web.HTTPBadRequest(text="the body is not UTF-8 text") from None


class Guard:
    def __init__(self, settings: WebSettings) -> None:
        self._token = settings.token
        self._origins = [_origin(origin) for origin in settings.origins]
        names = [
            settings.host,
            settings.webrtc_address or "",
            *(origin.partition("://")[2] for origin in self._origins),
        ]
        self._names = {host_name(name) for name in names}
        self._headers = dict(_HEADERS)
        self._headers["Content-Security-Policy"] += " ".join(["'self'", *self._origins])

    def authorized(self, request: web.Request) -> bool:
        if not self._token:
            return True
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            given = request.query.get("token", "")
        return hmac.compare_digest(given.strip().encode(errors="replace"), self._token.encode(errors="replace"))

    def _trusts_host(self, request: web.Request) -> bool:
        name = host_name(request.headers.get("Host", "localhost"))
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return bool(name) and ("." not in name or name.endswith(_PRIVATE_SUFFIXES) or name in self._names)
        return True

    def _trusts_site(self, request: web.Request) -> bool:
        headers = request.headers
        if origin := headers.get("Origin"):
            return origin.lower().partition("://")[2] == request.host.lower() or origin.lower() in self._origins
        # An image or script tag sends no Origin. A link from elsewhere may open the page.
        if headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and headers.get("Sec-Fetch-Dest") != "document":
            return _origin(headers.get("Referer", "")) in self._origins
        return True

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path not in PROBES:
            if not self._token and not self._trusts_host(request):
                raise web.HTTPForbidden(text="unknown host name: use the address, set a token, or list the origin")
            if not self._trusts_site(request):
                raise web.HTTPForbidden(text="pages of other sites may not use this server")
            public = request.method == "OPTIONS" or request.match_info.route.name in ("page", "asset")
            if not public and not self.authorized(request):
                raise web.HTTPUnauthorized(text="a token is needed", headers=CHALLENGE)
        return await handler(request)

    async def add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._headers)
        origin = request.headers.get("Origin", "")
        if origin.lower() in self._origins:
            response.headers.update({"Access-Control-Allow-Origin": origin, **_CROSS_ORIGIN_HEADERS})
