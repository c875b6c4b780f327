"""Works out what `rtpmend protect --fec` would have made of the losses that were seen.

It counts as `wire/fec/encoder.py` does, with no arithmetic: bytes earn repair packets, which leave at the end of a
picture and cover the last second, and n of them rebuild n packets. They cross the same link, and are lost as often.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

from receiver.journal import HandedOn
from wire.fec import packet as repair
from wire.fec.encoder import RECENT_SECONDS, TAIL_REPAIRS
from wire.fec.window import WINDOW_SECONDS

MAX_PICTURES = 18_000  # the last ten minutes, at 30 a second
SHARES = (0.03, 0.05, 0.08, 0.1, 0.12, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
MAX_UNKNOWNS = 128  # that the decoder solves for
_HEADER_BYTES = 28 + 12  # IP and UDP, and the tag
# The repair packets would not have met the same luck as the media, so a share counts only if it works with less.
_MARGIN = 0.8


@dataclass(slots=True)
class _Picture:
    time: float
    packets: int = 0
    size: int = 0  # bytes of those that came
    longest: int = 0
    lost: int = 0


class Coverage(NamedTuple):
    share: float
    rebuilt: int
    lost: int
    packets: int
    since: float  # the time from which the losses were tried
    omits_end: bool = False


class FecTrial:
    def __init__(self) -> None:
        self._pictures: deque[_Picture] = deque(maxlen=MAX_PICTURES)
        self._timestamp: int | None = None

    def add(self, packet: HandedOn, is_missed: bool) -> None:
        if not self._pictures or packet.timestamp not in (None, self._timestamp):
            self._pictures.append(_Picture(packet.arrival))
            self._timestamp = packet.timestamp
        picture = self._pictures[-1]
        picture.packets += 1
        picture.size += packet.size + _HEADER_BYTES
        picture.longest = max(picture.longest, packet.size)
        picture.lost += is_missed

    def add_lost(self, count: int, time: float) -> None:
        """Before the packet that shows the gap. The repair packets within it are taken to be lost too."""
        self._pictures.append(_Picture(time, packets=count, lost=count))
        self._timestamp = None

    def take_back_lost(self, time: float) -> None:
        """For a packet that was only late."""
        for picture in reversed(self._pictures):
            if picture.time < time - WINDOW_SECONDS:
                return
            if picture.lost and picture.time <= time:
                picture.lost -= 1
                return

    def least_share(self, heal: float) -> Coverage | None:
        """The least that rebuilds every packet within `heal` seconds, or else the most. None if nothing was lost.

        The stream may have ended too soon to earn the repair packets for its last losses. Those are then left out.
        """
        pictures = list(self._pictures)
        coverage = _least_share(pictures, heal)
        if coverage is None or coverage.rebuilt == coverage.lost:
            return coverage
        end = pictures[-1].time - WINDOW_SECONDS
        earlier = _least_share([replace(each, lost=0) if each.time > end else each for each in pictures], heal)
        return earlier and earlier._replace(omits_end=earlier.lost < coverage.lost)


def _least_share(pictures: list[_Picture], heal: float) -> Coverage | None:
    lost = sum(each.lost for each in pictures)
    if not lost:
        return None
    packets = sum(each.packets for each in pictures)
    costs = _costs(pictures)
    for share in SHARES:
        rebuilt = _rebuilt(pictures, share * (1 - lost / packets) * _MARGIN, costs, heal)
        if rebuilt == lost:
            break
    return Coverage(share=share, rebuilt=rebuilt, lost=lost, packets=packets, since=pictures[0].time)


def _costs(pictures: list[_Picture]) -> list[int]:
    """Of a repair packet after each picture. It is as long as the longest that it covers."""
    costs = []
    recent: deque[_Picture] = deque()  # by falling length
    for picture in pictures:
        while recent and recent[-1].longest <= picture.longest:
            recent.pop()
        recent.append(picture)
        while recent[0].time < picture.time - WINDOW_SECONDS:
            recent.popleft()
        needed = next(each.longest for each in recent if each.time >= picture.time - RECENT_SECONDS)
        longest = next(each.longest for each in recent if each.longest <= 1.5 * needed)
        costs.append(longest + repair.OVERHEAD_BYTES + _HEADER_BYTES)
    return costs


def _rebuilt(pictures: list[_Picture], share: float, costs: list[int], heal: float) -> int:
    credit = 0.0
    sent = 0  # media packets
    waiting: deque[tuple[float, int]] = deque()  # when each lost packet was sent, and after how many others
    matched: list[float] = []  # those that have a repair packet, but share its equation with some that wait
    rebuilt = 0
    for picture, cost in zip(pictures, costs, strict=True):
        if picture.lost <= MAX_UNKNOWNS:
            waiting.extend([(picture.time, sent)] * picture.lost)
        sent += picture.packets
        while waiting and (picture.time - waiting[0][0] > WINDOW_SECONDS or sent - waiting[0][1] > repair.MAX_SPAN):
            waiting.popleft()
            matched.clear()
        credit += share * picture.size
        repairs = int(credit / cost) if picture.size else 0
        credit -= repairs * cost
        if picture is pictures[-1]:
            repairs += TAIL_REPAIRS
        for _ in range(min(repairs, len(waiting))):
            matched.append(waiting.popleft()[0])
        if matched and not waiting:
            rebuilt += sum(picture.time - time <= heal for time in matched)
            matched.clear()
    return rebuilt
