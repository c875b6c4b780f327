"""How long a session is waited for. `--rtsp-timeout` replaces all but the time before asking."""

from __future__ import annotations

import math

DEAD_SECONDS = 10.0  # with no sign of life: no packet, no RTCP, and no reply
ALIVE_SECONDS = 60.0  # without video or the reply that we need, from a server that is there
ASK_SECONDS = 3.0  # with no sign of life, before a keep-alive asks for one
# Before UDP is taken to be blocked. From outside that looks just like a camera that is slow to start.
UDP_SECONDS = 8.0
MAX_TRIAL_SECONDS = 30.0  # for that and for connecting, however long the timeout


class Patience:
    def __init__(self, timeout: float | None) -> None:
        chosen = None if timeout is None else timeout or math.inf
        self.when_dead = chosen or DEAD_SECONDS
        self.when_alive = chosen or ALIVE_SECONDS
        self.for_udp = min(chosen, MAX_TRIAL_SECONDS) if chosen else UDP_SECONDS
        self.for_connecting = min(self.when_dead, MAX_TRIAL_SECONDS)
        self.before_asking = ASK_SECONDS


class Silence:
    """The time for which a count has not grown."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._count = 0

    def update(self, count: int, elapsed: float) -> None:
        self.seconds = self.seconds + elapsed if count == self._count else 0.0
        self._count = count
