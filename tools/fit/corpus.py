"""Damaged streams to learn from: excerpts of the given clips, varied in motion, encoding and kind of damage."""

from __future__ import annotations

import itertools
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from receiver.frame import Frame
from receiver.packets.packet import flipped
from receiver.pipeline.offline import Pipeline
from receiver.settings import PipelineSettings
from receiver.worker.conceal.arrays import Picture
from sender.encoder import Encoder, EncoderSettings
from wire.datagram import Datagram, word_sum
from wire.h264.nal import split_annex_b
from wire.packetizer import Packetizer

MAX_FRAMES, MAX_LARGE_FRAMES = 300, 60
PICTURES = 20
TICKS = 3000
_SIZES = ((176, 144), (176, 144), (352, 288), (480, 272))


class Stream(NamedTuple):
    datagrams: list[Datagram]
    truth: list[Picture]  # the undamaged stream's frames, by timestamp
    source: list[np.ndarray]  # luma, before encoding


def read_clip(path: Path) -> list[av.VideoFrame]:
    with av.open(str(path)) as container:
        count = MAX_LARGE_FRAMES if container.streams.video[0].width > 720 else MAX_FRAMES
        return list(itertools.islice(container.decode(video=0), count))


def _planes(frame: av.VideoFrame) -> list[np.ndarray]:
    return [np.frombuffer(p, np.uint8).reshape(p.height, -1)[:, : p.width].copy() for p in frame.planes]


def video_frame(planes: list[np.ndarray]) -> av.VideoFrame:
    flat = np.concatenate([plane.ravel() for plane in planes])
    return av.VideoFrame.from_ndarray(flat.reshape(-1, planes[0].shape[1]), format="yuv420p")


