"""The watchdog's verdicts, in simulated time."""

import contextlib
import math
import select

import pytest

from receiver.pipeline.core import Core
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp


@pytest.fixture
def silent():
    """A supervisor whose worker has a picture and is not heard from, and its count of restarts."""
    stats = Stats()
    core = Core(PipelineSettings(), lambda frame: None, stats, live=True)
    with contextlib.closing(core.supervisor) as supervisor:
        while not supervisor.ready:
            select.select([supervisor.connection.descriptor], [], [], 60)
            supervisor.collect(0.0)
        for nal in rtp.clip().pictures[0]:
            core.intake.push_nal(nal)
        core.submit(core.intake.advance(math.inf))
        supervisor.connection.read = list
        supervisor.feed(0.0)
        yield supervisor, stats.worker_restarts


def test_a_worker_is_replaced_at_its_deadline(silent):
    supervisor, restarts = silent
    supervisor.collect(supervisor.deadline - 0.01)
    assert restarts["hung"] == 0
    supervisor.collect(supervisor.deadline)
    assert restarts["hung"] == 1


def test_a_pause_of_the_whole_machine_is_excused_once(silent):
    supervisor, restarts = silent
    supervisor.collect(supervisor.deadline + 5)
    assert restarts["hung"] == 0
    supervisor.collect(supervisor.deadline + 5)
    assert restarts["hung"] == 1
