"""The sound of MPEG-TS. Its PTS are on the video's clock, so each PES packet waits for a picture near it in time."""

from __future__ import annotations

import contextlib
from collections import deque
from typing import NamedTuple

from receiver.clock import SourceClock, Stamp
from receiver.sound.feed import SoundFeed, SoundFrame
from receiver.sound.rtp_track import FormatFilter
from receiver.timing.picture import Picture
from wire import rtp
from wire.errors import MalformedError, UnsupportedError
from wire.mpegts.audio import AudioPes
from wire.mpegts.tables import ElementaryStream
from wire.sound import aac, g711, latm, opus
from wire.sound.format import A_LAW, MU_LAW, CodedSound

MAX_LEAD_SECONDS = 1.0  # of sound that is handed on before the picture beside it
MAX_LAG_SECONDS = 3.0
MAX_WAIT_PICTURES = 600  # longer than the longest time to heal
MAX_WAITING_FRAMES = 6000
MAX_WAITING_BYTES = 4 << 20
_LOOK_AHEAD_FRAMES = 256  # more than a multiplexer puts ahead of the video
_G711_TYPES = {0x90: A_LAW, 0x91: MU_LAW}
_ADTS_TYPE = 0x0F
_LATM_TYPE = 0x11
_EXTENSION_DESCRIPTOR = 0x7F
_OPUS_EXTENSION = b"\x80"


class _Waiting(NamedTuple):
    sound: CodedSound
    timestamp: int
    packet: int  # counts PES packets, and skips one at a gap
    pictures: int  # that had come before it


class _Unpacker:
    """One PID's PES packets become frames."""

    def __init__(self, stream: ElementaryStream) -> None:
        self.stream = stream
        self._latm = latm.Depacketizer(None, has_config_in_band=True)
        self._rest = b""  # the start of an ADTS frame that goes on in the next packet

    def frames(self, pes: AudioPes) -> list[CodedSound]:
        kind = self.stream.stream_type
        if kind in _G711_TYPES:
            return g711.frames(g711.sound_format(_G711_TYPES[kind]), pes.payload)
        if kind == _LATM_TYPE:
            return self._latm.loas_frames(pes.payload)
        if kind != _ADTS_TYPE:
            return opus.transport_stream_frames(pes.payload)
        rest = b"" if pes.follows_gap or aac.is_adts(pes.payload) else self._rest
        self._rest = b""  # even if what follows is malformed
        data = rest + pes.payload if rest else pes.payload[aac.find_adts(pes.payload) :]
        frames, self._rest = aac.adts_frames(data)
        if rest and pes.pts is not None:  # which is that of the first frame to begin in the packet
            return [each._replace(offset=each.offset - each.samples) for each in frames]
        return frames


def _refusal(stream: ElementaryStream) -> str | None:
    if stream.audio == "Opus":
        bodies = (body for tag, body in stream.descriptors if tag == _EXTENSION_DESCRIPTOR)
        channels = next((body[1:2] for body in bodies if body.startswith(_OPUS_EXTENSION)), b"\2")
        return None if channels in (b"\1", b"\2") else "the MPEG-TS has Opus that is neither mono nor stereo"
    if stream.stream_type in (_ADTS_TYPE, _LATM_TYPE, *_G711_TYPES):
        return None
    return f"the MPEG-TS has {stream.audio}, which is not G.711, AAC or Opus"


