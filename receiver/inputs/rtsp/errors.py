"""The ends of a session that the client answers in a way of their own."""

from __future__ import annotations

from wire.errors import InputError


class RefusedError(InputError):
    """A login or a certificate. Trying again soon cannot help."""


class TransportRefusedError(InputError):
    """SETUP failed, and may work over the other transport."""

    def __init__(self, message: str, is_certain: bool) -> None:
        super().__init__(message)
        self.is_certain = is_certain  # the server said that the transport is the reason


class UdpBlockedError(InputError):
    pass


class RedirectedError(Exception):
    def __init__(self, location: str) -> None:
        self.location = location
