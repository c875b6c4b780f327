"""The verdict on a gap, from its evidence alone."""

import pytest

from receiver.codecs.codec import Header
from receiver.timing.losses import Evidence, judge


def verdict(frame_num, gap, keyframe=False, bidirectional=False, allows_gaps=False, **evidence):
    """For a frame_num that counts to 16, from a sender all of whose pictures are references unless it is said."""
    header = Header(
        is_keyframe=keyframe,
        is_entry=keyframe,
        is_reference=True,
        is_bidirectional=bidirectional,
        order=0,
        resets_order=keyframe,
        order_period=64,
        frame_num=frame_num,
        frame_num_gap=gap,
        frame_num_period=16,
        allows_gaps=allows_gaps,
        starts_refresh=False,
        lacks_field=False,
    )
    usual = {"all_references": True, "room": evidence.get("by_clock"), "by_size": evidence.get("by_clock") or 0}
    return judge(Evidence(header=header, **usual | evidence))


COUNTS = {
    "all agree": (verdict(9, 2, packets=8, by_clock=2), 2, False),
    "frame_num has wrapped": (verdict(9, 2, packets=80, by_clock=18), 18, False),
    "a keyframe has reset it": (verdict(3, 7, packets=40, by_clock=10), 10, True),
    "it has wrapped since that keyframe": (verdict(0, 7, packets=40, by_clock=21), 21, True),
    "only the order count shows the keyframe": (verdict(4, 4, packets=9, by_clock=4, order_continues=False), 4, True),
    "a pause longer than the packets allow": (verdict(9, 1, packets=20, by_clock=2000, by_size=1), 1, False),
    "a pause that large pictures cannot fill": (
        verdict(9, 1, packets=20, by_clock=12, by_size=1, fewest_packets=20),
        1,
        False,
    ),
    "a variable rate": (verdict(3, 2, packets=8, by_clock=6, by_size=2, clock_is_regular=False), 2, False),
    "a relay drops layers": (verdict(9, 7, packets=9, by_clock=1, skips_frame_num=True), 1, False),
    "no timestamps": (verdict(9, 3, packets=8, by_size=3), 3, False),
    "a jump of the sequence numbers": (verdict(9, 0, packets=1000, by_size=300), 0, False),
    "before a keyframe": (verdict(0, 0, keyframe=True, packets=9, by_clock=3), 3, False),
    "a pause before a keyframe": (verdict(0, 0, keyframe=True, packets=9, by_clock=300, by_size=1), 1, False),
    "damaged pictures came in between": (verdict(9, 3, packets=2, unread=2), 1, False),
}


@pytest.mark.parametrize("loss, pictures, took_keyframe", COUNTS.values(), ids=list(COUNTS))
def test_the_count(loss, pictures, took_keyframe):
    assert (loss.pictures, loss.took_keyframe) == (pictures, took_keyframe)


B = {"all_references": False}
HARM = {
    "too few packets for a keyframe and what follows it": (verdict(9, 0, packets=8, **B), False),
    "enough of them": (verdict(9, 0, packets=9, **B), True),
    "enough, but no room in time": (verdict(9, 0, packets=90, room=3, **B), False),
    "room, with pictures that are shown later": (verdict(3, 0, bidirectional=True, packets=90, room=1, **B), True),
    "shown before an earlier picture": (verdict(1, 0, bidirectional=True, packets=90, room=0, **B), False),
    "frame_num 0 needs a whole wrap": (verdict(0, 0, packets=15, **B), False),
    "a whole wrap": (verdict(0, 0, packets=16, **B), True),
    "a gap in frame_num": (verdict(9, 1, packets=1, **B), True),
    "one with no packet lost": (verdict(9, 1, packets=0, **B), True),
    "one that the SPS allows": (verdict(9, 1, allows_gaps=True, packets=0, **B), False),
}


@pytest.mark.parametrize("loss, is_harmful", HARM.values(), ids=list(HARM))
def test_references_count_as_lost_unless_that_is_ruled_out(loss, is_harmful):
    assert loss.took_references == is_harmful
