"""A clip on its way to the receiver: read, encoded, put in packets, damaged, and played through the pipeline."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np

from receiver.frame import Frame
from receiver.pipeline.offline import Pipeline
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from rtpmend.bench.scores import Plane
from sender.encoder import DEFAULT_CRF, DEFAULT_ROOM, Encoder, EncoderSettings
from sender.link.channel import Channel, Delivery
from sender.link.settings import LinkSettings
from sender.source import Source, read_frames
from wire.codecs import H264, H265, looks_like_h265
from wire.datagram import Datagram, word_sum
from wire.h264.nal import SEI, nal_type, split_annex_b
from wire.packetizer import DEFAULT_PACKET_BYTES, Packetizer
from wire.rtp import CLOCK_RATE

RATE = 30  # every clip is sent at this rate, whatever its own
TICKS = CLOCK_RATE // RATE
_SSRC = 0x5EED_CAFE
_FIRST_SEQ = 1000


class Coded(NamedTuple):
    shown: int  # its index in display order
    nals: list[bytes]

    @property
    def codec(self) -> str:
        return H265 if self.nals and looks_like_h265(self.nals[0]) else H264


class Sent(NamedTuple):
    picture: int  # in decoding order
    packet: bytes
    arrived: bytes | None  # None if it was lost

    @property
    def datagram(self) -> Datagram:
        """With the UDP checksum of the packet as it was sent, as a raw socket or a capture gives it."""
        assert self.arrived is not None
        return Datagram(self.arrived, self.picture / RATE, word_sum(self.packet))


def read_clip(source: Source) -> list[Plane]:
    """I420 arrays of shape (height * 3 / 2, width)."""
    with contextlib.closing(read_frames(replace(source, rate=Fraction(RATE)))) as frames:
        return [np.array(frame.image.to_ndarray(), np.uint8) for frame in frames]


def _image(i420: Plane) -> av.VideoFrame:
    return av.VideoFrame.from_ndarray(np.array(i420), format="yuv420p")


def encode(
    clip: Iterable[Plane], settings: EncoderSettings, b_pictures: int = 0, room: int = DEFAULT_ROOM
) -> list[Coded]:
    if b_pictures:
        return _encode_reordered(clip, settings, b_pictures, room)
    encoder = None
    coded = []
    for index, image in enumerate(map(_image, clip)):
        encoder = encoder or Encoder(settings, image.width, image.height, Fraction(RATE), room)
        coded.append(Coded(index, encoder.encode(image).nals))
    return coded


def _encode_reordered(clip: Iterable[Plane], settings: EncoderSettings, b_pictures: int, room: int) -> list[Coded]:
    """The sender's encoder never delays a picture, so it makes no B pictures; cameras do."""
    quality = f"qp={settings.qp}" if settings.qp else f"crf={settings.crf or DEFAULT_CRF}"
    slicing = f"slice-max-size={room if settings.slice_size is None else settings.slice_size}"
    structure = f"keyint={settings.keyint or RATE}:scenecut=0:bframes={b_pictures}:b-adapt=0"
    context = av.CodecContext.create("libx264", "w")
    context.pix_fmt = "yuv420p"
    context.thread_count = 1
    context.time_base = Fraction(1, RATE)
    context.framerate = Fraction(RATE)
    parameters = ":".join([quality, slicing, structure])
    context.options = {"profile": settings.profile, "preset": settings.preset, "x264-params": parameters}
    packets = []
    for index, image in enumerate(map(_image, clip)):
        if not index:
            context.width = image.width
            context.height = image.height
        image.pts = index
        packets += context.encode(image)
    return [
        Coded(packet.pts or 0, [nal for nal in split_annex_b(bytes(packet)) if nal_type(nal) != SEI])
        for packet in packets + context.encode(None)
    ]


def repeated(coded: Sequence[Coded], count: int) -> list[Coded]:
    """Round and round, to `count` pictures."""
    laps = (divmod(index, len(coded)) for index in range(count))
    return [Coded(lap * len(coded) + coded[at].shown, coded[at].nals) for lap, at in laps]


def packetize(
    coded: Iterable[Coded], tagged: bool, packet_size: int = DEFAULT_PACKET_BYTES, rate: int = RATE
) -> list[list[Sent]]:
    """Each picture's packets, undamaged."""
    packetizer = Packetizer(packet_size=packet_size, tagged=tagged, ssrc=_SSRC, seq=_FIRST_SEQ)
    ticks = CLOCK_RATE // rate
    return [
        [Sent(index, packet, packet) for packet in packetizer.packets(each.nals, each.shown * ticks, each.codec)]
        for index, each in enumerate(coded)
    ]


def damage(pictures: Sequence[list[Sent]], link: LinkSettings, seed: int | str) -> list[Sent]:
    """The first and the last picture are spared, so that every receiver can know how many there were."""
    channel = Channel(link, seed)
    packets = []
    for index, picture in enumerate(pictures):
        for sent in picture:
            if 0 < index < len(pictures) - 1:
                deliveries = channel.send(sent.packet, index / RATE)
                sent = sent._replace(arrived=deliveries[0].payload if deliveries else None)
            packets.append(sent)
    return packets


def hit(channel: Channel, packet: bytes) -> Delivery:
    """The packet as the channel damages it, given that it does."""
    while not (delivery := channel.send(packet, 0.0)[0]).flips:
        pass
    return delivery


def play(packets: Iterable[Sent], settings: PipelineSettings, on_frame: Callable[[Frame], None]) -> Stats:
    with Pipeline(settings, on_frame) as pipeline:
        for sent in packets:
            if sent.arrived is not None:
                pipeline.push(sent.datagram)
        pipeline.finish()
        return pipeline.stats


def i420(frame: Frame) -> Plane:
    return np.concatenate([plane.ravel() for plane in frame.planes]).reshape(-1, frame.width)
