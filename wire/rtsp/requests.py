"""The requests of one connection, with the headers that all of them carry."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from http import HTTPStatus

from wire.rtsp import messages
from wire.rtsp.auth import Login
from wire.rtsp.messages import Message

MAX_UNANSWERED = 16


class Requests:
    def __init__(self, credentials: tuple[str, str] | None) -> None:
        self.session = ""
        self._credentials = credentials
        self._login: Login | None = None
        self._sequence = 0
        self._unanswered: deque[str] = deque(maxlen=MAX_UNANSWERED)  # their CSeq
        self._last_reply: Message | None = None

    def build(self, method: str, url: str, headers: Mapping[str, str] | None = None, body: bytes = b"") -> bytes:
        self._sequence += 1
        self._unanswered.append(str(self._sequence))
        fields = {"CSeq": str(self._sequence), "User-Agent": "rtpmend", **(headers or {})}
        if self._login:
            fields["Authorization"] = self._login.authorization(method, url)
        if self.session:
            fields["Session"] = self.session
        if body:
            fields["Content-Length"] = str(len(body))
        return messages.build(f"{method} {url} RTSP/1.0", fields) + body

    def is_answered_by(self, message: Message) -> bool:
        """Whether it is the reply to the latest request. Ask once for each message.

        Cameras leave CSeq out, or give 0 (HiSilicon) or the one before (Tapo C220). Replies come in order, so any will
        do, but for a late one to a request that we gave up on, and the last one over again.
        """
        if message.status is None or message.status < HTTPStatus.OK:
            return False
        latest = str(self._sequence)
        named = message.get("cseq")
        is_repeated = (
            message == self._last_reply and message.status == HTTPStatus.OK and named == str(self._sequence - 1)
        )
        self._last_reply = message
        if is_repeated or latest not in self._unanswered:
            return False
        answered = named if named in self._unanswered else latest
        self._unanswered.remove(answered)
        return answered == latest

    def log_in(self, challenge: Message) -> bool:
        """Later requests answer this 401. False if there are no credentials to answer with."""
        if self._credentials is None:
            return False
        user, password = self._credentials
        self._login = Login(user, password, challenge.all("www-authenticate"))
        return True

    def join_session(self, setup_reply: Message) -> None:
        self.session = setup_reply.get("session").partition(";")[0].strip() or self.session
