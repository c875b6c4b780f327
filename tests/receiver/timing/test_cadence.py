from fractions import Fraction

import pytest

from receiver.codecs.coded import CodedPicture
from receiver.timing.cadence import Cadence


def placed(timestamps, arrivals=None, lost=0):
    """`lost` packets come before the last picture."""
    cadence = Cadence()
    for at, timestamp in enumerate(timestamps, 1):
        arrival = arrivals[at - 1] if arrivals else timestamp / 90_000
        picture = CodedPicture(timestamp, arrival, lost * (at == len(timestamps)), pps_id=0)
        place = picture.place = cadence.place(picture, True)
    return cadence, place.by_clock - len(timestamps) + 1


@pytest.mark.parametrize("rate", [Fraction(30_000, 1001), Fraction(25), Fraction(1), Fraction(240)])
def test_the_rate_is_learnt(rate):
    assert placed([int(at * 90_000 / rate) for at in range(20)])[0].rate == rate


STEADY, TIMES = [3000 * at for at in range(20)], [at / 30 for at in range(20)]


@pytest.mark.parametrize(
    "arrival, lost_packets, lost_pictures",
    [(29 / 30, 50, 9), (29 / 30, 4, 4), (29 / 30, 0, 0), (20 / 30, 50, 0)],
    ids=["an outage", "no more than packets", "a pause", "a jump of the clock"],
)
def test_a_step_of_ten_pictures(arrival, lost_packets, lost_pictures):
    assert placed([*STEADY, 3000 * 29], [*TIMES, arrival], lost_packets)[1] == lost_pictures


def test_a_capture_whose_times_are_not_real_still_counts_by_the_clock():
    assert placed([*STEADY, 3000 * 29], [1e-6 * at for at in range(21)], 50)[1] == 9
