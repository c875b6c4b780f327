"""H.265 from x265, libavcodec as its oracle, and RFC 7798's payloads."""

import functools
from fractions import Fraction

import av

from tests.support import rtp, video
from tests.support.rtp import END, GOP, START
from wire.annex_b import split_annex_b

SIZE = (96, 64)
KINDS = {
    "one slice": "ref=1",
    "references": "ref=3:weightp=1",
    "slices": "slices=2:wpp=1:pools=1",
    "b": "bframes=2:b-adapt=0:b-pyramid=0",
    "pyramid": "bframes=3:b-adapt=0:ref=3",
    "open gop": "bframes=3:b-adapt=0:open-gop=1",
    "open gop of P": "open-gop=1",
    "layers": "bframes=3:b-adapt=0:temporal-layers=2",
    "leading": "bframes=3:b-adapt=0:radl=2",
    "short count": "ref=2:log2-max-poc-lsb=4",
    "all intra": "keyint=1:qp=36",
    "hashes": "hash=1:aud=1",
}
_USUAL = "bframes=0:scenecut=0:open-gop=0:repeat-headers=1:ctu=16:frame-threads=1:pools=none:wpp=0:info=0"


def kind_of(nal):
    return nal[0] >> 1 & 0x3F


def is_set(nal):
    return kind_of(nal) in (32, 33, 34)


def encode(frames, x265="", pixel_format="yuv420p"):
    """The NAL units of each picture, in decoding order, and each picture's display index."""
    encoder = av.CodecContext.create("libx265", "w")
    encoder.height, encoder.width = video.luma(frames[0]).shape
    encoder.pix_fmt = pixel_format
    encoder.time_base, encoder.framerate = Fraction(1, 30), Fraction(30)
    encoder.options = {"preset": "superfast", "x265-params": f"{_USUAL}:log-level=none:{x265}"}
    packets = []
    for index, array in enumerate(frames):
        frame = av.VideoFrame.from_ndarray(array, format="yuv420p").reformat(format=pixel_format)
        frame.pts = index
        packets += encoder.encode(frame)
    packets += encoder.encode(None)
    return [split_annex_b(bytes(packet)) for packet in packets], [packet.pts for packet in packets]


def decode(pictures):
    return rtp.decode(pictures, "hevc")


@functools.cache
def clip(kind="slices", count=3 * GOP + 2, size=SIZE, x265="", pixel_format="yuv420p"):
    options = f"qp=24:keyint={GOP}:{KINDS[kind]}:{x265}".rstrip(":")
    pictures, shown = encode(video.moving_clip(count, *size), options, pixel_format)
    return rtp.Clip(pictures, shown, decode(pictures))


def fragments(nal, size):
    """Each has `size` bytes of the NAL unit."""
    pieces = [nal[at : at + size] for at in range(2, len(nal), size)] or [b""]
    flags = [START * (at == 0) | END * (at == len(pieces) - 1) | kind_of(nal) for at in range(len(pieces))]
    return [bytes([nal[0] & 0x81 | 0x62, nal[1], flag]) + piece for flag, piece in zip(flags, pieces, strict=True)]


def aggregate(nals):
    return b"\x60\x01" + b"".join(len(nal).to_bytes(2) + nal for nal in nals)


def fitting(size):
    return rtp.each_nal(lambda nal: [nal] if len(nal) <= size else fragments(nal, size))


def send(source, pack=None):
    return rtp.send(source, pack or fitting(200))
