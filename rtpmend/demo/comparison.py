"""Puts the receivers' frames in step with the source, scores them and joins them into one picture.

The receivers never see the source: it comes here only to be scored against. There are no clocks in this file.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.frame import Frame, FrameState
from rtpmend.bench.scores import MAX_PSNR, psnr
from wire.rtp import CLOCK_RATE, TIMESTAMP_MODULUS, signed_distance

MACROBLOCK = 16
# A picture is shown this long after it was sent, which hides the receivers' waits at gaps ...
PLAYOUT_SECONDS = 0.25
# ... or later, up to this, while a receiver still owes it. After that, its last frame stays up, as in a player.
PATIENCE_SECONDS = 1.0
MAX_WAITING_FRAMES = 128
HISTORY_STEP_SECONDS = 0.25
HISTORY_LENGTH = 120
RECENT_STEPS = 4


class _Sent(NamedTuple):
    rtp_timestamp: int
    luma: NDArray[np.uint8]
    at: float


@dataclass
class Score:
    """Luma PSNR in dB, as a mean over frames."""

    frames: int = 0
    total: float = 0.0
    lowest: float = MAX_PSNR
    history: deque[float] = field(default_factory=lambda: deque(maxlen=HISTORY_LENGTH))
    step: list[float] = field(default_factory=list)

    def add(self, value: float, frames_a_step: int) -> None:
        self.frames += 1
        self.total += value
        self.lowest = min(self.lowest, value)
        self.step.append(value)
        if len(self.step) >= frames_a_step:
            self.history.append(round(sum(self.step) / len(self.step), 2))
            self.step.clear()

    @property
    def recent(self) -> float | None:
        steps = list(self.history)[-RECENT_STEPS:]
        return sum(steps) / len(steps) if steps else None


class Comparison:
    """`width` is a whole number of macroblocks, so that the receivers' macroblock maps join as their pictures do."""

    def __init__(self, receivers: int, width: int, height: int, rate: Fraction) -> None:
        self.scores = [Score() for _ in range(receivers)]
        self._width = width
        self._height = height
        self._rate = rate
        self._sent: deque[_Sent] = deque(maxlen=MAX_WAITING_FRAMES)
        self._waiting = [deque[Frame](maxlen=MAX_WAITING_FRAMES) for _ in range(receivers)]
        self._started = [False] * receivers
        self._shown = 0
        self._matrix = 0
        self._planes = (
            np.full((height, receivers * width), 16, np.uint8),
            *np.full((2, height // 2, receivers * width // 2), 128, np.uint8),
        )
        self._macroblocks = np.zeros((-(-height // MACROBLOCK), receivers * width // MACROBLOCK), np.uint8)

    def sent(self, rtp_timestamp: int, luma: NDArray[np.uint8], now: float) -> None:
        self._sent.append(_Sent(rtp_timestamp, luma, now))

    def received(self, receiver: int, frame: Frame) -> None:
        """The frame must be ours to keep."""
        if frame.rtp_timestamp is None or (frame.width, frame.height) != (self._width, self._height):
            return
        # A timestamp ahead of anything sent was damaged, and must not hold up the frames behind it.
        if self._sent and self._lead(frame, self._sent[-1]) <= 0:
            self._waiting[receiver].append(frame)

    def due(self, now: float) -> Iterator[Frame]:
        """The joined pictures whose time has come. Their arrays are reused."""
        while self._sent and (age := now - self._sent[0].at) >= PLAYOUT_SECONDS:
            sent = self._sent[0]
            if age < PATIENCE_SECONDS and not all(each and self._lead(each[-1], sent) >= 0 for each in self._waiting):
                return
            self._sent.popleft()
            for receiver in range(len(self._waiting)):
                self._advance(receiver, sent)
            if all(self._started):
                self._score(sent)
            if any(self._started):
                yield self._joined(sent)

    def _lead(self, frame: Frame, sent: _Sent) -> int:
        """In whole frames, since the timestamp of a wholly lost picture is an estimate."""
        ticks = signed_distance(frame.rtp_timestamp or 0, sent.rtp_timestamp, TIMESTAMP_MODULUS)
        return round(ticks * self._rate / CLOCK_RATE)

    def _advance(self, receiver: int, sent: _Sent) -> None:
        waiting = self._waiting[receiver]
        frame = None
        while waiting and self._lead(waiting[0], sent) <= 0:
            frame = waiting.popleft()
        if frame is not None:
            self._started[receiver] = True
            self._matrix = frame.matrix
            joined = (*self._planes, self._macroblocks)
            parts = (*frame.planes, frame.macroblocks)
            for whole, part in zip(joined, parts, strict=True):
                self._part(whole, receiver)[:] = part

    def _part(self, whole: NDArray[np.uint8], receiver: int) -> NDArray[np.uint8]:
        columns = whole.shape[1] // len(self.scores)
        return whole[:, receiver * columns : (receiver + 1) * columns]

    def _score(self, sent: _Sent) -> None:
        frames_a_step = max(1, round(self._rate * HISTORY_STEP_SECONDS))
        for receiver, score in enumerate(self.scores):
            score.add(psnr(self._part(self._planes[0], receiver), sent.luma), frames_a_step)

    def _joined(self, sent: _Sent) -> Frame:
        self._shown += 1
        return Frame(
            index=self._shown - 1,
            planes=self._planes,
            pixel_format="yuv420p",
            full_range=False,
            rate=self._rate,
            time=float((self._shown - 1) / self._rate),
            rtp_timestamp=sent.rtp_timestamp,
            keyframe=False,
            state=FrameState.INTACT,
            inherits_damage=False,
            macroblocks=self._macroblocks,
            matrix=self._matrix,
        )
