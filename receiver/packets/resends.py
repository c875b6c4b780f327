"""Decides when to ask for a packet (NACK), and measures the round trip by the answers.

A packet is asked for at once, and again each time that an answer is overdue, while one could still be of use.
"""

from __future__ import annotations

import logging
import math
import statistics
from collections import deque
from dataclasses import dataclass
from itertools import islice

from receiver.packets.gaps import Gaps
from receiver.packets.packet import Origin, Packet
from receiver.stats import Stats

log = logging.getLogger(__name__)

MAX_NACKS = 256  # at four bytes each at worst, one datagram; a longer gap is better answered by a keyframe
MAX_REMEMBERED = 4096
ROUND_TRIP_SAMPLES = 15  # their median ignores the odd answer to a second try
MIN_INTERVAL = 0.025  # seconds between tries; three fit into the default latency
MAX_BACKED_OFF_INTERVAL = 0.5
WARNING_INTERVAL = 60.0
_BACKOFF = 1.3  # for each try, so that a sender that never answers is asked about ten times
_BACKOFF_UNMEASURED = 2.0  # until the round trip is known, it may be long
_OVERDUE = 1.25  # round trips
_POLL_SLACK = 0.01  # seconds; a try may leave this late
_JUDGED_ANSWERS = 8
_TOO_LATE_TO_WARN = 5
_UNANSWERED_TO_WARN = 8  # packets
_UNANSWERED_SECONDS = 3.0


@dataclass(slots=True, eq=False)
class _Request:
    first_asked: float
    last_asked: float
    tries: int = 1
    answers: int = 0


class ResendRequests:
    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self._requests: dict[int, _Request] = {}  # by unwrapped sequence number
        self._round_trips: dict[_Request, float] = {}
        self._uses_rtx = False
        self._were_too_late: deque[bool] = deque(maxlen=_JUDGED_ANSWERS)
        self._warned = -math.inf
        self._has_told_of_no_answer = False

    def restart(self) -> None:
        """The round trip is the link's, and stays."""
        self._requests.clear()
        self._uses_rtx = False

    def take_due(self, gaps: Gaps, now: float) -> list[int]:
        """The packets to ask for now."""
        due = []
        for index, gap in islice(gaps.still_useful(now), MAX_NACKS):
            request = self._requests.get(index)
            if request is None:
                self._requests[index] = _Request(first_asked=now, last_asked=now)
            elif self._is_due(request, now, gap.noticed + gaps.useful_seconds):
                request.last_asked = now
                request.tries += 1
            else:
                continue
            due.append(index)
        for index in list(islice(self._requests, max(len(self._requests) - MAX_REMEMBERED, 0))):
            del self._requests[index]
        if due and self._stats.round_trip is None:
            self._tell_of_no_answer(now)
        return sorted(due)

    def _tell_of_no_answer(self, now: float) -> None:
        if self._has_told_of_no_answer or len(self._requests) < _UNANSWERED_TO_WARN:
            return
        if now - next(iter(self._requests.values())).first_asked > _UNANSWERED_SECONDS:
            self._has_told_of_no_answer = True
            log.warning("no request to resend has been answered; `rtpmend protect` beside the sender would answer")

    def _is_due(self, request: _Request, now: float, useless_after: float) -> bool:
        round_trip = self._stats.round_trip
        backoff = _BACKOFF_UNMEASURED if round_trip is None else _BACKOFF
        least = min(MIN_INTERVAL * backoff ** min(request.tries - 1, 16), MAX_BACKED_OFF_INTERVAL)
        if now - request.last_asked < least:
            return False
        if round_trip is None:
            return True
        if now + round_trip > useless_after:
            return False
        # With no time to wait for the first answer, a second try is better made early than not at all.
        is_last_chance = request.tries == 1 and now + round_trip + _POLL_SLACK > useless_after
        return is_last_chance or now - request.last_asked >= _OVERDUE * round_trip

    def note_copy(self, index: int, packet: Packet, is_too_late: bool = False) -> bool:
        """For any good packet whose number has been passed, duplicates too. Returns whether it was resent."""
        if packet.origin is Origin.RTX:
            self._uses_rtx = True
        elif packet.origin is Origin.FEC or self._uses_rtx:
            return False
        if not (request := self._requests.get(index)):
            return packet.origin is Origin.RTX
        request.answers += 1
        # One answer more than was asked for shows that the first was the packet itself, which had been overtaken.
        if request.answers in (1, request.tries + 1):
            self._measure(request, packet.arrival - request.first_asked)
        if request.answers == 1:
            self._judge(is_too_late, packet.arrival)
        return True

    def _measure(self, request: _Request, seconds: float) -> None:
        self._round_trips[request] = max(seconds, 0.0)
        if len(self._round_trips) > ROUND_TRIP_SAMPLES:
            del self._round_trips[next(iter(self._round_trips))]
        self._stats.round_trip = statistics.median_low(self._round_trips.values())

    def _judge(self, is_too_late: bool, now: float) -> None:
        self._were_too_late.append(is_too_late)
        if sum(self._were_too_late) >= _TOO_LATE_TO_WARN and is_too_late and now - self._warned >= WARNING_INTERVAL:
            self._warned = now
            milliseconds = 1000 * (self._stats.round_trip or 0.0)
            log.warning("resent packets keep coming too late: the round trip is %.0f ms; raise --heal", milliseconds)