def take_excerpt(
    clip: list[av.VideoFrame], random: np.random.Generator, count: int = PICTURES
) -> list[list[np.ndarray]]:
    """Sped up, reversed, mirrored, zoomed and shaken at random, since the clips are few and mostly calm."""
    step = int(random.choice([1, 1, 1, 2, 2, 3, 5]))
    step = step if step * 8 <= len(clip) else 1
    start = random.integers(max(len(clip) - step * count, 0) + 1)
    frames = clip[start : start + step * count : step][:: random.choice([1, -1])]
    width, height = _SIZES[random.integers(len(_SIZES) if clip[0].width > 176 else 3)]
    shake = random.choice([0, 0, 0, 0.3, 1.5])
    least = max(width / clip[0].width, height / clip[0].height) * (1.25 if shake else 1)
    zoom = least * (max(1 / least, 1) ** random.random())
    scaled = [2 * int(np.ceil(side * zoom / 2)) for side in (clip[0].width, clip[0].height)]
    room = np.array(scaled) - (width, height)
    place, speed = random.random(2) * room, random.normal(0, 2 * shake, 2)
    turn, mirror = random.random() < 0.25, random.choice([1, -1])
    excerpt = []
    for frame in frames:
        speed = 0.9 * speed + random.normal(0, shake, 2)
        place = np.clip(place + speed, 0, room)
        x, y = place.astype(int)
        planes = zip(_planes(frame.reformat(*scaled, "yuv420p", interpolation="BICUBIC")), (1, 2, 2), strict=True)
        cut = [each[y // n : y // n + height // n, x // n : x // n + width // n][:, ::mirror] for each, n in planes]
        excerpt.append([each.T for each in cut] if turn else cut)
    return excerpt


def _encode(excerpt: list[list[np.ndarray]], random: np.random.Generator) -> list[tuple[int, list[bytes]]]:
    encoder = av.CodecContext.create("libx264", "w")
    encoder.height, encoder.width = excerpt[0][0].shape
    encoder.pix_fmt, encoder.thread_count, encoder.time_base = "yuv420p", 1, Fraction(1, 30)
    profile = str(random.choice(["baseline", "baseline", "main", "high", "high"]))
    rate = f"{random.choice(['qp', 'qp', 'crf'])}={random.integers(17, 33)}"
    slices = random.choice([0, 0, 200, 200, 500, 1200, 1200])
    more = f"keyint={random.choice([5, 9, 30])}:bframes={random.choice([0, 0, 0, 0, 0, 2])}:slice-max-size={slices}"
    preset = str(random.choice(["veryfast", "veryfast", "superfast", "faster"]))
    encoder.options = {"profile": profile, "preset": preset, "x264-params": f"{rate}:{more}:rc-lookahead=4"}
    packets = []
    for index, planes in enumerate(excerpt):
        frame = video_frame(planes)
        frame.pts = index
        packets += encoder.encode(frame)
    return [(packet.pts, split_annex_b(bytes(packet))) for packet in packets + encoder.encode(None)]


def _encode_with_slice_groups(
    excerpt: list[list[np.ndarray]], random: np.random.Generator
) -> list[tuple[int, list[bytes]]]:
    groups, qp = str(random.choice(["dispersed", "dispersed", "interleaved"])), int(random.integers(16, 31))
    settings = EncoderSettings(slice_groups=groups, qp=qp, slice_size=int(random.choice([0, 400])), keyint=10)
    encoder = Encoder(settings, *excerpt[0][0].shape[::-1], Fraction(30))
    return [(index, list(encoder.encode(video_frame(planes)).nals)) for index, planes in enumerate(excerpt)]


def _decode(pictures: list[tuple[int, list[bytes]]]) -> list[Picture]:
    frames: list[Frame] = []
    with Pipeline(PipelineSettings(), lambda frame: frames.append(frame.detached())) as pipeline:
        for nal in itertools.chain.from_iterable(nals for _, nals in pictures):
            pipeline.push_nal(nal)
        pipeline.finish()
    return [Picture(*frame.planes, frame.height, frame.width) for frame in frames]


def _damage(pictures: list[tuple[int, list[bytes]]], random: np.random.Generator, severity: float) -> list[Datagram]:
    packetizer, datagrams = Packetizer(packet_size=1250, tagged=False, ssrc=1, seq=0), []
    reordered = any(index != pts for index, (pts, _) in enumerate(pictures))
    losses, hits = random.choice([0.0, 0.0, 1.0]), random.choice([0.5, 1.0, 1.0, 2.0])
    for index, (pts, nals) in enumerate(pictures):
        packets = [packet for nal in nals for packet in packetizer.packets([nal], TICKS * pts)]
        chance = severity * min(hits / len(packets), 0.25 if losses else 0.8) * (index > 0 or random.random() < 0.2)
        for at, packet in enumerate(packets):
            sent = bytes([packet[0], packet[1] & 0x7F | 0x80 * (at == len(packets) - 1)]) + packet[2:]
            received, is_slice = sent, len(sent) > 20 and sent[12] & 0x1F in (1, 5, 28)
            if is_slice and random.random() < chance:
                if losses and (at or not reordered):
                    continue
                start, burst = random.integers(8 * 18, 8 * len(sent)), random.choice([1, 24])
                more = (bit for bit in range(start + 1, min(start + burst, 8 * len(sent))) if random.random() < 0.5)
                received = flipped(sent, (int(start), *more))
            datagrams.append(Datagram(received, index / 30 + at * 1e-5, word_sum(sent)))
    return datagrams


def streams(clips: list[list[av.VideoFrame]], seed: int, damages: int = 3, severity: float = 1.0) -> list[Stream]:
    """One encoded excerpt, damaged several times over."""
    random = np.random.default_rng(seed)
    excerpt = take_excerpt(clips[seed % len(clips)], random)
    if random.random() < 0.15:  # a scene cut
        height, width = excerpt[0][0].shape
        other = clips[random.integers(len(clips))][:6]
        excerpt[len(excerpt) // 2 :] = [_planes(frame.reformat(width, height, "yuv420p")) for frame in other]
    grouped = excerpt[0][0].size < 30_000 and random.random() < 0.15
    pictures = (_encode_with_slice_groups if grouped else _encode)(excerpt, random)
    truth = _decode(pictures)
    return [
        Stream(_damage(pictures, random, severity), truth, [planes[0] for planes in excerpt]) for _ in range(damages)
    ]
