"""Sound with a beep at known times, ways to send it, and where a player hears the beeps in a file."""

import functools
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from tests.support import captures
from tests.support.recording import DAY, sender_report
from wire import rtp
from wire.datagram import Datagram, word_sum

SSRC, FIRST_TIMESTAMP = 0x50_0D, 2**32 - 4000
TARGET = (captures.TARGET[0], 5006)
SENDER = (captures.SENDER[0], 4002)
BEEP_SECONDS = 0.1


class Kind(NamedTuple):
    encoder: str
    rate: int
    payload_type: int
    attributes: str = ""
    layout: str = "mono"


_GENERIC = (
    "a=rtpmap:97 MPEG4-GENERIC/{}\na=fmtp:97 mode=AAC-hbr;SizeLength=13;IndexLength=3;IndexDeltaLength=3;config={}\n"
)
KINDS = {
    "mu-law": Kind("pcm_mulaw", 8000, 0),
    "A-law": Kind("pcm_alaw", 8000, 8),
    "AAC": Kind("aac", 48_000, 97, _GENERIC.format("48000/2", "1190"), "stereo"),
    "AAC at 8 kHz": Kind("aac", 8000, 97, _GENERIC.format("8000", "1588")),
    "Opus": Kind("libopus", 48_000, 111, "a=rtpmap:111 opus/48000/2\n"),
}


def samples(rate, seconds, beeps):
    time = np.arange(round(rate * seconds)) / rate
    is_on = sum(((time >= start) & (time < start + BEEP_SECONDS) for start in beeps), np.zeros(len(time)))
    return (np.sin(2 * np.pi * 900 * time) * (16_000 * is_on + 300)).astype(np.int16)


@functools.cache
def coded(name, seconds, beeps):
    """(seconds, bytes) of each frame. A quiet tone tells it from the silence that fills a gap."""
    kind = KINDS[name]
    encoder = av.CodecContext.create(kind.encoder, "w")
    encoder.sample_rate, encoder.layout, encoder.time_base = kind.rate, kind.layout, Fraction(1, kind.rate)
    encoder.format = "fltp" if kind.encoder == "aac" else "s16"
    encoder.options = {"aac_coder": "fast", "compression_level": "0"}
    wave, step, packets = samples(kind.rate, seconds, beeps), kind.rate // 50, []
    for at in range(0, len(wave), step):
        frame = av.AudioFrame.from_ndarray(wave[None, at : at + step], "s16", "mono")
        frame.sample_rate, frame.pts, frame.time_base = kind.rate, at, encoder.time_base
        packets += encoder.encode(frame)
    return [(each.pts / kind.rate, bytes(each)) for each in packets + encoder.encode(None) if each.pts >= 0]


def stored(name, seconds, beeps):
    """The frames as a recording has them. G.711 is expanded, here by libavcodec."""
    frames = [data for _, data in coded(name, seconds, tuple(beeps))]
    if "law" not in name:
        return frames
    decoder = av.CodecContext.create(KINDS[name].encoder, "r")
    decoder.sample_rate, decoder.layout = 8000, "mono"
    return [decoder.decode(av.Packet(data))[0].to_ndarray().tobytes() for data in frames]


def flow(name, seconds, beeps, start=0.0, delay=0.0, ssrc=SSRC, first_timestamp=FIRST_TIMESTAMP, target=TARGET):
    kind, result = KINDS[name], []
    for seq, (time, data) in enumerate(coded(name, seconds, tuple(beeps)), 65_500):
        header = b"\0\x10" + (len(data) << 3).to_bytes(2) if kind.encoder == "aac" else b""
        packet = rtp.build(True, kind.payload_type, seq, first_timestamp + round(time * kind.rate), ssrc, header + data)
        result.append((Datagram(packet, DAY + start + time + delay, word_sum(packet), SENDER), target))
    return result


def reports(senders_time=DAY):
    """Of both tracks, at the start."""
    video = sender_report(0x5EED_CAFE, 900_000, senders_time, DAY - 0.01)
    return [video, sender_report(SSRC, FIRST_TIMESTAMP, senders_time, DAY - 0.01, (TARGET[0], TARGET[1] + 1))]


def sdp(folder, name, video_port=5004, port=5006):
    kind = KINDS[name]
    video = f"v=0\nc=IN IP4 127.0.0.1\nm=video {video_port} RTP/AVP 96\na=rtpmap:96 H264/90000\n"
    (folder / "in.sdp").write_text(f"{video}m=audio {port} RTP/AVP {kind.payload_type}\n{kind.attributes}")
    return str(folder / "in.sdp")


class Heard:
    """A file's sound. Times count from its first picture."""

    def __init__(self, path):
        with av.open(str(path)) as container:
            origin = next(container.decode(video=0)).time
        with av.open(str(path)) as container:
            stream = container.streams.audio[0]
            self.codec, self.rate = stream.codec_context.codec.canonical_name, stream.rate
            packets = list(container.demux(stream))
            self.packets = [bytes(each) for each in packets if each.size]
            frames = [frame for each in packets for frame in each.decode()]
        self.times = np.concatenate([each.time - origin + np.arange(each.samples) / self.rate for each in frames])
        self.wave = np.concatenate([_first_channel(each) for each in frames])
        self.seconds = len(self.wave) / self.rate

    def _onsets(self):
        loud = np.flatnonzero(np.abs(self.wave) > 0.15)
        return loud[np.diff(loud, prepend=-self.rate) > self.rate // 10]

    @property
    def beeps(self):
        return self.times[self._onsets()].tolist()

    @property
    def counted_beeps(self):
        """For a player that ignores all timestamps but the first."""
        return (self.times[0] + self._onsets() / self.rate).tolist()

    def is_silent(self, start, end):
        part = self.wave[(self.times >= start) & (self.times < end)]
        return len(part) > 0.8 * (end - start) * self.rate and np.abs(part).max() < 0.002

    @property
    def silent_seconds(self):
        step = self.rate // 200
        peaks = np.abs(self.wave[: len(self.wave) // step * step]).reshape(-1, step).max(axis=1)
        return np.count_nonzero(peaks < 0.002) / 200


def _first_channel(frame):
    values = frame.to_ndarray()
    channel = values[0] if frame.format.is_planar else values[0, :: len(frame.layout.channels)]
    return channel / 32_768 if values.dtype == np.int16 else channel


def has_sound(path):
    with av.open(str(path)) as container:
        return bool(container.streams.audio)
