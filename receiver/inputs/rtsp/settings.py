"""What a user chooses for an RTSP input, and what the client learns of a camera from one session to the next."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

from receiver.inputs.rtsp.tls import Trust
from receiver.packets.feedback import new_identity
from wire import rtcp

MAX_REFUSED_URLS = 16


@dataclass(frozen=True, kw_only=True)
class RtspSettings:
    transport: str = "auto"
    timeout: float | None = None  # seconds without video; None for the limits of `patience.py`, and 0 for no limit
    trust: Trust = field(default_factory=Trust)
    sends_reports: bool = True
    identity: rtcp.SourceDescription = field(default_factory=new_identity)  # ours, in RTCP


@dataclass
class CameraHabits:
    names_wrong_ssrc: bool = False
    failures_with_sound: int = 0  # sessions in a row that asked for sound and did not come to play
    refused_urls: deque[str] = field(default_factory=lambda: deque(maxlen=MAX_REFUSED_URLS))  # the latest last

    def in_order(self, urls: list[str]) -> list[str]:
        """Those that were refused go last, since a camera may hang up at a wrong one."""
        refused = [url for url in self.refused_urls if url in urls]
        return [url for url in urls if url not in refused] + refused

    def note_refusal(self, url: str) -> None:
        if url in self.refused_urls:
            self.refused_urls.remove(url)
        self.refused_urls.append(url)
