"""The random processes behind flipped bits and lost packets. Each keeps its state from one packet to the next."""

from __future__ import annotations

import math
from random import Random

from sender.link.settings import GilbertElliott

_FOR_EVER = 1 << 62


def _run_length(random: Random, chance_to_end: float) -> int:
    """Geometric, from 1."""
    if chance_to_end >= 1:
        return 1
    if chance_to_end <= 0:
        return _FOR_EVER
    return 1 + int(min(math.log(1 - random.random()) / math.log1p(-chance_to_end), _FOR_EVER))


class BitErrors:
    """Independent errors, or bursts as in ITU-T G.191: none in the good state, half the bits in the bad one.

    It draws whole runs, so its cost follows the number of errors and not that of bits.
    """

    def __init__(self, random: Random) -> None:
        self._random = random
        self._parameters = (0.0, 0.0)
        self._bad = False
        self._left = _FOR_EVER  # bits of the present run

    def flips(self, bits: int, ber: float, burstiness: float) -> list[int]:
        """Which of the next `bits` bits are wrong, in rising order."""
        random = self._random
        if burstiness:
            to_bad = 2 * (1 - burstiness) * ber
            to_good = (1 - burstiness) * (1 - 2 * ber)
        else:
            # Here "bad" is a flipped bit, which also serves rates above a half.
            to_bad = ber
            to_good = 1 - ber
        if (ber, burstiness) != self._parameters:
            # Runs have no memory, so starting anew in the steady state biases nothing.
            self._parameters = ber, burstiness
            self._bad = random.random() * (to_bad + to_good) < to_bad
            self._left = _run_length(random, to_good if self._bad else to_bad)

        flips: list[int] = []
        at = 0
        while at < bits:
            end = min(bits, at + self._left)
            if self._bad:
                flips += (bit for bit in range(at, end) if not burstiness or random.getrandbits(1))
            self._left -= end - at
            at = end
            if not self._left:
                self._bad = not self._bad
                self._left = _run_length(random, to_good if self._bad else to_bad)
        return flips


class PacketLoss:
    def __init__(self, random: Random) -> None:
        self._random = random
        self._bad = False

    def loses(self, independent: float, bursts: GilbertElliott | None) -> bool:
        chance = self._random.random
        lost = chance() < independent
        if bursts is None:
            self._bad = False
            return lost
        if chance() < (bursts.to_good if self._bad else bursts.to_bad):
            self._bad = not self._bad
        return chance() < (bursts.loss_when_bad if self._bad else bursts.loss_when_good) or lost
