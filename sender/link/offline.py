"""The link applied to a capture file, on the capture's own clock."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator

from sender.link.channel import Channel
from sender.link.tagging import Tagger
from wire.datagram import Address, Datagram, word_sum
from wire.ip import Addressed


def _as_sent(datagram: Datagram, tagger: Tagger | None) -> Datagram:
    """With the checksum that it had on the wire: a capture on the sending host shows none, or an unfinished one."""
    if datagram.is_damaged:
        return datagram  # damaged already, which a tag or a new checksum would hide
    payload = tagger(datagram.payload) if tagger else datagram.payload
    return datagram._replace(payload=payload, sent_sum=word_sum(payload))


def damage(
    datagrams: Iterable[Addressed],
    channel: Channel,
    is_video: Callable[[Datagram, Address], bool],
    add_tag: bool = False,
) -> Iterator[Addressed]:
    """The datagrams as they arrive. The video crosses the channel and keeps its checksums; the rest is unchanged."""
    tagger = Tagger() if add_tag else None
    held: list[tuple[float, int, Addressed]] = []
    order = itertools.count()
    for datagram, target in datagrams:
        now = datagram.arrival
        if is_video(datagram, target):
            sent = _as_sent(datagram, tagger)
            arrivals = [sent._replace(payload=out.payload, arrival=out.time) for out in channel.send(sent.payload, now)]
        else:
            arrivals = [datagram]
        for arrival in arrivals:
            heapq.heappush(held, (arrival.arrival, next(order), (arrival, target)))
        while held and held[0][0] <= now:
            yield heapq.heappop(held)[2]
    while held:
        yield heapq.heappop(held)[2]
