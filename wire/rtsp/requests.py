"""The requests of one connection, with the headers that all of them carry."""

from __future__ import annotations

from collections.abc import Mapping

from wire.rtsp import messages
from wire.rtsp.auth import Login
from wire.rtsp.messages import Message


class Requests:
    def __init__(self, credentials: tuple[str, str] | None) -> None:
        self.session = ""
        self._credentials = credentials
        self._login: Login | None = None
        self._sequence = 0

    def build(self, method: str, url: str, headers: Mapping[str, str] | None = None, body: bytes = b"") -> bytes:
        self._sequence += 1
        fields = {"CSeq": str(self._sequence), "User-Agent": "rtpmend", **(headers or {})}
        if self._login:
            fields["Authorization"] = self._login.authorization(method, url)
        if self.session:
            fields["Session"] = self.session
        if body:
            fields["Content-Length"] = str(len(body))
        return messages.build(f"{method} {url} RTSP/1.0", fields) + body

    def is_answered_by(self, message: Message) -> bool:
        """Whether it is the reply to the latest request. Some cameras leave CSeq out."""
        return message.status is not None and message.get("cseq") in ("", str(self._sequence))

    def log_in(self, challenge: Message) -> bool:
        """Later requests answer this 401. False if there are no credentials to answer with."""
        if self._credentials is None:
            return False
        user, password = self._credentials
        self._login = Login(user, password, challenge.all("www-authenticate"))
        return True

    def join_session(self, setup_reply: Message) -> None:
        self.session = setup_reply.get("session").partition(";")[0].strip()
