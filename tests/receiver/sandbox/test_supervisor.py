import contextlib
import os
import signal

import numpy as np
import pytest

from receiver.pipeline.offline import Pipeline, work_down_to
from receiver.sandbox.connection import Connection
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.spawner import prestart
from receiver.settings import PipelineSettings
from tests.support import rtp, video
from tests.support.waiting import wait_for
from tools.soak import processes

SOURCE = rtp.clip("slices", 30, x264="keyint=100")


def play(before_picture_15=lambda: None):
    played = rtp.Played()
    with Pipeline(PipelineSettings(), played.add) as pipeline:
        for index, nals in enumerate(SOURCE.pictures):
            if index == 15:
                work_down_to(pipeline._supervisor, 0)
                before_picture_15()
            for nal in nals:
                pipeline.push_nal(nal)
        pipeline.finish()
    return played, {reason: count for reason, count in pipeline.stats.worker_restarts.items() if count}


def psnr(frame, index):
    return video.psnr(np.frombuffer(frame, np.uint8), np.frombuffer(SOURCE.frames[index], np.uint8))


@pytest.mark.parametrize(
    "victims", [processes.workers, lambda: [prestart().process.pid]], ids=["worker", "fork server"]
)
def test_the_stream_survives_a_death_without_a_keyframe(victims):
    def kill():
        family, doomed = wait_for(processes.workers), victims()
        for pid in doomed:
            with contextlib.suppress(ProcessLookupError):  # the last test's worker may just be ending
                os.kill(pid, signal.SIGKILL)
        wait_for(lambda: not any(map(processes.is_alive, {*family, *doomed})))

    played, restarts = play(kill)
    assert restarts == {"died": 1} and len(played.frames) == 30
    assert psnr(played.frames[29], 29) > 35 > psnr(played.frames[13], 29)
    assert played.details[29].inherits_damage and not played.details[13].inherits_damage


def test_a_picture_that_kills_every_worker_is_skipped(monkeypatch):
    queue, fatal = Connection.queue, SOURCE.pictures[20][0]
    poisoned = lambda job: job._replace(sps_id=31) if job.picture.slices[0].data == fatal else job  # noqa: E731
    monkeypatch.setattr(Connection, "queue", lambda self, jobs: queue(self, list(map(poisoned, jobs))))
    played, restarts = play()
    assert restarts == {"died": 3} and len(played.frames) == 30  # once in its batch, twice alone
    assert [frame.index for frame in played.details if frame.state != "intact"] == [20]


@pytest.mark.parametrize("lie", [{"number": 99}, {"status": 0}, {"stand_ins": 9}, {"repaired_packets": 1}], ids=str)
def test_a_reply_that_does_not_fit_its_job_ends_the_worker(monkeypatch, lie):
    read = Connection.read
    altered = lambda reply: reply._replace(**lie) if reply.number == 20 else reply  # noqa: E731
    monkeypatch.setattr(Connection, "read", lambda self: [altered(reply) for reply in read(self)])
    played, restarts = play()
    assert restarts == {"nonsense": 1} and len(played.frames) == 30


def test_a_worker_cannot_make_up_a_flood_of_frames(monkeypatch):
    read = Connection.read
    lying = lambda reply: reply._replace(order=10**6 * reply.number) if reply.number else reply  # noqa: E731
    monkeypatch.setattr(Connection, "read", lambda self: [lying(reply) for reply in read(self)])
    assert len(rtp.play(rtp.send(SOURCE)).frames) == 30


def test_the_shared_memory_cannot_be_shrunk():
    memory = FrameMemory.create(4096)
    with pytest.raises(PermissionError):
        os.ftruncate(memory.descriptor, 0)
    memory.close()
