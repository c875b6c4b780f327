"""Small pictures through every link preset, and through bit error rates up to 1e-2."""

import heapq
import itertools
import os

from receiver.pipeline.offline import Pipeline
from receiver.settings import PipelineSettings
from sender.link.channel import Channel
from sender.link.profiles import PROFILES
from sender.link.settings import LinkSettings
from tests.support import rtp
from tests.support.rtp import GOP, STEP
from tools.soak import processes
from wire.datagram import Datagram, word_sum
from wire.packetizer import Packetizer

LINKS = {**PROFILES, **{f"BER {ber:.0e}": LinkSettings(ber=ber) for ber in (1e-5, 1e-4, 1e-3, 1e-2)}}
MAX_GROWTH = 8.0  # MB, in the last three quarters of a run


class Run:
    """The first and last groups of pictures go round the link, so that the number of frames is certain."""

    def __init__(self, link, pictures, seed, tagged):
        self.sent = -(-pictures // GOP) * GOP
        self.frames = self.checked = self.misplaced = 0
        self.memory = []
        self._source = rtp.clip("slices", 4 * GOP, (64, 48))
        self._channel = Channel(link, seed)
        self._packetizer = Packetizer(tagged=tagged, ssrc=rtp.SSRC, seq=seed)
        self._exact = set()  # pictures that came intact, as did all since their keyframe

    def datagrams(self):
        on_the_way = []
        order = itertools.count()
        is_intact = True
        for index in range(self.sent):
            now = index / 30
            spared = not GOP <= index < self.sent - GOP
            is_intact |= index % GOP == 0
            for packet in self._packetizer.packets(self._source.pictures[index % (4 * GOP)], STEP * index):
                if spared:
                    deliveries = [(max([now, *(each[0] for each in on_the_way)]), packet)]
                else:
                    deliveries = [each[:2] for each in self._channel.send(packet, now)]
                is_intact &= bool(deliveries) and deliveries[0][1] == packet
                for arrival, payload in deliveries:
                    heapq.heappush(on_the_way, (arrival, next(order), Datagram(payload, arrival, word_sum(packet))))
            if is_intact:
                self._exact.add(index)
            while on_the_way and (on_the_way[0][0] <= now or index == self.sent - 1):
                yield heapq.heappop(on_the_way)[2]

    def on_frame(self, frame):
        self.frames += 1
        index, off_grid = divmod(frame.rtp_timestamp or 0, STEP)
        if index in self._exact and not off_grid and frame.state == "intact":
            self._exact.remove(index)
            pixels = b"".join(plane.tobytes() for plane in frame.planes)
            assert pixels == self._source.frames[index % (4 * GOP)], f"picture {index} is not exact"
            self.checked += 1
            self.misplaced += frame.index != index
        if self.frames in (self.sent // 4, self.sent - GOP):
            self.memory.append(sum(map(processes.megabytes, [os.getpid(), *processes.workers()])))

    def play(self):
        with Pipeline(PipelineSettings(), self.on_frame) as pipeline:
            for datagram in self.datagrams():
                pipeline.push(datagram)
            pipeline.finish()
        assert not any(pipeline.stats.worker_restarts.values())
        assert not self._exact, f"pictures that came intact were not shown so: {sorted(self._exact)[:20]}"
        return self


def run(pictures, seed):
    figures = {}
    for number, (name, link) in enumerate(LINKS.items()):
        done = Run(link, pictures // len(LINKS), seed + number, tagged=(seed + number) % 2 == 0).play()
        growth = done.memory[-1] - done.memory[0]
        figures[name] = f"{done.frames} frames of {done.sent}, {done.checked} exact, memory {growth:+.1f} MB"
        assert done.frames == done.sent and not done.misplaced and growth < MAX_GROWTH, (name, figures[name])
    return figures
