"""How often a repair is exact, and how often the receiver says that a picture is right when it is not.

One packet is damaged in each short group of pictures, so the picture that it belongs to has clean references, and can
be compared with the undamaged one sample by sample.
"""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import replace
from random import Random
from typing import NamedTuple

import numpy as np

from receiver.frame import Frame, FrameState
from receiver.settings import PipelineSettings, Repair
from rtpmend.bench import scores, video
from rtpmend.bench.compare import baseline
from rtpmend.bench.compare.sweeps import Clip
from rtpmend.bench.pool import Pool
from rtpmend.bench.report.files import Results
from rtpmend.bench.video import Coded, Sent
from sender.encoder import EncoderSettings
from wire import rtp
from wire.h264 import nal

GROUP = 4  # pictures from one keyframe to the next
LEAST_FRAMES = 2 * GROUP  # two keyframes in a row must differ in idr_pic_id
BURST_BITS = 16
DAMAGES = ("1 bit", "2 bits", "3 bits", "burst")
PROFILES = {"CAVLC": "baseline", "CABAC": "high"}


class Task(NamedTuple):
    coded: list[Coded]
    repair: Repair
    damage: str
    trials: int
    seed: int


def _flips(damage: str, bits: int, random: Random) -> list[int]:
    if damage != "burst":
        return random.sample(range(bits), DAMAGES.index(damage) + 1)
    first = random.randrange(bits - BURST_BITS + 1)
    last = first + BURST_BITS - 1
    return [first, last, *(bit for bit in range(first + 1, last) if random.getrandbits(1))]


def _damage_one(picture: list[Sent], damage: str, random: Random) -> None:
    """Every bit of its slices' packets is as likely as any other, those of the headers too."""
    kinds = [nal.nal_type(rtp.parse(sent.packet).payload) for sent in picture]
    weights = [
        len(sent.packet) * (kind in (nal.SLICE, nal.IDR, nal.FU_A)) for sent, kind in zip(picture, kinds, strict=True)
    ]
    [at] = random.choices(range(len(picture)), weights)
    packet = picture[at].packet
    errors = sum(1 << bit for bit in _flips(damage, 8 * len(packet), random))
    picture[at] = picture[at]._replace(arrived=(int.from_bytes(packet) ^ errors).to_bytes(len(packet)))


def _count(task: Task) -> Results:
    random = Random(f"{task.seed} {task.damage}")
    truth = baseline.decode(task.coded, len(task.coded))
    # A clean group first and last, so that the receiver knows the stream.
    pictures = video.packetize(video.repeated(task.coded, GROUP * (task.trials + 2)), tagged=task.repair == Repair.CRC)
    targets = [GROUP * group + random.randrange(GROUP) for group in range(1, task.trials + 1)]
    for target in targets:
        _damage_one(pictures[target], task.damage, random)
    waiting = {target * video.TICKS: truth[target % len(truth)] for target in targets}
    exact = []
    wrong = []

    def judge(frame: Frame) -> None:
        right = waiting.pop(frame.rtp_timestamp, None) if frame.rtp_timestamp else None
        if right is None:
            return
        if np.array_equal(video.i420(frame), right):
            exact.append(frame.index)
        elif frame.state in (FrameState.INTACT, FrameState.REPAIRED):
            wrong.append(scores.psnr(frame.planes[0], scores.luma(right)))

    video.play(itertools.chain.from_iterable(pictures), PipelineSettings(repair=task.repair), judge)
    return {
        "trials": task.trials,
        "exact": len(exact),
        "wrong": len(wrong),
        "concealed": task.trials - len(exact) - len(wrong),
        "median_psnr_when_wrong": statistics.median(wrong) if wrong else None,
    }


def measure(name: str, clip: Clip, settings: EncoderSettings, trials: int, seed: int, pool: Pool) -> list[Results]:
    frames = clip.frames[: len(clip.frames) // LEAST_FRAMES * LEAST_FRAMES]
    if not trials or not len(frames):
        return []
    coded = {each: video.encode(frames, replace(settings, profile=PROFILES[each], keyint=GROUP)) for each in PROFILES}
    keys: Sequence[tuple[Repair, str, str]] = list(itertools.product((Repair.CRC, Repair.SEARCH), PROFILES, DAMAGES))
    tasks = [Task(coded[entropy], repair, damage, trials, seed) for repair, entropy, damage in keys]
    return [
        {"repair": repair.value, "entropy_coding": entropy, "damage": damage, **counts}
        for (repair, entropy, damage), counts in zip(keys, pool.map(f"{name}: repairs", _count, tasks), strict=True)
    ]
