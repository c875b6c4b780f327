"""A time in which no worker will start."""

import asyncio
import contextlib
import errno
import logging
import os
import signal
import socket

import pytest

from receiver.pipeline import shedding
from receiver.pipeline.live import LiveStream
from receiver.sandbox import supervisor
from receiver.sandbox.spawner import Spawner, prestart
from receiver.settings import PipelineSettings
from tests.support import rtp
from tests.support.web import serving
from tools.soak import processes
from tools.soak.faults import Feed, until


def fork_fails(spawner, memory, has_plugin):
    """What the daemon sees when the fork server is out of processes or memory."""
    ours, theirs = socket.socketpair()
    theirs.close()
    return 0, ours


def out_of_descriptors(spawner, memory, has_plugin):
    raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch, patient):
    monkeypatch.setattr(supervisor, "FIRST_PAUSE_SECONDS", 0.005)
    monkeypatch.setattr(supervisor, "MAX_PAUSE_SECONDS", 0.04)


def kill_workers():
    for pid in processes.workers():
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


@pytest.mark.parametrize("fault", [fork_fails, out_of_descriptors])
def test_a_live_stream_keeps_trying_and_comes_back(monkeypatch, caplog, fault):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(shedding, "MAX_WAITING_PICTURES", 4)

    def pauses():
        return [record.args[1] for record in caplog.records if record.msg.startswith("no worker will start")]

    async def run():
        async with Feed() as feed:
            stats = feed.stream.stats
            with monkeypatch.context() as during:
                during.setattr(Spawner, "spawn", fault)
                kill_workers()
                await until(lambda: len(pauses()) > 2 * supervisor.MAX_FAILED_STARTS and stats.shed["pictures"])
                assert stats.worker_failing and not stats.worker_up and stats.backlog <= 4 + 2
            shown = len(feed.frames)
            await until(lambda: len(feed.frames) > shown)
            assert stats.worker_up and not stats.worker_failing

    asyncio.run(run())
    assert pauses()[:5] == [0.005, 0.01, 0.02, 0.04, 0.04]
    assert "a worker is running again" in caplog.text


def test_a_replacement_that_does_not_come_is_reported_and_waited_for(monkeypatch):
    monkeypatch.setattr(supervisor, "SLOW_START_SECONDS", 0.05)

    async def run():
        async with Feed() as feed:
            prestart().process.send_signal(signal.SIGSTOP)
            try:
                kill_workers()
                await until(lambda: feed.stream.stats.worker_failing)
            finally:
                prestart().process.send_signal(signal.SIGCONT)
            await until(lambda: feed.stream.stats.worker_up)
            assert sum(feed.stream.stats.worker_restarts.values()) == 1

    asyncio.run(run())


@pytest.mark.parametrize("fault", [fork_fails, out_of_descriptors])
def test_a_file_and_a_first_start_end_with_an_error(monkeypatch, fault):
    async def start():
        async with contextlib.AsyncExitStack() as stack:
            stream = LiveStream(PipelineSettings(), lambda frame: None)
            stack.push_async_callback(stream.close)
            await stream.start()

    monkeypatch.setattr(Spawner, "spawn", fault)
    with pytest.raises(supervisor.WorkerError, match="will not start"):
        rtp.play(rtp.send(rtp.clip()))
    with pytest.raises(supervisor.WorkerError, match="will not start"):
        asyncio.run(start())


def test_readiness_and_the_metrics_show_it():
    with serving() as served:
        stats, _ = served.add()
        served.server.ready = True

        def shown():
            metrics = served.metric("rtpmend_ready"), served.metric("rtpmend_worker_up")
            return served.get("/healthz").status, served.get("/readyz").status, *metrics

        stats.worker_failing = True
        assert shown() == (200, 503, 0, 0)
        stats.worker_failing = False
        stats.worker_up = True
        assert shown() == (200, 200, 1, 1)
