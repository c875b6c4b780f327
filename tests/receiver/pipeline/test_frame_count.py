"""One frame out for each picture sent, and each in its place, whatever the link does."""

import itertools
import random

import pytest

from tests.support import rtp
from tests.support.rtp import GOP, STEP, clip, damaged, send

COUNT = 4 * GOP + 1


def without(packets, *pictures):
    return [packet for packet in packets if packet.picture not in pictures]


def check(packets, source, **settings):
    played = rtp.play(packets, **settings)
    assert len(played.frames) == len(source.frames)
    for frame, pixels, expected in zip(played.details, played.frames, source.frames, strict=True):
        assert pixels == expected or frame.inherits_damage or frame.state not in ("intact", "repaired"), frame.index
    assert played.frames[-1] == source.frames[-1]
    assert all(earlier.time < later.time for earlier, later in itertools.pairwise(played.details))
    return played


LOSSES = {
    "the second picture": [1],
    "the second and third": [1, 2],
    "the third": [2],
    "a keyframe": [GOP],
    "a keyframe and its neighbours": [GOP - 1, GOP, GOP + 1],
    "the picture before a keyframe": [GOP - 1],
    "as many as frame_num counts": range(5, 21),
    "a whole group's worth": range(5, 5 + GOP),
    "two groups' worth": range(5, 5 + 2 * GOP),
    "two keyframes in one run": range(9, 30),
    "every other picture": range(9, 40, 2),
}


@pytest.mark.parametrize("lost", LOSSES.values(), ids=list(LOSSES))
@pytest.mark.parametrize("kind", ["slices", "one slice", "b", "pyramid", "mbaff"])
def test_lost_pictures(kind, lost):
    source = clip(kind, COUNT)
    played = check(without(send(source), *lost), source)
    made_up = {frame.index for frame in played.details if frame.state in ("lost", "frozen")}
    assert made_up == {source.shown[picture] for picture in lost}


LINKS = {
    "loss": {"loss": 0.25},
    "flips": {"ber": 1e-3},
    "bursts": {"ber": 2e-3, "burst": 32},
    "flips and loss": {"ber": 3e-4, "loss": 0.1},
}


@pytest.mark.parametrize("link", LINKS.values(), ids=list(LINKS))
@pytest.mark.parametrize("kind", ["slices", "one slice", "pyramid", "refresh", "mbaff", "4:4:4", "10-bit"])
def test_kinds_of_stream(kind, link):
    source = clip(kind, COUNT)
    assert len(rtp.play(damaged(send(source), 1, **link)).frames) == COUNT


QUIRKS = {
    "tag": lambda p: p.but(tagged=True),
    "no marker": lambda p: p.but(marker=False),
    "every marker": lambda p: p.but(marker=True),
    "decoding order": lambda p: p.but(timestamp=STEP * p.picture),
    "jitter": lambda p: p.but(timestamp=p.timestamp + random.Random(p.picture).randint(-500, 500)),
    "sets stamped zero": lambda p: p if p.is_slice else p.but(timestamp=0, marker=True),
    "counters that wrap": lambda p: p.but(seq=p.seq - 7080, timestamp=p.timestamp - 960_000),
}


@pytest.mark.parametrize("quirk", QUIRKS.values(), ids=list(QUIRKS))
@pytest.mark.parametrize("kind", ["slices", "b"])
def test_quirks_on_a_bad_link(kind, quirk):
    source = clip(kind, COUNT)
    packets = without([quirk(packet) for packet in send(source)], 7, 23, 24)
    assert len(rtp.play(damaged(packets, 2, ber=2e-4, loss=0.1)).frames) == COUNT


@pytest.mark.parametrize("kind", ["slices", "b"])
def test_headers_count_lost_pictures_where_the_timestamp_is_constant(kind):
    source = clip(kind, COUNT)
    check(without([packet.but(timestamp=7) for packet in send(source)], 5, 16, 17), source)


@pytest.mark.parametrize("kind", ["slices", "b"])
def test_a_variable_frame_rate_is_not_taken_for_loss(kind):
    source, chance = clip(kind, COUNT), random.Random(3)
    times = list(itertools.accumulate(chance.choice((1, 1, 2, 4)) for _ in range(COUNT)))
    packets = [packet.but(timestamp=STEP * times[source.shown[packet.picture]]) for packet in send(source)]
    packets = [packet.but(picture=times[packet.picture]) for packet in without(packets, 17, 30, 31)]
    check(packets, source)


def test_a_restart_on_a_lossy_link():
    source = clip("slices", COUNT)
    packets = [
        p.but(ssrc=1, seq=p.seq + 9999, timestamp=p.timestamp + 10**8) if p.picture > 20 else p for p in send(source)
    ]
    check(without(packets, 5, 18, 25), source)


@pytest.mark.parametrize("tagged", [False, True])
@pytest.mark.parametrize("kind", ["slices", "b"])
def test_any_one_flipped_header_bit(kind, tagged):
    """Each bit of the RTP header, the tag, the FU header and the start of the slice header, in turn."""
    source = clip(kind, 12 * GOP + 1, (64, 48))
    packets = [packet.but(tagged=tagged) for packet in send(source, rtp.fitting(30))]
    hit = [at for at, packet in enumerate(packets) if packet.is_slice and 0 < packet.picture < 12 * GOP][::2]
    for at, bit in zip(hit, itertools.cycle(range(8 * (16 + 12 * tagged))), strict=False):
        packets[at] = packets[at].but(flips=(bit % (8 * len(packets[at].to_bytes())),))
    played = check(packets, source)
    if tagged:
        played.is_exactly(source)
        assert played.stats.packets["repaired"] == len(hit)


@pytest.mark.parametrize("bit", [*range(16, 64, 5), *range(104, 136, 2)])
def test_a_flip_that_no_checksum_shows_adds_no_frame(bit):
    packets = send(clip(), rtp.fitting(5000))
    at = next(at for at, packet in enumerate(packets) if packet.picture == 17) + 1
    packets[at] = packets[at].but(flips=(bit,))
    played = rtp.play(without(packets, 20), checksum=False)
    assert len(played.frames) == len(clip().frames) and played.frames[2 * GOP :] == clip().frames[2 * GOP :]


@pytest.mark.parametrize("bit", range(96, 176, 9))
def test_a_damaged_parameter_set_changes_nothing(bit):
    source = clip()
    packets = [p.but(flips=(bit,)) if p.picture and p.payload[0] == 0x67 else p for p in send(source)]
    rtp.play(packets).is_exactly(source)


@pytest.mark.parametrize("size", [100, 5000])
def test_the_f_bit_marks_a_packet_as_damaged_and_its_slice_is_kept(size):
    source = clip()
    packets = send(source, rtp.fitting(size))
    at = next(at for at, packet in enumerate(packets) if packet.picture == 5) + 1
    packets[at] = packets[at].but(payload=bytes([packets[at].payload[0] | 0x80]) + packets[at].payload[1:])
    played = rtp.play(packets, checksum=False, conceal="keep")
    played.is_exactly(source)
    assert (played.stats.packets["damaged"], played.details[5].state) == (1, "concealed")


@pytest.mark.parametrize("link", [{}, *LINKS.values()], ids=["clean", *LINKS])
@pytest.mark.parametrize("name", ["HCAFF1_HHI.264", "HCAMFF1_HHI.264", "MR1_BT_A.h264"])
def test_field_pictures(name, link):
    source = rtp.clip_of(f"streams/conformance/{name}")
    played = rtp.play(damaged(send(source), 4, **link))
    assert len(played.frames) == len(source.frames)
    assert link or played.frames == source.frames
