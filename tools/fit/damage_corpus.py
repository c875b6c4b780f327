"""Runs for the damage estimate: both codecs, many encoder settings, and links that lose, flip and delay packets."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from receiver.packets.packet import flipped
from receiver.settings import Conceal
from tools.fit import corpus
from wire import codecs
from wire.datagram import Datagram, word_sum
from wire.h264.nal import split_annex_b
from wire.packetizer import Packetizer

PICTURES = 48
MAX_CODED_PICTURES = 120
RATE = 30
EVENLY_LIT = 24  # of a clip's excerpts; in any further ones the light changes
FAULTS = ("loss", "loss", "bursts", "flips", "flips", "late")
_JOINS_LATE = 0.05  # the share of runs that get the parameter sets, but not the first keyframe
_MODES = (*[Conceal.AUTO] * 12, Conceal.SDMCB, Conceal.MOTION_COPY, Conceal.SLICE_COPY)


class Coded(NamedTuple):
    clip: str
    codec: str
    slicing: str
    structure: str
    pictures: list[tuple[int, list[bytes]]]  # in decoding order: its place in display order, and its NAL units


class Run(NamedTuple):
    fault: str
    conceal: Conceal
    datagrams: list[Datagram]


def _encode(name: str, excerpt: list[list[np.ndarray]], random: np.random.Generator) -> Coded:
    codec = str(random.choice([codecs.H264, codecs.H264, codecs.H264, codecs.H265, codecs.H265]))
    structure = str(random.choice(["keyframes", "keyframes", "keyframes", "intra refresh", "B pictures"]))
    is_sliced = random.random() < 0.5
    parameters = {
        str(random.choice(["qp", "crf"])): random.integers(18, 34),
        "keyint": random.choice([12, 20] if structure == "intra refresh" else [12, 24, 60]),
        "intra-refresh": int(structure == "intra refresh"),
        "bframes": random.choice([2, 3]) if structure == "B pictures" else 0,
        "ref": 1 if structure == "intra refresh" else random.choice([1, 1, 3]),
        "rc-lookahead": 4,
        "repeat-headers": 1,
    }
    options = {"preset": str(random.choice(["veryfast", "superfast"]))}
    if codec == codecs.H264:
        library = "x264"
        options["profile"] = "high" if structure == "B pictures" else str(random.choice(["baseline", "high"]))
        parameters["slice-max-size"] = random.choice([200, 500, 1200]) if is_sliced else 0
    else:
        library = "x265"
        parameters |= {"slices": 3 if is_sliced else 1, "ctu": 32, "temporal-mvp": random.integers(2), "info": 0}
        parameters |= {"pools": 1, "frame-threads": 1, "wpp": int(is_sliced), "log-level": "none"}
    encoder = av.CodecContext.create(f"lib{library}", "w")
    encoder.height, encoder.width = excerpt[0][0].shape
    encoder.pix_fmt = "yuv420p"
    encoder.thread_count = 1
    encoder.time_base = Fraction(1, RATE)
    encoder.framerate = Fraction(RATE)
    encoder.options = options | {f"{library}-params": ":".join(f"{key}={value}" for key, value in parameters.items())}
    packets = []
    for index, planes in enumerate(excerpt):
        frame = corpus.video_frame(planes)
        frame.pts = index
        packets += encoder.encode(frame)
    pictures = [(packet.pts, split_annex_b(bytes(packet))) for packet in packets + encoder.encode(None)]
    slicing = "several slices" if is_sliced else "one slice"
    return Coded(clip=name, codec=codec, slicing=slicing, structure=structure, pictures=pictures)


def _relit(excerpt: list[list[np.ndarray]], random: np.random.Generator) -> list[list[np.ndarray]]:
    """Lights that switch, or an exposure that hunts. Encoders answer with intra blocks, which wash damage out."""
    chance, pace, contrast = random.uniform(0.05, 0.4), random.choice([0.15, 0.5, 1.0]), random.choice([0.2, 0.5, 1.0])
    level = wanted = 128.0
    relit = []
    for luma, *chroma in excerpt:
        wanted = random.uniform(30, 220) if random.random() < chance else wanted
        level += pace * (wanted - level)
        lit = level + (luma - 128.0) * contrast * level / 128
        relit.append([np.clip(lit, 16, 235).astype(np.uint8), *chroma])
    return relit


def excerpts(path: Path, count: int, cache: Path) -> Iterator[Coded]:
    """Encoding takes the longest, so each is kept in `cache`."""
    clip = None
    for number in range(count):
        kept = cache / f"{path.name}.{number}.pickle"
        if not kept.exists():
            clip = clip or corpus.read_clip(path)
            random = np.random.default_rng([number, *path.name.encode()])
            excerpt = corpus.take_excerpt(clip, random, PICTURES)
            if len(excerpt) < PICTURES:  # a short clip goes back and forth
                excerpt = list(itertools.islice(itertools.cycle(excerpt + excerpt[-2:0:-1]), PICTURES))
            if number >= EVENLY_LIT:
                excerpt = _relit(excerpt, random)
            kept.write_bytes(pickle.dumps(_encode(path.name, excerpt, random)))
        yield pickle.loads(kept.read_bytes())


def sent(coded: Coded) -> list[Datagram]:
    packetizer = Packetizer(tagged=False, ssrc=1, seq=0)
    return [
        Datagram(packet, index / RATE + at * 1e-5, word_sum(packet))
        for index, (place, nals) in enumerate(coded.pictures)
        for at, packet in enumerate(packetizer.packets(nals, corpus.TICKS * place, coded.codec))
    ]


def damaged(coded: Coded, random: np.random.Generator) -> Run:
    """From one to eight faults on average. The first picture is spared, since it brings the parameter sets."""
    fault = str(random.choice(FAULTS))
    datagrams = sent(coded)
    chance = 8 ** random.random() / len(datagrams)
    arrived = []
    burst = 0
    for datagram in datagrams:
        is_hit = datagram.arrival >= 1 / RATE and random.random() < chance
        if is_hit and fault == "bursts":
            burst = random.integers(2, 4 * len(datagrams) // len(coded.pictures) + 2)
        if burst:
            burst -= 1
        elif not is_hit:
            arrived.append(datagram)
        elif fault == "flips":
            flips = random.integers(8 * 12, 8 * len(datagram.payload), random.choice([1, 3]))
            arrived.append(datagram._replace(payload=flipped(datagram.payload, tuple(flips.tolist()))))
        elif fault == "late" and random.random() < 0.7:
            arrived.append(datagram._replace(arrival=datagram.arrival + random.uniform(0.15, 0.6)))
    if random.random() < _JOINS_LATE:
        arrived = [each for each in arrived if each.arrival >= 3 / RATE or each is datagrams[0]]
    arrived.sort(key=lambda each: each.arrival)
    return Run(fault=fault, conceal=_MODES[random.integers(len(_MODES))], datagrams=arrived)


def as_coded(path: Path) -> Coded:
    """The start of an Annex B stream without B pictures, such as a camera's."""
    with av.open(str(path)) as container:
        codec = container.streams.video[0].codec_context.name
        packets = itertools.islice(container.demux(video=0), MAX_CODED_PICTURES)
        pictures = [(index, split_annex_b(bytes(packet))) for index, packet in enumerate(packets) if packet.size]
    return Coded(clip=path.name, codec=codec, slicing="its own slices", structure="its own groups", pictures=pictures)
