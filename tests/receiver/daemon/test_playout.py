"""`--playout`, in simulated time."""

import asyncio
import math
import random
from dataclasses import replace

import numpy as np
import pytest

from receiver.daemon import config, playout_buffer
from receiver.daemon.pacer import Pacer
from receiver.daemon.playout_buffer import PlayoutBuffer
from tests.support.frames import make_frame
from wire.errors import InputError

DELAY = 0.2
STEP = 1 / 30
FRAME = make_frame(width=64, height=48)


def play(arrivals, times=None, buffer=None):
    """When each frame leaves. A frame cannot arrive before the one ahead of it."""
    buffer, left = PlayoutBuffer(DELAY) if buffer is None else buffer, []

    def take(now):
        left.extend((frame.index, now) for frame in buffer.take_due(now))

    for index, now in enumerate(np.maximum.accumulate(arrivals).tolist()):
        while buffer.deadline <= now:
            take(buffer.deadline)
        buffer.add(replace(FRAME, index=index, time=index * STEP if times is None else times[index]), now)
        take(now)
    while buffer:
        take(buffer.deadline)
    assert [index for index, _ in left] == list(range(len(arrivals)))
    return np.array([now for _, now in left])


def sent(seconds, speed=1.0):
    return 1000 + np.arange(round(seconds / STEP)) * STEP / speed


def jittered(times):
    """Most frames are a little late, and one in thirty waits 100 ms at a gap."""
    chance = random.Random(1)
    return times + np.array([chance.uniform(0, 0.03) + (0.1 if chance.random() < STEP else 0) for _ in times])


def is_even(left, step=STEP):
    return np.abs(np.diff(left) - step).max() < 0.0011


def test_jitter_and_waits_at_gaps_are_taken_out():
    left = play(jittered(sent(30)))
    assert is_even(left) and not is_even(jittered(sent(30)))
    assert (left - sent(30))[300:] == pytest.approx(DELAY, abs=0.003)


def test_a_variable_rate_is_kept():
    times = np.cumsum([STEP, STEP, 2.0, 0.01] * 20)
    assert play(1000 + times, times) == pytest.approx(1000 + times + DELAY)


@pytest.mark.parametrize("speed", [0.998, 1.002])
def test_the_delay_stays_while_the_senders_clock_drifts(speed):
    left = play(jittered(sent(300, speed)))  # 0.6 s in all
    assert is_even(left)
    assert (left - sent(300, speed))[300:] == pytest.approx(DELAY, abs=0.02)


@pytest.mark.parametrize("backlog", [0.15, 3.0])
def test_a_late_first_frame_adds_no_lasting_delay(backlog):
    left = play(np.maximum(sent(30), 1000 + backlog))
    assert (left - sent(30))[-60:] == pytest.approx(DELAY, abs=0.003)


@pytest.mark.parametrize("length", [0.4, 20.0])
def test_the_frames_of_an_outage_leave_at_once_and_the_next_are_on_time(length):
    times, buffer = sent(40), PlayoutBuffer(DELAY)
    arrivals = np.where(times < 1005, times, np.maximum(times, 1005 + length))
    assert play(arrivals, buffer=buffer) == pytest.approx(np.maximum(times + DELAY, arrivals), abs=0.002)
    assert buffer.late_frames == pytest.approx((length - DELAY) / STEP, abs=1)


@pytest.mark.parametrize(("pause", "settling"), [(0.1, 18), (0.19, 18), (3.0, 1)])
def test_the_delay_is_found_again_after_a_restart(pause, settling):
    """A frame's time goes on from the last one's, however long the sender was away."""
    times = np.where(sent(30) < 1005, sent(30), sent(30) + pause)
    left, settled = play(jittered(times)), round((5 + settling) / STEP)
    assert is_even(left[settled:])
    assert (left - times)[settled:] == pytest.approx(DELAY, abs=0.01)


def test_a_jump_of_the_frames_times_holds_nothing_back():
    times = np.arange(300) * STEP
    times[100:] += 3600
    assert play(sent(10), times) == pytest.approx(sent(10) + DELAY)


@pytest.mark.parametrize(("bound", "value"), [("MAX_HELD_FRAMES", 3), ("MAX_HELD_BYTES", 3 * 64 * 48 * 3 // 2)])
def test_a_full_buffer_lets_the_oldest_leave_early(monkeypatch, bound, value):
    monkeypatch.setattr(playout_buffer, bound, value)
    buffer = PlayoutBuffer(DELAY)
    assert (play(sent(1), buffer=buffer) - sent(1))[:-3] == pytest.approx(3 * STEP)
    assert (buffer.early_frames, buffer.deadline) == (27, math.inf)


def test_the_pacer_keeps_its_own_copy_and_the_order_when_it_is_switched_off():
    written = []

    async def run():
        pacer, lent = Pacer(0.05, written.append), FRAME.detached()
        pacer.write(lent)
        lent.planes[0][:] = 0
        pacer.buffer.delay = 0
        pacer.write(replace(FRAME, index=1, time=0.01))
        await pacer.drain()
        pacer.write(FRAME)

    asyncio.run(run())
    assert [frame.index for frame in written] == [0, 1, 0] and written[2] is FRAME
    assert np.array_equal(written[0].planes[0], FRAME.planes[0])


def test_the_setting():
    def playout(**variables):
        return config.load({"input": "udp://:5004"}, variables).streams["default"].playout

    assert [playout(), playout(RTPMEND_PLAYOUT="off"), playout(RTPMEND_PLAYOUT="250")] == [0, 0, 0.25]
    with pytest.raises(InputError, match="RTPMEND_PLAYOUT must be at most 5s"):
        playout(RTPMEND_PLAYOUT="1m")