class TransportSound:
    def __init__(self, feed: SoundFeed) -> None:
        self._feed = feed
        self._unpacker: _Unpacker | None = None
        self._formats = FormatFilter()
        self._waiting: deque[_Waiting] = deque()
        self._bytes = 0
        self._packets = 0
        self._pictures = 0
        self._heard_at = 0  # in pictures
        self._next_timestamp: int | None = None
        self._latest: Stamp | None = None  # of the pictures
        self._earliest = 0.0  # seconds on its clock from which sound is still of use

    def push(self, pes: AudioPes) -> None:
        if not self._feed.buffers:
            self._feed.leave_out_unwanted()
            return
        if not (unpacker := self._unpacker_for(pes.stream)):
            return
        self._heard_at = self._pictures
        self._packets += 2 if pes.follows_gap else 1
        timestamp = self._next_timestamp if pes.pts is None and not pes.follows_gap else pes.pts
        self._next_timestamp = None
        try:
            with contextlib.suppress(MalformedError):
                for sound in unpacker.frames(pes):
                    if timestamp is not None and self._formats.allows(sound.format):
                        self._keep(sound, timestamp)
        except UnsupportedError as error:
            self._feed.leave_out(str(error))
        self._release()

    def _unpacker_for(self, stream: ElementaryStream) -> _Unpacker | None:
        """The first track that can be carried is followed until it falls silent."""
        current = self._unpacker
        if current and current.stream == stream:
            return current
        if why := _refusal(stream):
            self._feed.leave_out(why)
            return None
        if current and current.stream.pid != stream.pid and self._pictures - self._heard_at < MAX_WAIT_PICTURES // 10:
            self._feed.leave_out("the MPEG-TS has several tracks, and only the first to come is taken")
            return None
        self._unpacker = _Unpacker(stream)
        return self._unpacker

    def _keep(self, sound: CodedSound, packet_timestamp: int) -> None:
        ticks_per_sample = rtp.CLOCK_RATE / sound.format.rate
        timestamp = packet_timestamp + round(sound.offset * ticks_per_sample)
        self._next_timestamp = timestamp + round(sound.samples * ticks_per_sample)
        self._waiting.append(_Waiting(sound, timestamp % rtp.TIMESTAMP_MODULUS, self._packets, self._pictures))
        self._bytes += len(sound.data)
        while len(self._waiting) > MAX_WAITING_FRAMES or self._bytes > MAX_WAITING_BYTES:
            self._bytes -= len(self._waiting.popleft().sound.data)

    def follow(self, picture: Picture) -> None:
        """Each settled picture, before the outputs have it."""
        if picture.timing and picture.coded.carriage and picture.coded.timestamp is not None:
            self.follow_stamp(picture.timing.stamp)

    def follow_stamp(self, stamp: Stamp) -> None:
        if not self._pictures and not self._feed.format:
            self._feed.expect([])
        self._pictures += 1
        last = self._latest
        self._earliest = (last.seconds if last and last.clock is stamp.clock else stamp.seconds) - MAX_LAG_SECONDS
        self._latest = stamp
        self._release()

    def _release(self) -> None:
        """Sound that fits no picture yet may be beyond a jump of the clock. If what follows it fits, it is not."""
        if not (latest := self._latest):
            return
        passed = 0
        while passed < len(self._waiting):
            each = self._waiting[passed]
            seconds = latest.clock.seconds(each.timestamp)
            if self._earliest <= seconds <= latest.seconds + MAX_LEAD_SECONDS:
                self._drop(passed + 1)
                passed = 0
                self._write(each, latest.clock, seconds)
            elif self._pictures - each.pictures > MAX_WAIT_PICTURES:
                self._feed.leave_out("the times of some of it are far from the video's")
                self._drop(passed + 1)
                passed = 0
            elif passed < _LOOK_AHEAD_FRAMES:
                passed += 1
            else:
                return

    def _drop(self, count: int) -> None:
        for _ in range(count):
            self._bytes -= len(self._waiting.popleft().sound.data)

    def _write(self, waiting: _Waiting, clock: SourceClock, seconds: float) -> None:
        format, data, samples, _ = waiting.sound
        frame = SoundFrame(
            format=format,
            data=data,
            samples=samples,
            stamp=Stamp(clock, seconds),
            packet=waiting.packet,
            shares_clock=True,
        )
        self._feed.write(frame)
