"""rtsps://: which certificates are trusted, and connecting with that check. Nothing is sent before it has passed."""

from __future__ import annotations

import asyncio
import hashlib
import re
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from receiver.inputs.rtsp.errors import RefusedError
from wire.errors import InputError

MAX_PEM_BYTES = 1 << 20  # a system's whole bundle has about 200 KiB
_FINGERPRINT = re.compile(r"(?:sha-?256(?: fingerprint)?[:=] ?)?((?:[0-9a-f]{2}:?){32})", re.IGNORECASE)
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")

_Protocol = TypeVar("_Protocol", bound=asyncio.Protocol)


@dataclass(frozen=True, kw_only=True)
class Trust:
    """By default, the system's authorities."""

    accepts_any: bool = False
    pins: frozenset[str] = frozenset()  # certificates that are taken whatever their names and dates
    authorities: bytes = field(default=b"", repr=False)  # in DER; they replace the system's


def _fingerprint(certificate: bytes) -> str:
    return hashlib.sha256(certificate).hexdigest()


def read_trust(choice: str) -> Trust:
    """From `any`, a SHA-256 fingerprint, or the path of certificates in PEM or of one in DER. Raises ValueError."""
    if choice.lower() == "any":
        return Trust(accepts_any=True)
    if pin := _FINGERPRINT.fullmatch(choice):
        return Trust(pins=frozenset({pin[1].replace(":", "").lower()}))
    try:
        with Path(choice).open("rb") as file:
            data = file.read(MAX_PEM_BYTES)
    except OSError as error:
        forms = "any, sha256: and 64 hexadecimal digits, or a certificate's file"
        raise ValueError(f"must be {forms}; cannot read {choice}: {error.strerror}") from None
    try:
        certificates = [ssl.PEM_cert_to_DER_cert(each) for each in _PEM.findall(data.decode("latin-1"))] or [data]
        trust = Trust(pins=frozenset(map(_fingerprint, certificates)), authorities=b"".join(certificates))
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=trust.authorities)
    except (ValueError, ssl.SSLError):
        raise ValueError(f"must name a certificate in PEM or DER, and {choice} holds none") from None
    return trust


def _context(trust: Trust, verifies: bool) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_ciphers("DEFAULT")  # OpenSSL's; Python's own leave out the RSA key exchange of older cameras
    if not verifies:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    elif trust.authorities:
        context.load_verify_locations(cadata=trust.authorities)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    else:
        context.load_default_certs()
    return context


async def _handshake(
    make: Callable[[], _Protocol], host: str, port: int, trust: Trust, verifies: bool
) -> tuple[asyncio.BaseTransport, _Protocol, str]:
    """With the fingerprint of the server's certificate."""
    context = await asyncio.to_thread(_context, trust, verifies)  # the system's authorities take a while to load
    try:
        transport, protocol = await asyncio.get_running_loop().create_connection(make, host, port, ssl=context)
    except ssl.SSLCertVerificationError:
        raise
    except ssl.SSLError as error:
        reason = (getattr(error, "reason", None) or "no reason given").lower().replace("_", " ")
        raise InputError(f"TLS failed ({reason}); is this the server's rtsps:// port?") from None
    return (
        transport,
        protocol,
        _fingerprint(transport.get_extra_info("ssl_object").getpeercert(binary_form=True) or b""),
    )


async def connect(make: Callable[[], _Protocol], host: str, port: int, trust: Trust) -> _Protocol:
    """A connection that is refused gets a protocol from `make` too, but that one is not returned."""
    fingerprint = None
    reason = "it is not the pinned one"
    if trust.accepts_any or trust.pins:
        transport, protocol, fingerprint = await _handshake(make, host, port, trust, verifies=False)
        if trust.accepts_any or fingerprint in trust.pins:
            return protocol
        transport.close()
    if trust.authorities or not trust.pins:
        try:
            return (await _handshake(make, host, port, trust, verifies=True))[1]
        except ssl.SSLCertVerificationError as error:
            reason = error.verify_message.removesuffix(".")
    if fingerprint is None:
        transport, _, fingerprint = await _handshake(make, host, port, trust, verifies=False)
        transport.close()
    advice = f"if it is the camera's own, pin it with --rtsp-certificate sha256:{fingerprint}"
    raise RefusedError(f"the server's certificate is not trusted ({reason}); {advice}")
