"""One live stream's worker is made to fail, again and again, while a second stream runs beside it."""

import asyncio
import collections
import itertools
import os
import random
import resource
import signal
import statistics
import time

from receiver.pipeline import live
from receiver.pipeline.live import LiveStream
from receiver.settings import PipelineSettings
from tests.support import rtp
from tools.soak import processes
from wire.datagram import Datagram
from wire.packetizer import Packetizer

PATIENCE = 60.0
WATCHDOG_SECONDS = live.PATIENCE_SECONDS  # as it is before a test lifts it


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.002)
    return result


class Feed:
    """A live stream that gets 30 pictures a second, of a clip in a loop."""

    def __init__(self, keyint=rtp.GOP):
        self.source = rtp.clip("slices", keyint, x264=f"keyint={keyint}")
        self.stream = LiveStream(PipelineSettings(), self._on_frame)
        self.sent = self.inexact = 0
        self.frames = []  # times
        self.detections = []  # times
        self.pictures = collections.deque()
        self.supervisor = self.stream._supervisor
        self._unwatch, self.supervisor.on_replace = self.supervisor.on_replace, self._on_replace

    def _on_replace(self):
        self.detections.append(time.monotonic())
        self.supervisor._patience = live.PATIENCE_SECONDS
        self._unwatch()

    def _on_frame(self, frame):
        self.frames.append(time.monotonic())
        self.inexact += b"".join(plane.tobytes() for plane in frame.planes) not in self.source.frames

    async def _send(self):
        packetizer = Packetizer()
        start = time.monotonic()
        for index in itertools.count():
            await asyncio.sleep(start + index / 30 - time.monotonic())
            self.pictures.extend(() if self.pictures else self.source.pictures)
            for packet in packetizer.packets(self.pictures.popleft(), rtp.STEP * index):
                self.stream.push(Datagram(packet, time.monotonic()))
            self.sent += 1

    async def __aenter__(self):
        await self.stream.start()
        self._sending = asyncio.create_task(self._send())
        await until(lambda: self.frames)
        return self

    async def __aexit__(self, *_):
        self._sending.cancel()
        await self.stream.close()

    async def recovery(self, fault, pid, chance):
        """Seconds from the detection of the fault to the next frame."""
        before = len(self.detections)
        fault(self, pid, chance)
        await until(lambda: len(self.detections) > before and self.frames[-1] > self.detections[before])
        return next(each for each in self.frames if each > self.detections[before]) - self.detections[before]


def _larger():
    return rtp.clip("slices", 4, (1920, 1088), "qp=45")


def killed(feed, pid, chance):
    os.kill(pid, chance.choice((signal.SIGKILL, signal.SIGSEGV, signal.SIGABRT)))


def stopped(feed, pid, chance):
    feed.supervisor._patience = WATCHDOG_SECONDS
    os.kill(pid, signal.SIGSTOP)


def out_of_memory(feed, pid, chance):
    """It may map no more, and then gets larger pictures than it has had."""
    resource.prlimit(pid, resource.RLIMIT_DATA, (1, 1))
    feed.pictures = collections.deque(_larger().pictures)


def talking_nonsense(feed, pid, chance):
    feed.supervisor.connection._received += chance.randbytes(chance.randint(1, 300))


FAULTS = (killed, stopped, out_of_memory, talking_nonsense)


async def _run(count, seed):
    chance = random.Random(seed)
    times = collections.defaultdict(list)
    _larger()  # encoded now, not while streams are being timed
    async with Feed() as bystander:
        others = processes.workers()
        async with Feed() as victim:
            for fault in itertools.islice(itertools.cycle(FAULTS), count):
                await until(lambda: len(victim.pictures) < rtp.GOP - 1 and not victim.stream.wants_keyframe)
                await asyncio.sleep(chance.uniform(0, 0.1))
                (pid,) = await until(lambda: len(new := processes.workers() - others) == 1 and new)
                times[fault.__name__].append(await victim.recovery(fault, pid, chance))
    return times, victim, bystander


def run(count, seed):
    times, victim, bystander = asyncio.run(_run(count, seed))
    assert not bystander.detections and not bystander.inexact
    assert bystander.stream.stats.frames["intact"] == bystander.sent
    shown = sum(victim.stream.stats.frames.values())
    assert shown == victim.sent, f"{shown} frames of {victim.sent}"
    pause = max(later - earlier for earlier, later in itertools.pairwise(bystander.frames))
    figures = {
        name: f"{len(each)} times, back in {1000 * statistics.median(each):.0f} ms, at worst {1000 * max(each):.0f}"
        for name, each in times.items()
    }
    return figures | {
        "its stream": f"{shown} frames of {victim.sent}",
        "the other stream": f"{bystander.sent} frames, all exact, at most {1000 * pause:.0f} ms apart",
    }
