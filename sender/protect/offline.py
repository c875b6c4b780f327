"""`protect` applied to a capture file, on the capture's own clock."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sender.protect.protector import Protector, is_rtp
from wire import rtp
from wire.datagram import Address, Datagram, word_sum
from wire.ip import Addressed

Flow = tuple[Address | None, Address]  # source and target

MAX_CANDIDATES = 4096
MAX_FLOWS = 256
_NEAR = 16  # sequence numbers
_CLOCK_STEP_SECONDS = 1.0


@dataclass
class _Candidate:
    seq: int
    packets: int = 1
    in_sequence: int = 0


def rtp_flows(datagrams: Iterable[Addressed]) -> set[Flow]:
    """Those with a source whose sequence numbers count up. A quarter of all DNS queries look like RTP one by one."""
    candidates: dict[tuple[Flow, bytes], _Candidate] = {}
    for datagram, target in datagrams:
        data = datagram.payload
        if not is_rtp(data):
            continue
        key = (datagram.source, target), data[8:12]
        seq = int.from_bytes(data[2:4])
        if candidate := candidates.get(key):
            if 0 < rtp.signed_distance(seq, candidate.seq, rtp.SEQUENCE_MODULUS) <= _NEAR:
                candidate.in_sequence += 1
            candidate.seq = seq
            candidate.packets += 1
            continue
        if len(candidates) >= MAX_CANDIDATES:
            ranked = sorted(candidates.items(), key=lambda item: item[1].in_sequence)
            candidates = dict(ranked[MAX_CANDIDATES // 2 :])
        candidates[key] = _Candidate(seq)
    busiest = sorted(candidates.items(), key=lambda item: -item[1].in_sequence)
    flows = dict.fromkeys(flow for (flow, _), each in busiest if 3 * each.in_sequence >= each.packets)
    return set(list(flows)[:MAX_FLOWS])


def protect(datagrams: Iterable[Addressed], protectors: dict[Flow, Protector]) -> Iterator[Addressed]:
    """Other flows are unchanged, and so is a datagram that is damaged already, which a tag would hide."""
    latest = -math.inf
    due = math.inf  # no protector's deadline is earlier
    for datagram, target in datagrams:
        now = datagram.arrival
        if now < latest - _CLOCK_STEP_SECONDS:  # the capture's clock was set back
            yield from _after_pauses(protectors, math.inf)
        latest = now
        if due <= now:
            yield from _after_pauses(protectors, now)
            due = min(protector.deadline for protector in protectors.values())
        protector = protectors.get((datagram.source, target))
        if protector is None or datagram.is_damaged:
            yield datagram, target
            continue
        for payload in protector.forward(datagram.payload, now):
            yield datagram._replace(payload=payload, sent_sum=word_sum(payload)), target
        due = min(due, protector.deadline)
    yield from _after_pauses(protectors, math.inf)


def _after_pauses(protectors: dict[Flow, Protector], now: float) -> Iterator[Addressed]:
    """The repair packets that have fallen due by `now`, each at its own time."""
    while protectors:
        (source, target), protector = min(protectors.items(), key=lambda item: item[1].deadline)
        due = protector.deadline
        if due > now or due == math.inf:
            return
        for payload in protector.poll(due):
            yield Datagram(payload=payload, arrival=due, sent_sum=word_sum(payload), source=source), target
