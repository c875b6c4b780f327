from fractions import Fraction

import pytest

from receiver.codecs.coded import CodedPicture
from receiver.timing.cadence import Cadence


def observed(timestamps, arrivals=None, lost=0):
    """The cadence, and the last interval, in which `lost` packets are missing."""
    cadence = Cadence()
    for at, timestamp in enumerate(timestamps, 1):
        arrival = arrivals[at - 1] if arrivals else timestamp / 90_000
        interval = cadence.observe(CodedPicture(timestamp, arrival, lost * (at == len(timestamps)), pps_id=0))
    return cadence, interval


@pytest.mark.parametrize("rate", [Fraction(30_000, 1001), Fraction(25), Fraction(1), Fraction(240)])
def test_the_rate_is_learnt(rate):
    assert observed([int(at * 90_000 / rate) for at in range(20)])[0].rate == rate


STEADY, TIMES = [3000 * at for at in range(20)], [at / 30 for at in range(20)]


@pytest.mark.parametrize(
    "arrival, lost_packets, missing",
    [(29 / 30, 50, 9), (29 / 30, 0, None), (20 / 30, 50, None)],
    ids=["an outage", "a pause", "a jump of the clock"],
)
def test_a_step_of_ten_pictures(arrival, lost_packets, missing):
    assert observed([*STEADY, 3000 * 29], [*TIMES, arrival], lost_packets)[1].missing == missing


def test_a_capture_whose_times_are_not_real_still_counts_by_the_clock():
    assert observed([*STEADY, 3000 * 29], [1e-6 * at for at in range(21)], 50)[1].missing == 9


def test_the_room_in_a_gap_goes_by_the_fastest_that_the_sender_has_been():
    interval = observed([0, *range(3000, 120_001, 9000), 138_000], lost=9)[1]
    assert (interval.missing, interval.room) == (1, 5)
