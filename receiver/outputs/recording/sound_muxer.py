"""The sound track of one MP4 or Matroska file. No native decoder meets the sender's bytes."""

from __future__ import annotations

import io
from collections.abc import Iterable
from fractions import Fraction

import av
import numpy as np
from av.audio.stream import AudioStream
from av.container import OutputContainer

from receiver.outputs.sink import AccessUnit
from receiver.sound.feed import SoundBuffer
from receiver.sound.scheduler import SoundPacket, SoundScheduler
from wire.sound import g711
from wire.sound.format import AAC, OPUS, SoundFormat

MAX_SILENCE_SECONDS = 600.0  # of one gap; that much takes a second or two to write
G711_AS_AAC_BITS_PER_SAMPLE = 4  # 32 kbit/s at 8 kHz
_ENCODER_START_SAMPLES = 2048  # AAC's gives nothing before its second frame
_LINEAR = "pcm_s16le"
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "4.0", 5: "5.0", 6: "5.1", 8: "7.1"}


def _add_encoded(container: OutputContainer, encoder: str, format: SoundFormat) -> AudioStream:
    stream = container.add_stream(encoder, rate=format.rate, layout=_LAYOUTS[format.channels])
    assert isinstance(stream, AudioStream)
    return stream


def _add_copied(container: OutputContainer, format: SoundFormat) -> AudioStream:
    """PyAV takes a track's channels and configuration from a codec context. One from a template is never opened."""
    with av.open(io.BytesIO(), "w", "null") as scratch:
        template = _add_encoded(scratch, "libopus" if format.codec == OPUS else format.codec, format)
        stream = container.add_stream_from_template(template)
    stream.codec_context.sample_rate = format.rate
    stream.codec_context.layout = _LAYOUTS[format.channels]
    stream.codec_context.extradata = format.config or None
    return stream


class SoundMuxer:
    """It copies AAC and Opus. Neither container has a codec id for G.711, which is expanded by a table.

    Matroska gets those very samples. MP4 gets them encoded as AAC, since few players take PCM there.
    """

    def __init__(self, container: OutputContainer, buffer: SoundBuffer, format: SoundFormat, start: float) -> None:
        self._container = container
        self.format = format
        self._feed = buffer.feed
        self._time_base = Fraction(1, format.rate)
        self._encodes = format.is_g711 and container.format.name == "mp4"
        least_start = _ENCODER_START_SAMPLES if self._encodes else 0
        self._scheduler = SoundScheduler(buffer, format, start, MAX_SILENCE_SECONDS, least_start)
        self._encoded = 0  # samples
        self._skipped = 0  # samples of gaps that were too long to fill, which the encoder does not know of
        if self._encodes:
            self._stream = _add_encoded(container, AAC, format)
            self._stream.bit_rate = G711_AS_AAC_BITS_PER_SAMPLE * format.rate * format.channels
            self._stream.codec_context.options = {"aac_coder": "fast"}
        else:
            self._stream = _add_copied(container, format._replace(codec=_LINEAR) if format.is_g711 else format)
        self._stream.time_base = self._time_base

    def write_up_to(self, unit: AccessUnit) -> None:
        self._scheduler.follow(unit.stamp, unit.time)
        self._write(self._scheduler.take(unit.decode_time))

    def is_still_coming(self, until: float) -> bool:
        return self._scheduler.is_still_coming(until)

    def finish(self, end: float, next_start: float) -> None:
        self._write(self._scheduler.finish(end, next_start))
        if self._encodes:
            self._encode(None)

    def _write(self, packets: Iterable[SoundPacket]) -> None:
        try:
            self._mux(packets)
        except av.FFmpegError as error:  # a packet that the container will not take must not end the video
            self._feed.leave_out(f"a recording did not take some of it: {error.strerror}")

    def _mux(self, packets: Iterable[SoundPacket]) -> None:
        for each in packets:
            if self._encodes:
                self._encode(self._expanded(each))
                continue
            format = self.format
            packet = av.Packet(
                g711.expand(format.codec, each.data).astype("<i2").tobytes() if format.is_g711 else each.data
            )
            packet.stream = self._stream
            packet.time_base = self._time_base
            packet.pts = packet.dts = each.position
            packet.duration = each.samples
            packet.is_keyframe = True
            self._container.mux_one(packet)

    def _expanded(self, packet: SoundPacket) -> av.AudioFrame:
        format = self.format
        samples = g711.expand(format.codec, packet.data).reshape(-1, format.channels).T / np.float32(1 << 15)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples, np.float32), "fltp", _LAYOUTS[format.channels])
        frame.sample_rate = format.rate
        frame.time_base = self._time_base
        frame.pts = self._encoded
        self._skipped = packet.position - self._encoded
        self._encoded += packet.samples
        return frame

    def _encode(self, frame: av.AudioFrame | None) -> None:
        for packet in self._stream.encode(frame):
            packet.pts = packet.dts = (packet.pts or 0) + self._skipped
            self._container.mux_one(packet)
