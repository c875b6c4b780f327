"""When to send a repair packet for one source, and what it covers. None of this is part of the wire format.

Rules:
- Each media byte earns `share` bytes of credit, which repair packets spend.
- They leave at the end of a picture, so that all which a keyframe has earned cover the whole of it.
- Each covers the last second. It is as long as the longest packet that it covers, so once a stream has gone on to much
  shorter packets, the long ones are left out: the same bytes then buy more repair packets.
- When the stream pauses, a few are sent in advance of their credit, since nothing else will follow the last packets.
"""

from __future__ import annotations

import math

from wire import rtp
from wire.fec import gf256, packet
from wire.fec.window import Indexes, Window

RECENT_SECONDS = 0.25  # a packet is covered for this long, however short the ones after it are
MAX_BATCH_PACKETS = packet.MAX_SPAN // 4  # of media between repair packets, in a picture that has more
TAIL_REPAIRS = 3
PAUSE_INTERVALS = 2.5  # a silence of so many picture intervals is a pause, within the next two bounds
MIN_PAUSE = 0.1
MAX_PAUSE = 0.5
SAFE_DATAGRAM_BYTES = 1452  # fits Ethernet's MTU under IPv6 too
_MIN_MASK_BYTES = 8
_IP_AND_UDP_BYTES = 28


class Encoder:
    """Give `add` each packet after it has left, and call `poll` at `deadline`. Both return repair packets to send."""

    def __init__(self, ssrc: int, share: float) -> None:
        self.deadline = math.inf
        self._ssrc = ssrc
        self._share = share
        self._window = Window()
        self._timestamp = -1
        self._picture_start = -math.inf
        self._pause = MIN_PAUSE
        self._after_marker = True
        self._batch: list[tuple[int, bytes, float, bool]] = []  # not yet in the window
        self._longest_uncovered = 0
        self._credit = 0.0  # bytes
        self._key = 0

    def add(self, media: bytes, now: float, tagged: bool) -> list[bytes]:
        if len(media) > packet.MAX_MEDIA_BYTES:
            return []
        _, second_byte, seq, timestamp, _ = rtp.HEADER.unpack_from(media)
        self._batch.append((seq, media, now, tagged))
        marker = bool(second_byte & rtp.MARKER_BIT)
        ends_picture = marker
        if timestamp != self._timestamp:
            ends_picture |= not self._after_marker  # audio and MPEG-TS have no marker at the end
            self._pause = min(max(PAUSE_INTERVALS * (now - self._picture_start), MIN_PAUSE), MAX_PAUSE)
            self._picture_start = now
            self._timestamp = timestamp
        self._after_marker = marker
        self.deadline = now + self._pause
        if ends_picture or len(self._batch) >= MAX_BATCH_PACKETS:
            return self._repairs(in_advance=0)
        return []

    def poll(self, now: float) -> list[bytes]:
        """At `math.inf`, the stream has ended."""
        if now < self.deadline or self.deadline == math.inf:
            return []
        self.deadline = math.inf
        return self._repairs(in_advance=TAIL_REPAIRS)

    def _take_in_batch(self) -> None:
        """All at once: a process that wakes for each packet finds the processor's caches cold, and pays double."""
        for seq, media, time, tagged in self._batch:
            if self._window.add(seq, packet.to_symbol(media), time, tagged):
                self._credit += self._share * (len(media) + _IP_AND_UDP_BYTES)
                self._longest_uncovered = max(self._longest_uncovered, len(media))
        self._batch.clear()

    def _repairs(self, in_advance: int) -> list[bytes]:
        self._take_in_batch()
        if not in_advance and self._credit < self._longest_uncovered:
            return []
        indexes = self._covered()
        blank = packet.Repair(
            ssrc=self._ssrc,
            first_seq=int(indexes[0]) % rtp.SEQUENCE_MODULUS,
            offsets=(indexes - indexes[0]).tolist(),
            key=0,
            all_tagged=self._window.all_tagged(indexes),
            symbol=bytes(self._window.longest(indexes)),
        )
        cost = len(packet.build(blank)) + _IP_AND_UDP_BYTES
        count = min(math.floor(self._credit / cost) + in_advance, MAX_BATCH_PACKETS)
        if count <= 0:
            return []
        self._credit -= count * cost
        self._longest_uncovered = 0
        rows = self._window.rows(indexes)
        return [self._build(blank, rows) for _ in range(count)]

    def _build(self, blank: packet.Repair, rows: gf256.Bytes) -> bytes:
        self._key = (self._key + 1) % (1 << 16)
        total = gf256.combine_repeating(packet.coefficients(blank.first_seq, self._key), rows)
        return packet.build(blank._replace(key=self._key, symbol=total[: len(blank.symbol)].tobytes()))

    def _covered(self) -> Indexes:
        """The packets that the next repair packets cover."""
        needed = max(self._window.longest_within(RECENT_SECONDS), self._longest_uncovered)
        indexes = self._window.no_longer_than(1.5 * needed)  # leaving a packet out must save more than the mask costs
        longest = self._window.longest(indexes)
        span = min(packet.MAX_SPAN, packet.MAX_WINDOW_BYTES // longest)
        room = SAFE_DATAGRAM_BYTES - packet.OVERHEAD_BYTES - longest
        if room >= _MIN_MASK_BYTES and indexes[-1] - indexes[0] >= len(indexes):
            span = min(span, 8 * room)  # the mask must not be what makes IP fragment the packet
        return indexes.compress(indexes > indexes[-1] - span)
