"""A flow of a capture that carries MPEG-TS or Annex B with no RTP."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from receiver.codecs.bare_kind import WITNESSES, classify_bare
from receiver.codecs.wrapped.payloads import MPEG_TS
from receiver.inputs.rtp_source import MAX_SURVEYED_PACKETS, RtpSource
from wire.datagram import Address
from wire.sdp import VideoDescription


class BareFlow(RtpSource):
    """To the finder it is a source with no SSRC."""

    def __init__(self, sender: Address | None, target: Address, time: float) -> None:
        super().__init__(sender, target, b"", time, VideoDescription())
        self._votes: Counter[str] = Counter()

    @property
    def is_rtp(self) -> bool:
        """Here, whether it has shown what it is."""
        return any(votes >= WITNESSES for votes in self._votes.values())

    @property
    def is_video(self) -> bool:
        return self.kind is not None

    def __str__(self) -> str:
        return f"{self.kind} in UDP"

    def survey(self, data: bytes, neighbours: Callable[[RtpSource], list[RtpSource]]) -> bool:
        kind, is_sure = classify_bare(data)
        if kind:
            self._votes[kind] += WITNESSES if is_sure else 1
        if self._votes[MPEG_TS]:
            self._note_transport(data)
        return kind is not None or self.packets <= MAX_SURVEYED_PACKETS

    def is_served_by(self, packet: object) -> bool:
        return False

    def judge(self) -> None:
        self.pending = False
        self.kind = self._votes.most_common(1)[0][0] if self.is_rtp else None
        self._judge_transport()
