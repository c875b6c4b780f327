"""The audio of the program that is being played, as the payloads of its PES packets."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from wire.errors import MalformedError
from wire.mpegts import pes
from wire.mpegts.demultiplexer import Demultiplexer, Piece
from wire.mpegts.tables import ElementaryStream

MAX_PES_BYTES = 6 + 0xFFFF  # only video may be longer than its length field can state
_ADTS_STREAM_TYPE = 0x0F
_ADTS_SYNC_WORDS = (b"\xff\xf0", b"\xff\xf1", b"\xff\xf8", b"\xff\xf9")


class AudioPes(NamedTuple):
    """Only whole ones are given, so a loss shows as a step in `pts`."""

    stream: ElementaryStream  # `stream.audio` names the codec; Opus has its channels in the descriptor with tag 0x7F
    pts: int | None  # on the video's clock: a picture's timestamp is its PTS modulo 2**32
    payload: bytes  # one or more audio frames: ADTS for AAC, and each behind a control header for Opus
    arrival: float
    follows_gap: bool


@dataclass
class _Track:
    data: bytearray = field(default_factory=bytearray)  # empty while a start is waited for
    follows_gap: bool = False


class AudioDemultiplexer:
    def __init__(self, program: int | None = None) -> None:
        self._demultiplexer = Demultiplexer(program, takes_audio=True)
        self._tracks: dict[int, _Track] = {}  # by PID

    def push(self, data: bytes, arrival: float, lost_datagrams: int = 0) -> list[AudioPes]:
        found: list[AudioPes] = []
        for piece in self._demultiplexer.push(data, lost_datagrams):
            track = self._tracks.setdefault(piece.stream.pid, _Track())
            if piece.is_counted or len(track.data) > MAX_PES_BYTES:
                track.data.clear()
                track.follows_gap = True
            if piece.starts and track.data:
                found += _take(track, piece, arrival, has_ended=True)
            if piece.starts or track.data:
                track.data += piece.data
                found += _take(track, piece, arrival, has_ended=False)
        return found


def _take(track: _Track, piece: Piece, arrival: float, *, has_ended: bool) -> list[AudioPes]:
    """The PES packet, if it is whole. Unless it states its length, only the start of the next shows that."""
    try:
        header = pes.read_header(bytes(track.data[:512]))
    except MalformedError:
        header = None
        has_ended = True
    size = len(track.data) - header.size if header else 0
    stated = header.payload_bytes if header else None
    if not has_ended and (stated is None or size < stated):
        return []
    found = []
    if header and not header.is_scrambled and stated in (None, size):
        payload = bytes(track.data[header.size :])
        stream = piece.stream
        if not stream.audio and payload[:2] in _ADTS_SYNC_WORDS:
            stream = stream._replace(stream_type=_ADTS_STREAM_TYPE)
        if stream.audio:
            found.append(AudioPes(stream, header.pts, payload, arrival, track.follows_gap))
    track.data.clear()
    track.follows_gap = not found
    return found
