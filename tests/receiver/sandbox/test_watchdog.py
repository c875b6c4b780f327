"""The watchdog's verdicts: in simulated time, and on real processes."""

import contextlib
import os
import select
import signal

import pytest

from receiver.pipeline.offline import Pipeline
from receiver.sandbox import watchdog
from receiver.sandbox.connection import Connection
from receiver.sandbox.memory import FrameMemory
from receiver.sandbox.watchdog import Activity, Watchdog, read_activity
from receiver.settings import PipelineSettings
from tests.support import rtp
from tests.support.waiting import PATIENCE, wait_for
from tools.soak import processes

ALLOWANCE = 1.0


def hangs_at(activity, lateness=0.0):
    """When the verdict falls on a worker whose activity is this function of time; None if not in ten minutes."""
    now = 0.0
    dog = Watchdog(now, lambda pid: activity(now))
    while now < 600:
        now = dog.next_look(ALLOWANCE) + lateness
        if dog.has_hung(1, now, ALLOWANCE):
            return now
    return None


@pytest.mark.parametrize(
    ("activity", "verdict"),
    [
        pytest.param(lambda now: Activity("T", 7.0), 1.0, id="stopped"),
        pytest.param(lambda now: Activity("S", 7.0), 1.0, id="asleep"),
        pytest.param(lambda now: Activity("R", 7.0 + now), 1.25, id="spinning"),
        pytest.param(lambda now: Activity("R", 7.0 + now / 64), 64.25, id="spinning on a busy machine"),
        pytest.param(lambda now: Activity("S", now / 2), 2.25, id="spinning with naps"),
        pytest.param(lambda now: Activity("R", 7.0), None, id="starved"),
        pytest.param(lambda now: Activity("D", 7.0), watchdog.MAX_HELD_SECONDS, id="held by the kernel"),
        pytest.param(lambda now: None, watchdog.BLIND_ALLOWANCES, id="no /proc"),
    ],
)
def test_a_hang_is_judged_by_progress(activity, verdict):
    assert hangs_at(activity) == verdict


def test_a_pause_of_the_whole_machine_counts_as_one_look():
    assert hangs_at(lambda now: Activity("T", 7.0), lateness=30) > 30 * watchdog.LOOKS_PER_ALLOWANCE


def test_a_worker_may_sleep_while_its_job_is_still_being_sent():
    dog = Watchdog(0.0, lambda pid: Activity("S", 7.0))
    for now in range(1, 20):
        assert not dog.has_hung(1, now, ALLOWANCE)
        dog.excuse_waiting()


def test_the_kernel_names_the_worker_and_shows_its_state():
    with contextlib.closing(FrameMemory.create(4096)) as memory, contextlib.closing(Connection(memory)) as connection:
        select.select([connection.descriptor], [], [], PATIENCE)
        connection.read()
        assert connection.pid in processes.workers()
        wait_for(lambda: read_activity(connection.pid).state == "S")
        os.kill(connection.pid, signal.SIGSTOP)
        wait_for(lambda: read_activity(connection.pid).state == "T")
    assert read_activity(os.getpid()).cpu_seconds == pytest.approx(sum(os.times()[:2]), abs=0.1)
    wait_for(lambda: read_activity(connection.pid) is None)


@pytest.mark.parametrize(("state", "restarts"), [("R", 0), ("S", 1)])
def test_a_silent_worker_is_replaced_unless_it_is_starved(monkeypatch, state, restarts):
    monkeypatch.setattr("receiver.sandbox.supervisor.Watchdog", lambda now: Watchdog(now, lambda _: Activity(state, 0)))
    with Pipeline(PipelineSettings(), lambda frame: None) as pipeline:
        supervisor = pipeline._supervisor
        while not supervisor.ready:
            select.select([supervisor.connection.descriptor], [], [], PATIENCE)
            supervisor.collect(0.0)
        silent = supervisor.connection
        silent.read = list
        for nals in rtp.clip().pictures[:2]:
            for nal in nals:
                pipeline.push_nal(nal)
        supervisor.feed(0.0)
        for _ in range(100):
            if supervisor.connection is silent:
                supervisor.collect(supervisor.deadline)
        assert pipeline.stats.worker_restarts["hung"] == restarts
