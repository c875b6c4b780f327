"""Damaged streams through the worker's whole path, in this process, where an exception cannot hide in a restart."""

import collections
import os
import random
import traceback
from unittest import mock

import av

from receiver.pipeline.offline import Pipeline
from receiver.sandbox.messages import Effort, Reply, Status
from receiver.settings import Conceal, PipelineSettings, Repair
from receiver.worker.rewinder import Rewinder
from sender.encoder import Encoder, EncoderSettings
from tests.support import h265, rtp, video
from tools.soak.fuzz import mutated
from wire.errors import InputError

SIZE = (96, 64)
PICTURES = 16


class InProcess:
    """Stands in for the connection to a worker."""

    wants_to_write = False
    pid = None

    def __init__(self, memory, plugin):
        from receiver.worker.serve import DECODERS  # loads the kernels

        self.descriptor = os.open(os.devnull, os.O_RDONLY)  # always readable
        self._decoders = {codec: Rewinder(new(memory)) for codec, new in DECODERS.items()}
        self._replies = [Reply(0, Status.READY, protections=7)]

    def queue(self, jobs):
        for job in jobs:
            effort = Effort(job.number % 3) if job.number % 5 == 0 else job.effort
            self._replies.append(Reply.decode(self._decoders[job.codec].run(job._replace(effort=effort)).encode()))

    def read(self):
        replies, self._replies = self._replies, []
        return replies

    def close(self):
        os.close(self.descriptor)


def _with_slice_groups(kind):
    encoder = Encoder(EncoderSettings(slice_groups=kind, slice_size=0, qp=28, keyint=8), *SIZE, 30)
    images = (av.VideoFrame.from_ndarray(each, format="yuv420p") for each in video.moving_clip(PICTURES, *SIZE))
    return rtp.Clip([list(encoder.encode(image).nals) for image in images], list(range(PICTURES)), [])


def _clips():
    clips = [rtp.clip(kind, PICTURES, SIZE) for kind in rtp.KINDS]
    others = ("b", "cabac=0:weightb=1:direct=temporal"), ("slices", "weightp=2:ref=4")
    clips += [rtp.clip(kind, PICTURES, (80, 50), options) for kind, options in others]
    return clips + [_with_slice_groups(kind) for kind in ("dispersed", "interleaved")]


def _h265_clips():
    clips = [h265.clip(kind, PICTURES, SIZE) for kind in h265.KINDS]
    clips.append(h265.clip("slices", PICTURES, (88, 72), "ctu=32:sao=1:tskip=1", "yuv420p10le"))
    clips.append(h265.clip("pyramid", PICTURES, (136, 72), "ctu=64:weightb=1:amp=1:rect=1", "yuv422p"))
    return [*clips, h265.clip("one slice", PICTURES, SIZE, "intra-refresh=1", "gray")]


def _stream(clips, fitting, chance):
    """One clip after another. In some runs nothing tells of the damage, so parameter sets change too."""
    first, second = chance.choices(clips, k=2)
    packets = rtp.send(first + second, fitting(chance.choice((40, 200, 1200))))
    tagged = chance.random() < 0.3
    flagged = chance.random() < 0.1
    packets = [packet.but(tagged=tagged) for packet in packets[chance.choice((0, 0, 7)) :]]
    if chance.random() < 0.25:
        edits = (mutated(each.payload, chance, 12) if chance.random() < 0.15 else each.payload for each in packets)
        packets = [packet.but(payload=payload) for packet, payload in zip(packets, edits, strict=True)]
    if flagged:
        marks = (bytes([byte | 0x80 * (chance.random() < 0.2) for byte in each.payload[:1]]) for each in packets)
        packets = [each.but(payload=mark + each.payload[1:]) for each, mark in zip(packets, marks, strict=True)]
    ber = chance.choice((0, 1e-4, 1e-3, 1e-2))
    burst = chance.choice((1, 1, 40))
    loss = chance.choice((0, 0.05, 0.4))
    arriving = rtp.damaged(packets, chance.getrandbits(32), ber, burst, loss)
    if chance.random() < 0.5:
        arriving = _with_late_packets(arriving, packets, chance)
    return rtp.datagrams(arriving, chance.random() < 0.7)


def _with_late_packets(arriving, sent, chance):
    """Most of those that were lost or damaged come again, and some of those with other bytes in them."""
    intact = {each.seq for each in arriving if not each.flips}
    late = []
    for each in sent:
        if each.seq not in intact and chance.random() < 0.8:
            payload = mutated(each.payload, chance, 12) if chance.random() < 0.15 else each.payload
            late.append(each.but(picture=each.picture + chance.randint(1, 12), payload=payload))
    return sorted(arriving + late, key=lambda each: each.picture)


def play(clips, fitting, seed):
    """Returns the stream's counts."""
    chance = random.Random(seed)
    conceal = chance.choice([*Conceal, *[Conceal.AUTO] * 4])
    repair = chance.choice(list(Repair))
    sets = tuple(clips[0].pictures[0][: 3 if fitting is h265.fitting else 2]) * (chance.random() < 0.2)
    settings = PipelineSettings(conceal=conceal, repair=repair, parameter_sets=sets)
    with (
        mock.patch("receiver.sandbox.supervisor.Connection", InProcess),
        Pipeline(settings, lambda _: None) as pipeline,
    ):
        try:
            for datagram in _stream(clips, fitting, chance):
                pipeline.push(datagram)
            pipeline.finish()
        except InputError as error:  # a refusal of the stream, unless it comes from inside the worker
            if any(frame.f_code is InProcess.queue.__code__ for frame, _ in traceback.walk_tb(error.__traceback__)):
                raise
    return pipeline.stats


def run(streams, seed):
    codecs = [(_clips(), rtp.fitting), (_h265_clips(), h265.fitting)]
    frames = collections.Counter()
    redecoded = 0
    for index in range(streams):
        try:
            stats = play(*codecs[index % 2], f"{seed} {index}")
        except Exception as error:
            error.add_note(f"in stream {index} of seed {seed}")
            raise
        frames.update({str(state): count for state, count in stats.frames.items()})
        redecoded += stats.redecoded_pictures
    return {"streams": streams, "frames": dict(frames), "decoded again": redecoded}
