"""Finds where the visible damage begins in a slice segment that has a damaged packet.

A decoder is right up to the first flipped bit, and after it reads nonsense, whose blocks fit their neighbours badly. So
the macroblocks are kept, in coding order, until one has a much higher SDMCB than the sound ones had.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.worker.conceal import sdmcb
from receiver.worker.conceal.arrays import Picture

_EXCESS = 1000  # over the mean of the sound macroblocks
_DELAY = 2  # macroblocks that nonsense takes to show
_SOUND_SAMPLE = 32
_MOST_KEPT = 512  # which bounds the time; one packet seldom holds more


def count_plausible(picture: Picture, past: Picture, *, sound: NDArray[Any], doubtful: NDArray[Any]) -> int:
    """Both are addresses of macroblocks in coding order. Returns how many of the doubtful ones to keep."""
    sound = sound[-_SOUND_SAMPLE:]
    doubtful = doubtful[:_MOST_KEPT]
    wanted = np.zeros((picture.height // 16, picture.width // 16), np.uint8)
    wanted.put(sound, 1)
    wanted.put(doubtful, 1)
    scores = sdmcb.distribute(sdmcb.mcb(picture.luma, past.luma, wanted=wanted)).ravel()
    usual = scores[sound].mean() if len(sound) else 0
    first_bad = int(np.append(scores[doubtful] > usual + _EXCESS, True).argmax())
    return max(first_bad - _DELAY, 0)
