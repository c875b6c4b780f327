"""A short run of each part of `make soak`. Each part fails by raising."""

import pytest

from tests.support.patient import PATIENT_RTPMEND
from tools.soak import daemon, faults, fuzz, limits, links, pictures


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_parsers_read_or_refuse_mutated_input(target):
    fuzz.fuzz(target, 3000, seed=1)


def test_damaged_pictures_raise_nothing_in_the_worker():
    counts = pictures.run(24, seed=1)
    assert counts["frames"]["concealed"] > 50 and counts["decoded again"] > 50


@pytest.mark.parametrize("name", links.LINKS)
def test_links(name):
    done = links.Run(links.LINKS[name], 240, seed=1, tagged=len(name) % 2).play()
    assert (done.frames, done.misplaced) == (240, 0) and done.checked >= 24


def test_each_fault_of_a_worker_is_survived(patient):
    assert faults.run(len(faults.FAULTS), seed=1).keys() >= {fault.__name__ for fault in faults.FAULTS}


def test_the_daemon_leaks_nothing():
    assert "all 3 processes gone" in daemon.run(1, seed=1, command=PATIENT_RTPMEND)["kill -9"]


@pytest.mark.parametrize("case", limits.CASES)
def test_limits(case):
    assert limits.CASES[case] in limits.attempt(case)[0]
