"""Answers to Basic (RFC 7617) and Digest (RFC 7616) challenges. No I/O."""

from __future__ import annotations

import base64
import hashlib
import re
import secrets
from collections.abc import Iterable

from wire.errors import UnsupportedError

_HASHES = {"MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256"}  # weakest first
_TOKEN = re.compile(r'([\w-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')


def _challenges(headers: Iterable[str]) -> list[tuple[str, dict[str, str]]]:
    """(scheme, parameters); one header may hold several."""
    found: list[tuple[str, dict[str, str]]] = []
    for header in headers:
        for match in _TOKEN.finditer(header):
            name = match[1].lower()
            quoted = match[2]
            bare = match[3]
            if quoted is None and bare is None:
                found.append((name, {}))
            elif found:
                found[-1][1][name] = bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted)
    return found


def _hash_name(digest: dict[str, str]) -> str:
    return digest.get("algorithm", "MD5").upper().removesuffix("-SESS")


def _quoted(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


class Login:
    """Takes the strongest of the challenges in a 401's WWW-Authenticate headers."""

    def __init__(self, user: str, password: str, headers: Iterable[str]) -> None:
        self._user = user
        self._password = password
        self._uses = 0
        challenges = _challenges(headers)
        digests = [found for scheme, found in challenges if scheme == "digest" and _hash_name(found) in _HASHES]
        self._digest = max(digests, key=lambda found: list(_HASHES).index(_hash_name(found)), default=None)
        if self._digest is None and not any(scheme == "basic" for scheme, _ in challenges):
            raise UnsupportedError("the server asks for a login that is neither Basic nor Digest")

    def authorization(self, method: str, uri: str, client_nonce: str | None = None) -> str:
        if (challenge := self._digest) is None:
            return "Basic " + base64.b64encode(f"{self._user}:{self._password}".encode()).decode()

        def digest(*parts: str) -> str:
            return hashlib.new(_HASHES[_hash_name(challenge)], ":".join(parts).encode()).hexdigest()

        self._uses += 1
        realm = challenge.get("realm", "")
        nonce = challenge.get("nonce", "")
        client_nonce = client_nonce or secrets.token_hex(8)
        count = f"{self._uses:08x}"
        secret = digest(self._user, realm, self._password)
        if challenge.get("algorithm", "").upper().endswith("-SESS"):
            secret = digest(secret, nonce, client_nonce)
        quoted = {"username": self._user, "realm": realm, "nonce": nonce, "uri": uri}
        bare = {"algorithm": challenge["algorithm"]} if "algorithm" in challenge else {}
        if "auth" in re.split(r"[\s,]+", challenge.get("qop", "")):
            response = digest(secret, nonce, count, client_nonce, "auth", digest(method, uri))
            quoted |= {"response": response, "cnonce": client_nonce}
            bare |= {"qop": "auth", "nc": count}
        else:
            quoted["response"] = digest(secret, nonce, digest(method, uri))
        if "opaque" in challenge:
            quoted["opaque"] = challenge["opaque"]
        fields = [f"{name}={_quoted(value)}" for name, value in quoted.items()]
        return "Digest " + ", ".join(fields + [f"{name}={value}" for name, value in bare.items()])
