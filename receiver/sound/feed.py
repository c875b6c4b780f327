"""A stream's sound on its way to the outputs. It waits in a buffer for each, which takes it as its pictures come."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from receiver.clock import Stamp
from wire.sound.format import SoundFormat

log = logging.getLogger(__name__)

# Two minutes in frames of 20 ms, or of 256 kbit/s. Sound waits so long only while the picture is away.
MAX_WAITING_FRAMES = 6000
MAX_WAITING_BYTES = 4 << 20
MAX_MISORDER_FRAMES = 64
START_WAIT_SECONDS = 1.5  # MPEG-TS may hold sound back for a second
MAX_NOTICES = 16  # different ones, in a stream's life


class SoundFrame(NamedTuple):
    format: SoundFormat
    data: bytes
    samples: int
    stamp: Stamp
    packet: int  # the sequence number of the last packet that it came in
    packets: int = 1  # since the frame before, if none was lost
    shares_clock: bool = False  # `stamp` is on the video's own, as in MPEG-TS


class SoundBuffer:
    """In order of time. One thread adds and another takes; when it is full, the oldest frames go."""

    def __init__(self, feed: SoundFeed) -> None:
        self.feed = feed
        self._frames: deque[SoundFrame] = deque()
        self._bytes = 0
        self._lock = threading.Lock()

    def add(self, frame: SoundFrame) -> None:
        clock, seconds = frame.stamp
        with self._lock:
            place = len(self._frames)
            while place and (before := self._frames[place - 1].stamp).clock is clock and before.seconds >= seconds:
                if before.seconds == seconds or len(self._frames) - place >= MAX_MISORDER_FRAMES:
                    return
                place -= 1
            self._frames.insert(place, frame)
            self._bytes += len(frame.data)
            while len(self._frames) > MAX_WAITING_FRAMES or self._bytes > MAX_WAITING_BYTES:
                self._bytes -= len(self._frames.popleft().data)

    @property
    def first(self) -> SoundFrame | None:
        with self._lock:
            return self._frames[0] if self._frames else None

    @property
    def last(self) -> SoundFrame | None:
        with self._lock:
            return self._frames[-1] if self._frames else None

    def remove(self, frame: SoundFrame) -> None:
        """What `first` gave, unless it has been dropped since."""
        with self._lock:
            if frame in self._frames:
                self._frames.remove(frame)
                self._bytes -= len(frame.data)

    def close(self) -> None:
        self.feed.buffers = [each for each in self.feed.buffers if each is not self]


class SoundFeed:
    """It outlasts a change of input."""

    def __init__(self) -> None:
        self.buffers: list[SoundBuffer] = []
        self.format: SoundFormat | None = None  # of the latest frame or, before that, the likeliest
        self.start_wait = 0.0  # seconds of video for which an output should wait for the first frame's format
        self.video_only: list[str] = []  # outputs where sound might be looked for
        self._has_come = False
        self._notices: set[str] = set()

    def new_buffer(self) -> SoundBuffer:
        buffer = SoundBuffer(self)
        self.buffers = [*self.buffers, buffer]
        return buffer

    def expect(self, formats: Sequence[SoundFormat | None], wait: float = START_WAIT_SECONDS) -> None:
        """The input may have sound: in one of these formats, the likeliest first, or in any if there are none."""
        if self.format is None or self.format not in formats:
            self.format = next(iter(formats), None)
            self.start_wait = 0.0 if self.format and len(set(formats)) == 1 else wait

    def expect_none(self) -> None:
        self.format = None
        self.start_wait = 0.0

    def write(self, frame: SoundFrame) -> None:
        self.format = frame.format
        self.start_wait = 0.0
        if not self._has_come:
            self._has_come = True
            for output in self.video_only:
                self.leave_out(f"output {output} carries only video", logging.INFO)
        for buffer in self.buffers:
            buffer.add(frame)

    def leave_out_unwanted(self) -> None:
        self.leave_out("only recordings and rtsp:// copies carry it", logging.INFO)

    def leave_out(self, why: str, level: int = logging.WARNING) -> None:
        """Says so once."""
        if why not in self._notices and len(self._notices) < MAX_NOTICES:
            self._notices.add(why)
            log.log(level, "sound is left out: %s", why)
