"""A live stream whose worker is slow, in simulated time."""

import math
import re
import select

import pytest

from receiver.pipeline import shedding
from receiver.pipeline.core import Core
from receiver.sandbox.supervisor import Pace, Supervisor
from receiver.settings import PipelineSettings
from receiver.stats import Stats
from tests.support import rtp
from tests.support.reporting import SETUP, live_diagnosis

COUNT = 12 * rtp.GOP + 1


def run(slowness, stats=None):
    """The worker gets through one picture for every `slowness` that come."""
    source, stats, played = rtp.clip("slices", COUNT, (64, 48)), stats or Stats(), rtp.Played()

    def on_frame(frame):
        played.add(frame)
        if stats.journal:
            stats.journal.note_frame(frame)

    core = Core(PipelineSettings(), on_frame, stats, live=True)
    supervisor = Supervisor(PipelineSettings(), stats, core.tasks, Pace(window=1, patience=1e9, is_live=True))
    order, waits, credit = [], [], 1.0

    def work(now):
        held, out = list(core.tasks.waiting)[1:], supervisor.backlog
        for _ in held:
            core.tasks.waiting.pop()
        supervisor.feed(now)
        while supervisor.backlog and out:
            select.select([supervisor.connection.descriptor], [], [], 60)
            supervisor.collect(now)
        core.tasks.waiting.extend(held)

    packets = [p.but(flips=(110,) * (p.marker and p.picture % rtp.GOP > 0)) for p in rtp.send(source)]
    try:
        for datagram in rtp.datagrams(packets):
            now, known = datagram.arrival, len(core.tasks.waiting)
            core.push_all([datagram], now)
            credit += (len(core.tasks.waiting) - known) / slowness
            core.shed(now)
            order += [work for work, count in stats.shed.items() if count and work not in order]
            waits += [now - task.submitted for task in core.tasks.waiting]
            while credit >= 1 and core.tasks.waiting:
                work(now)
                credit -= 1
        core.advance(math.inf, now)
        while supervisor.backlog:
            work(now)
        core.flush()
    finally:
        supervisor.close()
    assert sum(stats.frames.values()) == len(played.frames) + stats.shed["frames"] == COUNT
    return order, max(waits)


def test_nothing_is_shed_by_a_stream_that_keeps_up():
    assert run(slowness=1)[0] == []


@pytest.mark.parametrize("slowness", [2, 10])
def test_work_is_shed_in_order_and_delay_stays_bounded(slowness):
    order, longest_wait = run(slowness)
    assert order == ["repair", "concealment", "frames", "pictures"] and longest_wait <= shedding.MAX_WAIT


def test_a_report_tells_of_it():
    stats, diagnosis = live_diagnosis()
    run(slowness=3, stats=stats)
    fields = diagnosis.finish(SETUP).fields
    overloads = [each for each in fields["incidents"] if each["kind"] == "overload"]
    shed = [re.search(r"decoding of (\d+)", each["description"]) for each in overloads]
    assert sum(int(each[1]) for each in shed if each) == stats.shed["pictures"] > 0
    assert overloads[0]["frames"]["damaged"] and "overload" in [each["topic"] for each in fields["advice"]]
    assert not [each for each in fields["incidents"] if each["cause"] == "bitstream"]


def test_what_waits_is_bounded_in_number(monkeypatch):
    monkeypatch.setattr(shedding, "MAX_WAITING_PICTURES", 2)
    order, longest_wait = run(slowness=10)
    assert "pictures" in order and longest_wait < shedding.CHEAP_CONCEALMENT
