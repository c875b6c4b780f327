"""Puts right the flows of a capture whose UDP checksums are all wrong, though their datagrams are not.

Rules:
- A flow's first datagrams are held until one has a right checksum, which is usually the first.
- If they are all wrong by the same amount, its addresses or ports were rewritten. With that amount taken off, the
  checksums still find damage.
- If they are wrong at random, they were never filled in, and are ignored. But a few flipped bits make an error of few
  bits, and many flip RTP's headers too: such a flow is left as damaged as it is.
- A flow too short to judge is treated as another between the same hosts.
"""

from __future__ import annotations

import itertools
import statistics
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from wire import tag
from wire.datagram import SUM_MODULUS, Address, Datagram, word_sum
from wire.ip import Addressed, Run

MAX_FLOWS = 4096
MAX_HELD_DATAGRAMS = 2048  # of all flows, which keep their order
MAX_HELD_SECONDS = 2.0
_ENOUGH = 64
_LEAST = 4
_LEAST_AT_RANDOM = 8
_SAME_SHARE = 0.4
_FEW_FLIPS = 3
_RIGHT_AFTER_ALL = 3  # checksums, which end their being ignored


@dataclass(eq=False)
class _Flow:
    hosts: tuple[str, str]
    offset: int | None = 0  # by which its sums are wrong; None if they mean nothing
    is_judged: bool = False
    right: int = 0
    samples: list[tuple[bytes, int]] = field(default_factory=list)  # payloads and their errors


def _flips_needed(error: int) -> int:
    """The fewest powers of two, added or taken away, that make it."""
    return min((3 * each ^ each).bit_count() for each in (error, SUM_MODULUS - error))


def _has_damaged_headers(payloads: list[bytes]) -> bool:
    """Whether a version or SSRC is another's but for a bit or two."""
    names = Counter(bytes([each[0] & 0xC0]) + each[8:12] for each in payloads if len(each) >= 12)
    usual = [name for name, count in names.items() if count >= _LEAST and name[0] == 0x80]
    pairs = itertools.product(usual, names.keys() - usual)
    return any((int.from_bytes(one) ^ int.from_bytes(other)).bit_count() <= 2 for one, other in pairs)


def _offset_of(samples: list[tuple[bytes, int]]) -> int | None:
    samples = list(dict.fromkeys(samples))
    payloads = [payload for payload, _ in samples]
    [(error, count)] = Counter(error for _, error in samples).most_common(1)
    is_few = _flips_needed(error) <= _FEW_FLIPS
    # The same bit flipped in every datagram adds to some sums and takes from others.
    is_mirrored = is_few and any(each == SUM_MODULUS - error for _, each in samples)
    if count >= max(_LEAST, _SAME_SHARE * len(samples)) and not is_mirrored:
        return error
    if any(tag.find(each) is not None for each in payloads):
        return None
    is_random = statistics.median(_flips_needed(error) for _, error in samples) > _FEW_FLIPS
    return None if len(samples) >= _LEAST_AT_RANDOM and is_random and not _has_damaged_headers(payloads) else 0


class Checksums:
    def __init__(self) -> None:
        self.wrong_flows = 0
        self._flows: dict[tuple[Address | None, Address], _Flow] = {}
        self._by_hosts: dict[tuple[str, str], int | None] = {}
        self._held: deque[tuple[Addressed, _Flow | None]] = deque()
        self._sound_target: Address | None = None  # the parser gives one object for a whole flow

    def mend(self, runs: Iterator[Run]) -> Iterator[Run]:
        for datagrams, target in runs:
            is_sound = target is self._sound_target or all(each.sent_sum is None for each in datagrams)
            if is_sound and not self._held:
                yield datagrams, target
                continue
            for datagram in datagrams:
                yield from (([each], its_target) for each, its_target in self._add(datagram, target))
        yield from (([each], target) for each, target in self._release(float("inf")))

    def _add(self, datagram: Datagram, target: Address) -> Iterable[Addressed]:
        if datagram.sent_sum is None or datagram.bad_fcs:
            flow = None
        elif not (flow := self._flows.get((datagram.source, target))) or not flow.is_judged:
            flow = self._sample(datagram, target)
        if not self._held and (flow is None or (flow.is_judged and flow.offset == 0)):
            self._sound_target = target if flow else None
            return [(datagram, target)]
        self._held.append(((datagram, target), flow))
        return self._release(datagram.arrival)

    def _sample(self, datagram: Datagram, target: Address) -> _Flow:
        key = datagram.source, target
        if key not in self._flows and len(self._flows) >= MAX_FLOWS:
            del self._flows[next(iter(self._flows))]
        flow = self._flows.setdefault(key, _Flow(hosts=((datagram.source or ("", 0))[0], target[0])))
        if error := ((datagram.sent_sum or 0) - word_sum(datagram.payload)) % SUM_MODULUS:
            flow.samples.append((datagram.payload, error))
        if not error or len(flow.samples) >= _ENOUGH:
            self._judge(flow, _offset_of(flow.samples) if error else 0)
        return flow

    def _judge(self, flow: _Flow, offset: int | None) -> None:
        flow.offset = offset
        flow.is_judged = True
        flow.samples = []
        if offset != 0:
            self.wrong_flows += 1
            if len(self._by_hosts) < MAX_FLOWS:
                self._by_hosts[flow.hosts] = offset

    def _release(self, now: float) -> Iterator[Addressed]:
        held = self._held
        while held:
            (datagram, target), flow = held[0]
            if flow and not flow.is_judged:
                if len(held) < MAX_HELD_DATAGRAMS and now < datagram.arrival + MAX_HELD_SECONDS:
                    return
                self._judge_early(flow)
            held.popleft()
            yield _mended(datagram, flow) if flow else datagram, target

    def _judge_early(self, flow: _Flow) -> None:
        if len(flow.samples) >= _LEAST and (offset := _offset_of(flow.samples)) != 0:
            self._judge(flow, offset)
            return
        offset = self._by_hosts.get(flow.hosts, 0)
        flow.offset = offset if offset == 0 or flow.samples[0][1] == offset else None
        flow.samples = flow.samples[-_LEAST_AT_RANDOM:]


def _mended(datagram: Datagram, flow: _Flow) -> Datagram:
    if flow.offset is not None:
        return datagram._replace(sent_sum=((datagram.sent_sum or 0) - flow.offset) % SUM_MODULUS)
    if datagram.sent_sum == word_sum(datagram.payload):
        flow.right += 1
        flow.offset = 0 if flow.right >= _RIGHT_AFTER_ALL else None
    elif flow.right:
        flow.right -= 1
    return datagram._replace(sent_sum=None)
