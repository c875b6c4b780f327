import pytest

from receiver.frame import FrameState
from receiver.recent import STEP_SECONDS, WINDOW_SECONDS, RecentStats
from receiver.stats import SHED_WORK, Stats


def run(stats, recent, start, seconds, lost=0):
    """100 packets and 30 frames a second."""
    for second in range(start + 1, start + seconds + 1):
        stats.packets["intact"] += 100 - lost
        stats.packets["lost"] += lost
        stats.frames[FrameState.INTACT] += 30
        stats.received_bytes += 125_000
        seen = recent.update(second)
    return seen


def test_a_long_clean_past_does_not_hide_loss_and_old_loss_is_forgotten():
    stats = Stats()
    recent = RecentStats(stats, 0)
    clean = run(stats, recent, 0, 1000)
    assert (clean.seconds, clean.loss, clean.bitrate, clean.frame_rate, clean.faults) == (5, 0, 1e6, 30, [])
    assert run(stats, recent, 1000, 5, lost=40).faults == ["40% of packets are lost or late"]
    assert run(stats, recent, 1005, 4).loss == pytest.approx(0.08)
    assert run(stats, recent, 1009, 1).faults == []


def test_silence_has_no_share_of_loss():
    stats = Stats()
    recent = RecentStats(stats, 0)
    assert recent.update(0).bitrate == 0
    run(stats, recent, 0, 3, lost=40)
    silent = recent.update(3 + WINDOW_SECONDS)
    assert (silent.loss, silent.damaged, silent.concealed, silent.bitrate, silent.faults) == (None, None, None, 0, [])


@pytest.mark.parametrize("fate", ["lost", "late"])
def test_a_missing_packet_counts_at_once_and_only_once(fate):
    stats = Stats()
    recent = RecentStats(stats, 0)
    stats.packets["intact"] = 90
    stats.packets["duplicate"] = stats.packets["invalid"] = 500
    stats.awaited_packets = 10
    assert recent.update(1).loss == 0.1
    stats.awaited_packets = 0
    stats.packets[fate] = 10
    assert recent.update(2).loss == 0.1


def test_damage_concealment_and_shedding_are_faults_but_repair_is_none():
    stats = Stats()
    recent = RecentStats(stats, 0)
    stats.packets["repaired"] = 98
    stats.frames[FrameState.REPAIRED] = 9
    assert recent.update(1).faults == []
    stats.frames[FrameState.CONCEALED] = 1
    assert recent.update(2).faults == ["10% of frames are concealed, lost or frozen"]
    stats.packets["damaged"] = 2
    stats.shed["frames"] = stats.shed["repair"] = 1
    assert recent.update(3).faults == ["the receiver is overloaded, and sheds frames", "2.0% of packets are damaged"]


@pytest.mark.parametrize("work", SHED_WORK)
def test_any_shed_work_is_a_fault(work):
    stats = Stats()
    recent = RecentStats(stats, 0)
    stats.shed[work] = 1
    assert "overloaded" in recent.update(1).faults[0]


def test_damage_that_outlasts_its_loss_is_a_fault():
    stats = Stats()
    stats.damage = 500.0
    recent = RecentStats(stats, 0)
    assert run(stats, recent, 0, 1).frame_damage == 0
    stats.damage += 24
    assert run(stats, recent, 1, 1).faults == ["the picture shows damage, estimated at 0.40 of 1"]


def test_it_keeps_few_samples_however_often_it_is_asked():
    recent = RecentStats(Stats(), 0)
    for step in range(2000):
        seen = recent.update(step / 100)
    assert len(recent._samples) <= WINDOW_SECONDS / STEP_SECONDS + 2
    assert WINDOW_SECONDS <= seen.seconds <= WINDOW_SECONDS + 2 * STEP_SECONDS
