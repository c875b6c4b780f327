"""Makes one unbroken track, in step with an output's pictures, of whatever sound has come. It never waits.

Rules:
- Sound is given out up to the latest picture. What has not come by `MAX_LATE_SECONDS` after that becomes silence.
- Frames of consecutive packets are joined as they are, so timestamps that jitter cut nothing. Once they have been
  out of step for a while, as a drifting clock leaves them, silence is added or sound is dropped.
- After a loss the track is put in step at once.
- That is done in whole frames, for players that only count samples. The rest is made up in the timestamps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from receiver.clock import Stamp
from receiver.sound.alignment import Alignment
from receiver.sound.feed import SoundBuffer, SoundFrame
from wire import rtp
from wire.sound import aac, g711, opus
from wire.sound.format import AAC, CodedSound, SoundFormat

MAX_LATE_SECONDS = 3.0
FIRST_LATE_SECONDS = 0.4  # an MP4 writes no fragment until each track has begun
REORDER_SECONDS = 0.25  # a missing packet is waited for until the pictures are this far beyond it
TOLERANCE_SECONDS = 0.02
OUT_OF_STEP_SECONDS = 0.3  # for so long it must be beyond the tolerance
JUMP_SECONDS = 0.2  # unless it is off by this much
LEAST_SHIFT_SECONDS = 0.012  # half a frame of AAC at 44.1 kHz; less is not worth an uneven timestamp
G711_SILENCE_SECONDS = 0.1  # in one packet


class SoundPacket(NamedTuple):
    position: int  # samples from the track's start
    data: bytes
    samples: int


class SoundScheduler:
    """Times are the output's. A gap is filled for at most `max_silence` seconds; the timestamps skip the rest."""

    def __init__(
        self, buffer: SoundBuffer, format: SoundFormat, start: float, max_silence: float, least_start: int = 0
    ) -> None:
        """`least_start` is the samples of silence that it takes to begin the output's track."""
        self._least_start = max(least_start, format.frame_samples, format.rate // 50)
        self.format = format
        self._buffer = buffer
        self._start = start
        self._max_silence = round(max_silence * format.rate)
        self._alignment = Alignment()
        self._samples = 0  # given out so far
        self._shift = 0  # the timestamps less that count
        self._position = -format.rate  # of the last packet
        self._last: SoundFrame | None = None  # if nothing has been added or dropped since
        self._latest: SoundFrame | None = None  # to be taken from the buffer
        self._error = 0  # the least since the track has been out of step
        self._out_of_step = 0  # samples for which it has

    def follow(self, stamp: Stamp | None, time: float) -> None:
        """Each picture, before the sound beside it is taken."""
        self._alignment.follow(stamp, time)

    def begin(self) -> Iterator[SoundPacket]:
        """A moment's silence, unless the track has begun."""
        if self._position < 0:
            yield from self._silence(self._least_start)

    def take(self, until: float) -> Iterator[SoundPacket]:
        end = self._to_samples(until)
        yield from self._frames(end, is_last=False)
        if until - self._start > FIRST_LATE_SECONDS:
            yield from self.begin()
        overdue = self._to_samples(until - MAX_LATE_SECONDS) - self._samples
        if overdue >= G711_SILENCE_SECONDS * self.format.rate:
            yield from self._silence(overdue - overdue % (self.format.rate // 50) if self._is_fine else overdue)

    def is_still_coming(self, until: float) -> bool:
        """Whether sound has come lately, but not yet up to this time."""
        latest = self._buffer.last or self._latest
        time = latest and self._alignment.time_of(latest)
        return time is not None and until - MAX_LATE_SECONDS < time < until

    def finish(self, end: float, next_start: float) -> Iterator[SoundPacket]:
        """At the pictures' `end`. Sound that goes on without a break is kept, up to where the next file begins."""
        yield from self._frames(self._to_samples(end), is_last=True)
        while (goal := min(self._samples + self.format.rate, self._to_samples(next_start))) > self._samples:
            before = self._samples
            yield from self._frames(goal, is_last=True)
            if self._samples == before:
                break
        yield from self._silence(self._to_samples(end) - self._samples - max(self._shift, 0))

    @property
    def _is_fine(self) -> bool:
        """Silence comes in lengths of less than 20 ms."""
        return self.format.codec != AAC

    def _to_samples(self, time: float) -> int:
        return round((time - self._start) * self.format.rate)

    def _frames(self, end: int, is_last: bool) -> Iterator[SoundPacket]:
        while (frame := self._buffer.first) and (time := self._alignment.time_of(frame)) is not None:
            if self._is_repeated(frame):
                self._buffer.remove(frame)
                continue
            due = self._to_samples(time)
            follows_on = self._follows_on(frame)
            wait = 0 if follows_on or is_last or self._latest is None else REORDER_SECONDS * self.format.rate
            if due + wait >= end:
                return
            if frame.format != self.format:
                if frame.format == self._buffer.feed.format and due > end - MAX_LATE_SECONDS * self.format.rate:
                    return  # the next file may yet take it
                self._buffer.remove(frame)
                continue
            goal = self._goal(frame, due) if follows_on else due
            packets = [self._packet(frame.data, frame.samples)] if goal is None else self._place(frame, goal)
            if is_last and self.format.is_g711 and self._samples > end:
                yield from (self._cut(each, 0, end - each.position) for each in packets if each.position < end)
                return  # the next file has the rest of it
            self._buffer.remove(frame)
            self._latest = frame
            if packets:
                self._last = frame
            yield from packets

    def _is_repeated(self, frame: SoundFrame) -> bool:
        """Or has come after the next was given out."""
        last = self._last
        if last is None or last.stamp.clock is not frame.stamp.clock or frame.stamp.seconds > last.stamp.seconds:
            return False
        return (last.packet - frame.packet) % rtp.SEQUENCE_MODULUS <= rtp.MAX_MISORDER

    def _follows_on(self, frame: SoundFrame) -> bool:
        last = self._last
        if last is None or last.stamp.clock is not frame.stamp.clock or frame.stamp.seconds <= last.stamp.seconds:
            return False
        return (frame.packet - last.packet) % rtp.SEQUENCE_MODULUS <= frame.packets

    def _goal(self, frame: SoundFrame, due: int) -> int | None:
        """Where a frame that follows on is to be moved to, if anywhere."""
        rate = self.format.rate
        error = due - self._samples - self._shift
        if abs(error) > JUMP_SECONDS * rate:
            return due
        if abs(error) <= TOLERANCE_SECONDS * rate or error * self._error < 0:
            self._error = self._out_of_step = 0
            return None
        self._error = min(self._error or error, error, key=abs)
        self._out_of_step += frame.samples
        return self._samples + self._shift + self._error if self._out_of_step > OUT_OF_STEP_SECONDS * rate else None

    def _place(self, frame: SoundFrame, due: int) -> list[SoundPacket]:
        """The silence before it and the frame itself, or nothing if its time has passed."""
        self._error = self._out_of_step = 0
        self._last = None
        ahead = due - self._samples
        if self.format.is_g711 and ahead < 0:
            rest = self._cut(SoundPacket(due, frame.data, frame.samples), -ahead, frame.samples)
            return [self._packet(rest.data, rest.samples)] if rest.data else []
        if ahead < -frame.samples / 2:
            return []
        # A track may begin up to a frame late, so that segments can be joined with nothing between them.
        rounding = 0 if self._position < 0 else self.format.frame_samples // 2
        packets = list(self._silence(ahead + rounding))
        if not self.format.is_g711 and abs(due - self._samples - self._shift) > LEAST_SHIFT_SECONDS * self.format.rate:
            self._shift = due - self._samples
        return [*packets, self._packet(frame.data, frame.samples)]

    def _cut(self, packet: SoundPacket, start: int, end: int) -> SoundPacket:
        """Of G.711."""
        data = packet.data[start * self.format.channels : end * self.format.channels]
        return SoundPacket(packet.position + start, data, len(data) // self.format.channels)

    def _silence(self, samples: int) -> Iterator[SoundPacket]:
        """As much of it as whole frames give."""
        if samples > self._max_silence:
            self._samples += samples - self._max_silence
            samples = self._max_silence
        while samples >= self.format.frame_samples:
            self._last = None
            frame = _silent_frame(self.format, samples)
            samples -= frame.samples
            yield self._packet(frame.data, frame.samples)

    def _packet(self, data: bytes, samples: int) -> SoundPacket:
        least_step = 1 if self.format.is_g711 else math.ceil(self.format.rate / 1000)  # Matroska counts milliseconds
        self._position = max(self._samples + self._shift, self._position + least_step, 0)
        self._samples += samples
        return SoundPacket(self._position, data, samples)


def _silent_frame(format: SoundFormat, most_samples: int) -> CodedSound:
    if format.is_g711:
        samples = min(most_samples, round(G711_SILENCE_SECONDS * format.rate))
        return CodedSound(format, g711.silence(format, samples), samples)
    return aac.silence(format) if format.codec == AAC else opus.silence(most_samples)
